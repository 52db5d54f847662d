"""What one sort of each column tells about it."""

from dataclasses import dataclass, fields

from .._backends import Array, backend_of, map_chunks
from .._linalg.columns import contiguous
from .location import sort_present, sorted_median, value_at
from .qn import sorted_qn
from .scale import nonzero_scale

#: Scale units beyond which a cell is a fill value or a fault, whatever the rest of its row says.
WILD = 1e3


@dataclass(frozen=True)
class ColumnSummary:
    """Statistics of each column without its missing and wild cells. Every field has shape (p,)."""

    median: Array
    typical: Array  # the lower middle value, which unlike the median occurs in the column
    qn: Array
    spread: Array  # Qn; where ties make that zero, the scale of the values off the median; or 1
    reach: Array  # a spread that near-ties cannot shrink, for judging wild cells
    lowest: Array
    highest: Array
    two_valued: Array


def summarize_columns(X: Array) -> ColumnSummary:
    """Summarise the columns of ``X``, in which NaN is a missing value."""
    xp, (n, p) = backend_of(X).xp, X.shape
    parts = list(
        map_chunks(lambda some: _summarize(contiguous(X[:, some].T)), X, length=p, width=2 * n)
    )
    names = (field.name for field in fields(ColumnSummary))
    return ColumnSummary(*(xp.concat([getattr(part, name) for part in parts]) for name in names))


def _summarize(columns: Array, tamed: bool = False) -> ColumnSummary:
    xp = backend_of(columns).xp
    ordered, count = sort_present(columns, ~xp.isnan(columns))
    center, qn = sorted_median(ordered, count), sorted_qn(ordered, count)
    lowest, highest = xp.asarray(ordered[:, 0], copy=True), value_at(ordered, count - 1)
    spread, reach, two_valued = qn, qn, xp.zeros_like(qn, dtype=xp.bool)
    # Ordinary columns skip a second sort.
    if bool(xp.any(~(highest - lowest < WILD * qn) | (count < 4))):
        off_median = nonzero_scale(columns - center[:, None])
        spread = xp.where(qn > 0, qn, xp.where(off_median > 0, off_median, 1.0))
        reach = xp.maximum(spread, off_median)
        wild = xp.abs(columns - center[:, None]) > WILD * reach[:, None]
        if not tamed and bool(xp.any(wild)):
            return _summarize(xp.where(wild, xp.nan, columns), tamed=True)
        two_valued = ~xp.any((columns > lowest[:, None]) & (columns < highest[:, None]), axis=1)
    typical = value_at(ordered, (count - 1) // 2)
    return ColumnSummary(center, typical, qn, spread, reach, lowest, highest, two_valued)
