"""Structural zeros: a column that is 0 throughout a group, as a dummy's product with a measure is.

If the zeros are the majority, Qn is 0 and the spread comes from the other values, so both groups
are ordinary. If they are fewer, Qn sees only the other group, and the zeros would pass for outliers
or for a fill value. Such a column is therefore scaled as if they were the majority.
"""

from dataclasses import replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_chunks, take
from crm_xp._core.linalg.columns import contiguous, spread_columns
from crm_xp._core.statistics.location import sort_present
from crm_xp._core.statistics.scale import nonzero_scale

from .columns import ColumnSummary

_ROWS = 10_000  # They show a group that has a thousandth of the rows.
_FEWEST_ZEROS = 3  # as for a fill value; a smaller group can be all zeros by chance
_MOST = 0.8  # of a set of rows stands for all of it, as up to a fifth of the cells may be bad
_LABEL_VALUES = 5  # A column with no more values than this marks groups, as a dummy or a dose does.
_PROBES = 32  # nonzero cells, which tell a column that repeats another from one that does not
#: If the scale of the nonzero values is this many spreads, their median is two spreads from 0.
_APART = 3.0


def with_structural_zeros(X: Array, columns: ColumnSummary, exact: bool) -> ColumnSummary:
    """The summary, with no such zero far out. If it is ``exact``, Qn stays as it is."""
    backend, n = backend_of(X), X.shape[0]
    xp = backend.xp
    if n > _ROWS:
        rows = np.sort(np.random.default_rng(0).choice(n, _ROWS, replace=False))
        X = backend.take_rows(X, backend.asarray(rows))
    some_zeros = xp.count_nonzero(X == 0, axis=0) >= _FEWEST_ZEROS
    if not bool(xp.any(some_zeros)):
        return columns

    def scale_of(some: slice) -> Array:
        return nonzero_scale(contiguous(X[:, some].T))

    scale = xp.concat(list(map_chunks(scale_of, X, length=X.shape[1], width=4 * X.shape[0])))
    chosen = has_structural_zeros(X, some_zeros & (scale > _APART * columns.spread))
    filled = chosen[:, None] & (columns.fill_values == 0)
    return replace(
        columns,
        qn=columns.qn if exact else xp.where(chosen, 0.0, columns.qn),
        spread=xp.where(chosen, scale, columns.spread),
        reach=xp.where(chosen, xp.maximum(scale, columns.reach), columns.reach),
        lowest=xp.where(chosen & (columns.lowest > 0), 0.0, columns.lowest),
        highest=xp.where(chosen & (columns.highest < 0), 0.0, columns.highest),
        two_valued=columns.two_valued & ~chosen,
        fill_values=xp.where(filled, xp.nan, columns.fill_values),
    )


def has_structural_zeros(X: Array, candidates: Array) -> Array:
    """Which of the ``candidates``, a mask of the columns, have zeros that other columns explain."""
    xp, (n, p) = backend_of(X).xp, X.shape
    (columns,) = xp.nonzero(candidates)
    if columns.shape[0] == 0:
        return candidates
    groups = _groups(X)

    def explained(some: slice) -> Array:
        values = contiguous(take(X.T, columns[some]))
        return _zero_in_groups(values, columns[some], groups) | _repeats(values, columns[some], X)

    parts = map_chunks(explained, X, length=columns.shape[0], width=2 * n + _PROBES * p)
    return spread_columns(xp.concat(list(parts)), columns, p)


def _groups(X: Array) -> Array:
    """Shape (2 p, n): the rows at each label's base, 0 or else its lowest, and off each base."""
    xp, (n, p) = backend_of(X).xp, X.shape

    def masks(some: slice) -> Array:
        values = contiguous(X[:, some].T)
        ordered = sort_present(values, ~xp.isnan(values))[0]
        base = xp.where(xp.any(values == 0, axis=1, keepdims=True), 0.0, ordered[:, :1])
        rises = (ordered[:, 1:] > ordered[:, :-1]) & xp.isfinite(ordered[:, 1:])
        # The zeros of another measurement explain nothing: both may come from one outage.
        label = xp.count_nonzero(rises, axis=1, keepdims=True) < _LABEL_VALUES
        return xp.stack([label & (values == base), xp.abs(values - base) > 0], axis=1)

    both = xp.concat(list(map_chunks(masks, X, length=p, width=4 * n)))
    return xp.astype(xp.reshape(both, (2 * p, n)), X.dtype)


def _zero_in_groups(values: Array, columns: Array, groups: Array) -> Array:
    """For each row of ``values``, whether its zeros make up whole groups of other columns."""
    backend, dtype = backend_of(values), values.dtype
    xp, zero = backend.xp, values == 0
    zeros, present = (xp.astype(mask, dtype) @ groups.T for mask in (zero, ~xp.isnan(values)))
    foreign = backend.arange(groups.shape[0]) // 2 != columns[:, None]
    whole = foreign & (zeros >= _FEWEST_ZEROS) & (zeros >= _MOST * present)
    return _holds_in_most(xp.astype(whole, dtype) @ groups > 0, zero)


def _repeats(values: Array, columns: Array, X: Array) -> Array:
    """Whether the nonzero ``values`` are another column's, times a dummy that ``X`` may lack."""
    backend, nonzero = backend_of(X), backend_of(X).xp.abs(values) > 0
    xp, count = backend.xp, min(_PROBES, X.shape[0])
    rows = xp.argsort(xp.astype(~nonzero, xp.uint8), axis=1, stable=True)[:, :count]
    own = xp.take_along_axis(values, rows, axis=1)[:, None, :]
    others = xp.reshape(take(X, xp.reshape(rows, (-1,))), (*rows.shape, X.shape[1])).mT
    foreign = backend.arange(X.shape[1]) != columns[:, None]
    return xp.any(foreign & _holds_in_most(others == own, xp.abs(own) > 0), axis=1)


def _holds_in_most(condition: Array, among: Array) -> Array:
    xp = backend_of(among).xp
    count, total = (xp.count_nonzero(mask, axis=-1) for mask in (condition & among, among))
    return xp.astype(count, xp.float32) >= _MOST * xp.astype(total, xp.float32)
