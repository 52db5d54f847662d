"""DDC (Rousseeuw and Van den Bossche 2018): deviating cells, found without a response.

The data are held transposed here, one variable in each row, so that pairs are gathered whole.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_chunks, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._core.statistics.weights import bisquare
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.limits import check_memory
from crm_xp._data.inputs.table import computing, read_table
from crm_xp._data.standardizing.bounds import possible_cells
from crm_xp._data.standardizing.columns import UNUSABLE, ColumnSummary
from crm_xp._data.standardizing.scaling import describe_predictors
from crm_xp._data.standardizing.units import Units
from crm_xp._results.cells import CellMap, Replacements, lay_out

_LINKED = 0.5  # The correlation from which one column predicts another, as in the paper.
# Residuals, in scale units, that are only the rounding of a column that others determine.
_ROUNDING = 1e-4
_BYTES_A_PAIR = 64  # for the correlations, the slopes, their product and the lists of pairs
#: The root of the 0.99 quantile of chi-squared on one degree of freedom.
CUTOFF = 2.5758
# The 0.99 quantile on two degrees.
_ELLIPSE = 9.21034
# The cap on the squares in `centered_scale`, and their mean at the normal, for consistency.
_CAP, _CAPPED_MEAN = 2.84335, 0.844472


def ddc(
    X: Any,
    *,
    protect: Any = "auto",
    missing_values: Any = None,
    bounds: Any = None,
    backend: str | None = None,
    device: Any = None,
) -> CellMap:
    """Detect deviating cells: those far from what the correlated columns of their row predict.

    It compares all pairs of columns, so its time grows with n times p squared. About 1% of the
    cells of clean normal data are flagged.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        Missing cells are skipped, and imputed.
    protect, missing_values, bounds, backend, device
        As in `crm`. A protected column neither predicts nor is predicted: its missing cells
        take its typical value, or its commonest level.

    Returns
    -------
    CellMap

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> bool(crm_xp.ddc(data.X).cell_outliers[data.cells].mean() > 0.95)
    True
    """
    table = read_table(X, declared=Declarations(missing_values, bounds))
    if table.values.shape[0] < 3:
        raise InputError(f"X has {table.values.shape[0]} rows, and DDC needs at least 3: add rows.")
    p = table.values.shape[1]
    check_memory(_BYTES_A_PAIR * p * p, f"DDC on all pairs of {p:,} columns", "Use find_cells.")
    with computing(table, backend, device) as place:
        values, ends = possible_cells(place.values, table.schema)
        summary, free = describe_predictors(values, table.schema, protect)
        xp = backend_of(values).xp
        center = _by_variable(lambda x, j: _center(x, summary, free, j), values.T)[:, 0]
        scale = _by_variable(lambda x, j: centered_scale(x - center[j, None]), values.T)[:, 0]
        units = Units(center, xp.where(scale > 0, scale, summary.spread), summary, free, ends)
        Z = place.receive(_by_variable(lambda x, j: _standardize(x, units, j), values.T))
        del values
        predicted, flagged = _detect(Z, linkable=to_numpy(free & (scale > 0)))
        del Z
        predicted = backend_of(predicted).finite_or_zero(predicted)
        flagged = contiguous((flagged & place.receive(free)[:, None]).T)
        if ends is not None:
            flagged |= place.receive(units.is_out_of_bounds(place.values))
        cells = Replacements.of(table, predicted.T, flagged, units)
        del predicted, flagged
        return lay_out(table, cells)


def _by_variable(work: Callable[[Array, slice], Array], variables: Array) -> Array:
    """The ``work`` on a few variables at a time, as a median takes several copies of them."""
    return collect_chunks(
        lambda some: work(contiguous(variables[some, :]), some),
        variables,
        width=2 * variables.shape[1],
    )


def _center(x: Array, summary: ColumnSummary, free: Array, some: slice) -> Array:
    """A dummy's mean is its level's probability, so a missing label takes the likeliest level."""
    xp = backend_of(x).xp
    present = ~xp.isnan(x)
    count = xp.astype(xp.count_nonzero(present, axis=1, keepdims=True), x.dtype)
    usual = xp.where(
        summary.two_valued[some, None], _sum(x, present) / count, summary.typical[some, None]
    )
    return xp.where(free[some, None], location(x), usual)


def _standardize(x: Array, units: Units, some: slice) -> Array:
    z = (x - units.center[some, None]) / units.scale[some, None]
    return backend_of(x).clip(z, -UNUSABLE, UNUSABLE)


def _detect(Z: Array, linkable: np.ndarray) -> tuple[Array, Array]:
    """The prediction of every cell, or NaN if it has none, and which cells are far from theirs."""
    backend = backend_of(Z)
    xp = backend.xp
    strengths, slopes = _link(
        _by_variable(lambda z, _: xp.where(xp.abs(z) <= CUTOFF, z, xp.nan), Z), linkable
    )
    alone, links = xp.count_nonzero(strengths, axis=1, keepdims=True) == 1, strengths * slopes

    def average(rows: slice) -> Array:
        usable = xp.abs(Z[:, rows]) <= CUTOFF
        # Division by zero leaves NaN where no linked cell is usable.
        total = links @ xp.where(usable, Z[:, rows], 0.0)
        return (total / (strengths @ xp.astype(usable, Z.dtype))).T

    def is_far(x: Array, some: slice) -> Array:
        residuals = Z[some, :] - backend.finite_or_zero(x)
        spread = backend.clip(centered_scale(residuals), low=_ROUNDING)
        return xp.abs(residuals) > CUTOFF * xp.where(alone[some, :], 1.0, spread)

    predicted = collect_chunks(average, Z.T, width=Z.shape[0]).T
    shrunk = _by_variable(lambda x, some: slope(Z[some, :], x), predicted)  # by the averaging
    predicted *= xp.where(alone, 0.0, shrunk)
    return predicted, _by_variable(is_far, predicted)


def _link(U: Array, linkable: np.ndarray) -> tuple[Array, Array]:
    """The absolute correlation and the slope of each variable on those that it is linked to."""
    backend, p = backend_of(U), U.shape[0]
    first, second = np.nonzero(np.triu(np.outer(linkable, linkable), 1))
    strengths, slopes = np.eye(p), np.eye(p)
    correlations = np.abs(_on_pairs(correlation, U, first, second))
    linked = correlations >= _LINKED
    for j, h in ((first[linked], second[linked]), (second[linked], first[linked])):
        strengths[j, h], slopes[j, h] = correlations[linked], _on_pairs(slope, U, j, h)
    return backend.asarray(strengths, U.dtype), backend.asarray(slopes, U.dtype)


def _on_pairs(
    statistic: Callable[[Array, Array], Array], U: Array, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """One number for each pair of variables, in batches that the memory budget bounds."""
    if len(first) == 0:
        return np.empty(0)
    backend = backend_of(U)
    xp, pairs = backend.xp, backend.asarray(np.stack([first, second]))

    def batch(some: slice) -> Array:
        return statistic(*(xp.take(U, pairs[side, some], axis=0) for side in (0, 1)))[:, 0]

    return to_numpy(xp.concat(list(map_chunks(batch, U, length=len(first), width=4 * U.shape[1]))))


# The one-step estimators of the paper. Each works along the last axis and skips NaN.


def location(x: Array) -> Array:
    """The bisquare-weighted mean about the median."""
    xp = backend_of(x).xp
    center = _median(x)
    x = x - center
    weights = bisquare(x, 3 * MAD_CONSISTENCY * _median(xp.abs(x)))
    used = weights > 0
    return center + ratio_or_zero(_sum(weights * x, used), _sum(weights, used))


def centered_scale(x: Array) -> Array:
    """The scale of centred values, with their squares capped."""
    backend = backend_of(x)
    xp, present = backend.xp, ~backend.xp.isnan(x)
    first = MAD_CONSISTENCY * _median(xp.abs(x))
    capped = backend.clip(xp.square(x / first), high=_CAP)
    count = xp.astype(xp.count_nonzero(present, axis=-1, keepdims=True), x.dtype)
    return first * xp.sqrt(ratio_or_zero(_sum(capped, present), count) / _CAPPED_MEAN)


def slope(y: Array, x: Array) -> Array:
    """Least squares through the origin, on the points near the median of ``y / x``."""
    xp = backend_of(x).xp
    residuals = y - _median(xp.where(x == 0, xp.nan, y / x)) * x
    near = xp.abs(residuals) <= CUTOFF * centered_scale(residuals)
    return ratio_or_zero(_sum(x * y, near), _sum(x * x, near))


def correlation(a: Array, b: Array) -> Array:
    """The correlation of standardised values, inside the ellipse of a first robust estimate."""
    backend = backend_of(a)
    first = backend.clip((centered_scale(a + b) ** 2 - centered_scale(a - b) ** 2) / 4, -0.99, 0.99)
    aa, ab, bb = a * a, a * b, b * b
    inside = aa - 2 * first * ab + bb <= _ELLIPSE * (1 - first**2)
    return ratio_or_zero(_sum(ab, inside), backend.xp.sqrt(_sum(aa, inside) * _sum(bb, inside)))


def _median(x: Array) -> Array:
    return median_where(x, ~backend_of(x).xp.isnan(x))[..., None]


def _sum(x: Array, where: Array) -> Array:
    xp = backend_of(x).xp
    return xp.sum(xp.where(where, x, 0.0), axis=-1, keepdims=True)
