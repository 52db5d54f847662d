"""Sample weights. Sums over rows take them exactly; medians and searches run on copies of rows."""

from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.response import NO_WEIGHT

#: The most copies. Past this, their medians are as sure as standardising needs.
_MOST_COPIES = 100_000
#: Copies a row, on average, where no whole numbers of them have the weights' ratios. With more,
#: a single far value would repeat often enough to pass for a fill value.
_COPIES_A_ROW = 2
_LARGEST_DENOMINATOR = 10


@dataclass(frozen=True)
class Copies:
    """Rows, each listed in proportion to its weight."""

    rows: np.ndarray
    per_weight: float  # the copies that a weight of 1 stands for
    exact: bool

    @classmethod
    def of(cls, weights: Array, X: Array) -> "Copies":
        weights = to_numpy(weights).astype(float)
        (used,) = np.nonzero(weights)
        if len(used) == 0:
            raise InputError(NO_WEIGHT)
        for denominator in range(1, _LARGEST_DENOMINATOR + 1):
            per_weight = denominator / float(weights[used].min())
            counts = weights * per_weight
            if counts.sum() > max(_MOST_COPIES, len(used)) + 0.5:
                break
            if np.allclose(counts, counts.round(), rtol=1e-6):
                return cls(
                    np.repeat(np.arange(len(counts)), counts.round().astype(int)), per_weight, True
                )
        size = min(_COPIES_A_ROW * len(used), _MOST_COPIES)
        # A systematic sample, in a shuffled order so that no pattern in the weights beats with it.
        used = np.random.default_rng(0).permutation(used)
        per_weight = size / float(weights.sum())
        rows = used[np.searchsorted(np.cumsum(weights[used]) * per_weight, np.arange(size) + 0.5)]
        return cls(np.sort(np.r_[rows, _telling_rows(X, rows, weights > 0)]), per_weight, False)


def _telling_rows(X: Array, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each column that has one value or none in these ``rows``, a row with another."""
    backend = backend_of(X)
    xp, some = backend.xp, backend.take_rows(X, backend.asarray(rows))
    highest = xp.max(xp.where(xp.isnan(some), -xp.inf, some), axis=0)
    (flat,) = xp.nonzero(~xp.any(some < highest, axis=0))
    columns = xp.take(X, flat, axis=1)
    differs = (
        (columns != xp.take(highest, flat)) & ~xp.isnan(columns) & backend.asarray(used)[:, None]
    )
    return np.unique(to_numpy(backend.first_true(differs.T))[to_numpy(xp.any(differs, axis=0))])
