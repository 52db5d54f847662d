"""Ties that shrink a robust scale: a mostly constant or coarsely rounded y, and copied rows."""

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import warn
from crm_xp._core.linalg.products import read_together
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._data.inputs.table import Table

from .census import RowCensus
from .rows import StandardizedRows
from .units import Units

#: With this share of the rows one step off an exact relation, those rows are noise, not errors.
_NOISY_SHARE = 0.15
#: Copies of one row in this share of the table shrink a median-based scale by a fifth.
_COPIED_SHARE = 0.15
#: A row counts as copied past this multiple of the usual copies, and this share of the table.
_COPIES_RATIO, _COPIES_SHARE = 4, 0.05
_ROWS_CHECKED = 2000  # They give a share to within 1%.
_ON_GRID = 0.01  # steps, which is more than float32 loses
_ROUNDED_SHARE = 0.8  # of y on the grid of steps; the rest may be outliers
_ONE_SIDED = 0.05  # If fewer of the rows one step off lie on one side, they are unlike noise.


def response_is_tied(census: RowCensus) -> bool:
    return 2 * census.n_at_median > census.n_rows


def binary_values(y: Units) -> list[float]:
    """The two values of a response that has no others; else none."""
    xp, columns = backend_of(y.scale).xp, y.columns
    two = xp.astype(columns.two_valued[0], y.scale.dtype)
    two, low, high = read_together(two, columns.lowest[0], columns.highest[0])
    return [low, high] if two and low < high else []


def warn_if_binary(y: Units) -> bool:
    if values := binary_values(y):
        warn(
            f"y has only the values {values[0]:g} and {values[1]:g}, and a straight line suits a "
            "binary response poorly. For a logistic fit, pass family='binomial' to "
            "conditional_regression or penalized_regression."
        )
    return bool(values)


def warn_of_ties(rows: StandardizedRows, census: RowCensus, table: Table, y: Units) -> None:
    if warn_if_binary(y):
        return
    if census.n_at_median == census.n_rows:
        warn("y is constant: the fit is that constant, with zero slopes. Check the column.")
    elif response_is_tied(census):
        warn(
            f"Over half of y is one value ({census.n_at_median} of {census.n_rows} rows), which "
            "a constant would fit exactly. The residual scale comes from the other rows instead, "
            "so the fit is less robust; consider modelling those rows on their own."
        )
    else:
        _warn_of_copies(rows, table)


def rounding_step(response: Array, residuals: Array, resolution: float) -> float:
    """The step of a rounded ``y``, if rounding alone makes half of the residuals zero; else 0.

    A score that equals a predictor in most rows and is one step off in the others is a noisy
    relation. A robust scale is zero there, and would reject every row that shows an effect.
    """
    xp, size = backend_of(residuals).xp, backend_of(residuals).xp.abs(residuals)
    if float(residual_scale(residuals)) > resolution:
        return 0.0
    step = float(median_where(size, size > 10 * resolution))
    if step == 0:
        return 0.0

    def share(mask: Array) -> float:
        return int(xp.count_nonzero(mask)) / mask.shape[0]

    steps = (response - xp.take(response, xp.argmin(size, keepdims=True))) / step
    above, below = (share(xp.abs(side * residuals / step - 1) < _ON_GRID) for side in (1, -1))
    if above + below == 0 or share(xp.abs(steps - xp.round(steps)) < _ON_GRID) < _ROUNDED_SHARE:
        return 0.0
    noisy = above + below >= _NOISY_SHARE
    # Errors, and an effect smaller than a step, may fall on one side only.
    if not noisy or min(above, below) < _ONE_SIDED * (above + below):
        warn(
            f"y is rounded, and is exactly linear in X on most rows, while {above + below:.0%} "
            "of the rows are one step off. Those may be errors, or noise that rounding hides in "
            f"the other rows; they were {'fitted as noise' if noisy else 'rejected as errors'}. "
            "Use a less rounded y if there is one, or compare with least squares."
        )
    return step if noisy else 0.0


def _warn_of_copies(rows: StandardizedRows, table: Table) -> None:
    """A stuck logger repeats one row. The fit passes through it, and its zeros shrink the scale."""
    backend, (n, d) = backend_of(rows.design), rows.design.shape
    xp, stride = backend.xp, -(-n // _ROWS_CHECKED)
    # Equal rows have equal keys, and others almost never do.
    mixture = backend.asarray(np.random.default_rng(0).uniform(1, 2, d), rows.design.dtype)
    keys = xp.sum(rows.design[::stride, :] * mixture, axis=1) + rows.response[::stride]
    ordered = backend.sort(keys)
    copies = xp.searchsorted(ordered, keys, side="right") - xp.searchsorted(ordered, keys)
    # In a table of scores and dummies all rows have many copies, and that is no fault.
    n, distinct = keys.shape[0], 1 + xp.count_nonzero(ordered[1:] > ordered[:-1])
    limit = backend.clip(_COPIES_RATIO * n // distinct, low=int(_COPIES_SHARE * n))
    copied = (copies > limit) & (rows.complete & rows.used)[::stride]
    share = int(xp.count_nonzero(copied)) / n
    if share >= _COPIED_SHARE:
        row = table.describe_row(stride * int(backend.first_true(copied)))
        warn(
            f"{share:.0%} of the rows are copies of a few, such as {row}, as from a stuck logger. "
            "They make the residual scale too small, so good rows may be rejected. Drop the "
            "repeated rows."
        )
