"""Columns that wrap, such as bearings. The model sees them cut open where they are emptiest."""

from dataclasses import dataclass
from math import floor, log10, pi

import numpy as np

from crm_xp._core.backends import Array, backend_of, to_numpy
from crm_xp._format import stored_as

#: The share of a column that may be errors, and so decides neither its range nor its cut.
_STRAYS = 0.01
_ARC = 0.05  # of a circle: an arc this short is about one point of it, such as an hour of a day
#: The ranges of degrees, hours and radians.
_USUAL_RANGES = ((0.0, 360.0), (-180.0, 180.0), (0.0, 24.0), (0.0, 2 * pi), (-pi, pi))
_FEWEST_CROSSINGS = 3  # Fewer are no pattern.
_SOME_ROWS = 2000  # show the shares at the ends of a range well enough


@stored_as("circle")
@dataclass(frozen=True)
class Circle:
    """Values are recorded from ``start``, and those below ``cut`` are moved up by one period."""

    period: float
    start: float = 0.0
    cut: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray, period: float) -> "Circle":
        values = values[np.isfinite(values)].astype(np.float64)
        start = _start(values, period)
        inside = values[(values >= start) & (values <= start + period)]
        return cls(period, start, start + _emptiest(np.sort((inside - start) % period), period))

    def unwrap(self, values: np.ndarray) -> np.ndarray:
        """A value that is off the circle, such as -999, stays as far out as it was."""
        return np.where((values >= self.start) & (values < self.cut), values + self.period, values)

    def wrap(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `unwrap`, without the rounding error of its sum."""
        moved = (values >= self.start + self.period) & (values < self.cut + self.period)
        digits = np.finfo(values.dtype).precision - 2 - floor(log10(self.period))
        back = np.round(np.where(moved, values - self.period, 0), digits)
        return np.where(moved, back, values)

    def onto(self, values: np.ndarray) -> np.ndarray:
        """The same points within the unwrapped range, which an imputation may have left."""
        off = (values < self.cut) | (values >= self.cut + self.period)
        return np.where(off, self.cut + (values - self.cut) % self.period, values)


def _start(values: np.ndarray, period: float) -> float:
    """Half a period below 0, as for longitudes; 1, as for months; or else 0."""
    if np.count_nonzero((values < 0) & (values >= -period / 2)) > _STRAYS * len(values):
        return -period / 2
    counted = (values == np.round(values)).all() and period in values and 0 not in values
    return 1.0 if counted else 0.0


def _emptiest(ordered: np.ndarray, period: float) -> float:
    """The middle of the widest gap in the longest arc that holds only strays."""
    if not len(ordered):
        return 0.0
    twice, steps = np.r_[ordered, ordered + period], 1 + int(_STRAYS * len(ordered))
    first = np.argmax(twice[steps : steps + len(ordered)] - ordered)
    gap = first + np.argmax(np.diff(twice[first : first + steps + 1]))
    return float((twice[gap] + twice[gap + 1]) / 2 % period)


def seeming_periods(X: Array, feature: Array, old: Array, new: Array) -> dict[int, float]:
    """By feature, the period if these replacements take cells the long way round a usual circle."""
    if old.shape[0] < _FEWEST_CROSSINGS:
        return {}
    backend = backend_of(X)
    xp, (low, high) = backend.xp, backend.xp.unstack(backend.asarray(_USUAL_RANGES, X.dtype).T)
    old, new = old[:, None], new[:, None]
    crosses = (old >= low) & (old <= high) & (xp.abs(old - new) > (high - low) / 2)
    crosses &= (new >= low) & (new <= high)
    p, kind = X.shape[1], backend.arange(len(_USUAL_RANGES))
    pair = xp.reshape(feature[:, None] + p * kind, (-1,))
    counts = backend.sum_by_index(
        pair, xp.reshape(xp.astype(crosses, X.dtype), (-1,)), p * kind.shape[0]
    )
    often = xp.reshape(counts, (-1, p)).T >= _FEWEST_CROSSINGS
    some = X[:: -(-X.shape[0] // _SOME_ROWS), :]
    wraps = often & xp.stack([_meets_itself(some, *ends) for ends in _USUAL_RANGES], axis=1)
    kinds = to_numpy(xp.max(xp.astype(wraps, feature.dtype) * (1 + kind), axis=1))
    return {j: float(np.ptp(_USUAL_RANGES[k - 1])) for j, k in enumerate(kinds.tolist()) if k}


def _meets_itself(values: Array, low: float, high: float) -> Array:
    """Whether each column keeps to the range, and has more than strays at each of its ends."""
    xp, arc = backend_of(values).xp, _ARC * (high - low)
    inside = (values >= low) & (values <= high)
    masks = (
        values == values,
        inside,
        inside & (values < low + arc),
        inside & (values > high - arc),
    )
    n, within, *ends = (xp.sum(xp.astype(own, values.dtype), axis=0) for own in masks)
    return (n - within <= _STRAYS * n) & (xp.minimum(*ends) > _STRAYS * n + _FEWEST_CROSSINGS)
