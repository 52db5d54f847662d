"""Robust statistics of each column: its median, spread, range and fill values."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_chunks
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.linalg.products import read_together
from crm_xp._core.statistics.location import sort_present, sorted_median, value_at
from crm_xp._core.statistics.qn import sorted_qn
from crm_xp._core.statistics.scale import nonzero_scale
from crm_xp._format import stored_as

from .fill_values import FAR, MOST_FILL_VALUES, find_fill_value, moves_the_response

#: A cell this many times its column's `reach` from the median is an error, whatever its row holds.
WILD = 1e3
#: A value this many spreads out would ruin a cross-product, so even a protected column drops it.
UNUSABLE = 1e8

#: The share of a column, and the number of cells, that make a mode or a tail rather than faults.
_TAIL_SHARE, _TAIL_CELLS = 0.02, 5
_SAMPLE_ROWS = 30_000  # They give a median and a Qn to within 1% of a spread.
_QN_VALUES = 2000  # Their Qn is within about 0.1% of the whole column's.
_TAIL_QUANTILE = 2.326  # 2% of normal values are further out than this.


@stored_as("column summary")
@dataclass(frozen=True)
class ColumnSummary:
    """Statistics of each column without its missing and wild cells. Fields have shape (p,)."""

    median: Array
    typical: Array  # the lower middle value, which unlike the median occurs in the column
    qn: Array  # 0 if ties decide it, as structural zeros do
    spread: Array  # Qn; where ties make that zero, the scale of the values off the median; or 1
    reach: Array  # a spread that also covers a second mode or a long tail, for judging wild cells
    lowest: Array
    highest: Array
    two_valued: Array
    fill_values: Array  # (p, MOST_FILL_VALUES), padded with NaN

    def is_fill_value(self, X: Array) -> Array:
        # Reducing over a short last axis is many times slower than over the first.
        return backend_of(X).xp.any(contiguous(self.fill_values.T)[:, None, :] == X, axis=0)


def summarize_columns(
    X: Array, y: Array = None, suspect: Array = None, exact: bool = False
) -> ColumnSummary:
    """Summarise the columns of ``X``, in which NaN is a missing value.

    Fill values are sought in the ``suspect`` columns, by default all. If ``y`` is given, a value
    whose rows differ in ``y`` is kept. Unless ``exact``, long columns are subsampled.
    """
    backend, (n, p) = backend_of(X), X.shape
    xp = backend.xp
    suspect = xp.ones_like(X[0, :], dtype=xp.bool) if suspect is None else suspect

    if exact or n <= 2 * _SAMPLE_ROWS:
        return _summarize_all(X, backend.arange(p), y, suspect, exact)
    # A sample is enough for a column with no gap, no ties and no far value, such as a rare level.
    rows = np.sort(np.random.default_rng(0).choice(n, _SAMPLE_ROWS, replace=False))
    some = backend.take_rows(X, backend.asarray(rows))
    summary = _summarize_all(some, backend.arange(p), None, suspect & False, exact)

    def extremes(chunk: slice) -> Array:
        return xp.stack([xp.min(X[chunk, :], axis=0), xp.max(X[chunk, :], axis=0)])

    ends = xp.concat(list(map_chunks(extremes, X, width=p)))
    summary = replace(summary, lowest=xp.min(ends, axis=0), highest=xp.max(ends, axis=0))
    (others,) = xp.nonzero(~_is_ordinary(summary) | summary.two_valued)
    if others.shape[0] == 0:
        return summary
    redone = dict(vars(_summarize_all(X, others, y, suspect, exact)))
    for name, old in vars(summary).items():
        redone[name] = backend.put_rows(xp.asarray(old, copy=True), others, redone[name])
    return ColumnSummary(**redone)


def _summarize_all(
    X: Array, columns: Array, y: Array, suspect: Array, exact: bool
) -> ColumnSummary:
    backend = backend_of(X)

    def summarize(some: slice) -> ColumnSummary:
        chosen = contiguous(backend.take_rows(X.T, columns[some]))
        return _summarize(chosen, y, backend.take_rows(suspect, columns[some]), exact)

    parts = map_chunks(summarize, X, length=columns.shape[0], width=2 * X.shape[0])
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return ColumnSummary(*map(backend.xp.concat, fields))


def _is_ordinary(summary: ColumnSummary) -> Array:
    """Whether no cell is far enough out to be a fill value."""
    xp = backend_of(summary.qn).xp
    farthest = xp.maximum(summary.highest - summary.median, summary.median - summary.lowest)
    return farthest < FAR * summary.qn


def _summarize(columns: Array, y: Array, suspect: Array, exact: bool) -> ColumnSummary:
    """Each row of ``columns`` is one column of the table."""
    xp, (summary, ordered, ordinary) = backend_of(columns).xp, _describe(columns, exact)
    if ordinary:
        return summary
    fill_values = _find_fill_values(columns, ordered, summary, y, suspect)
    filled = xp.any(columns[:, None, :] == fill_values[:, :, None], axis=1)
    if bool(xp.any(filled)):
        columns = xp.where(filled, xp.nan, columns)
        summary = _describe(columns, exact)[0]
    wild = xp.abs(columns - summary.median[:, None]) > WILD * summary.reach[:, None]
    if bool(xp.any(wild)):
        summary = _describe(xp.where(wild, xp.nan, columns), exact)[0]
    return replace(summary, fill_values=fill_values)


def _describe(columns: Array, exact: bool) -> tuple[ColumnSummary, Array, bool]:
    """The summary of the cells that are present, those cells in order, and if all are ordinary."""
    xp = backend_of(columns).xp
    ordered, count = sort_present(columns, ~xp.isnan(columns))
    center = sorted_median(ordered, count)
    qn = sorted_qn(ordered, count) if exact else sorted_qn(*_thin(ordered, count))
    lowest, highest = xp.asarray(ordered[:, 0], copy=True), value_at(ordered, count - 1)
    typical, two_valued = value_at(ordered, (count - 1) // 2), xp.zeros_like(qn, dtype=xp.bool)
    none = xp.stack([xp.full_like(qn, xp.nan)] * MOST_FILL_VALUES, axis=1)
    summary = ColumnSummary(center, typical, qn, qn, qn, lowest, highest, two_valued, none)
    narrow = xp.all((highest - lowest < WILD * qn) & (count >= 4))
    narrow, ordinary = read_together(narrow, xp.all(_is_ordinary(summary)))
    if narrow:  # Most columns skip a second sort.
        return summary, ordered, ordinary
    off_median = nonzero_scale(columns - center[:, None])
    spread = xp.where(qn > 0, qn, xp.where(off_median > 0, off_median, 1.0))
    spread, reach = _cover_tails(ordered, count, center, spread)
    two_valued = ~xp.any((columns > lowest[:, None]) & (columns < highest[:, None]), axis=1)
    reach = xp.maximum(reach, off_median)
    return replace(summary, spread=spread, reach=reach, two_valued=two_valued), ordered, ordinary


def _thin(ordered: Array, count: Array) -> tuple[Array, Array]:
    """Evenly spaced order statistics of long columns, which are more accurate than a sample."""
    backend = backend_of(ordered)
    xp, ranks = backend.xp, backend.arange(_QN_VALUES)
    if ordered.shape[1] <= 4 * _QN_VALUES:
        return ordered, count
    stride = backend.clip(xp.astype(count, ordered.dtype) / _QN_VALUES, low=1.0)[:, None]
    ranks = xp.astype((xp.astype(ranks, ordered.dtype) + 0.5) * stride, ranks.dtype)
    return xp.take_along_axis(ordered, ranks, axis=1), backend.clip(count, high=_QN_VALUES)


def _cover_tails(ordered: Array, count: Array, center: Array, spread: Array) -> tuple[Array, Array]:
    """The spread and the reach of columns that may be far wider than their middle halves."""
    backend = backend_of(ordered)
    xp = backend.xp

    def extent(share: float, limit: float) -> Array:
        """How far out a ``share`` of the cells lie on one side, or 0 past ``limit`` spreads."""
        rank = xp.minimum(backend.clip(count // round(1 / share), low=_TAIL_CELLS), count // 2)
        sides = xp.stack(
            [center - value_at(ordered, rank), value_at(ordered, count - 1 - rank) - center]
        )
        return xp.max(xp.where(sides < limit * spread, sides, 0.0), axis=0)

    # If most values are 0 up to rounding, widen the spread so that the top tenth stays usable.
    spread = xp.maximum(spread, extent(0.1, UNUSABLE**2) * (WILD / UNUSABLE))
    return spread, xp.maximum(spread, extent(_TAIL_SHARE, UNUSABLE) / _TAIL_QUANTILE)


def _find_fill_values(
    columns: Array, ordered: Array, summary: ColumnSummary, y: Array, suspect: Array
) -> Array:
    backend = backend_of(columns)
    xp = backend.xp
    found: list[Array] = []
    # Unlike the spread, this is not widened by the fill values themselves.
    spread = xp.where(summary.qn > 0, summary.qn, summary.spread)
    while len(found) < MOST_FILL_VALUES:
        value = xp.where(suspect, find_fill_value(ordered, summary.median, spread), xp.nan)
        if bool(xp.all(xp.isnan(value))):
            break
        ordered = backend.sort(xp.where(ordered == value[:, None], xp.inf, ordered))
        if y is not None:
            usable = xp.abs(value - summary.median) < UNUSABLE * spread
            true = usable & moves_the_response(columns == value[:, None], y)
            value = xp.where(true, xp.nan, value)
        found.append(value)
    padding = [xp.full_like(spread, xp.nan)] * (MOST_FILL_VALUES - len(found))
    return xp.stack(found + padding, axis=1)
