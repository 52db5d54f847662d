"""Finding each row's flags, by dropping and adding them until they agree with their odds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of, collect_chunks, take
from crm_xp._core.linalg.like_rows import map_like_rows, row_chunks
from crm_xp._core.linalg.products import read_together
from crm_xp._core.linalg.slots import Slots
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._format import stored_as

from .marginals import Marginals
from .model import CellModel, flag_count, most_flags
from .rows import Examined, Row
from .settings import SETTINGS

#: Revises the log odds of the examined cells of some rows, given those and the rows' indices.
Evidence = Callable[[Array, Examined, Array], Array]


class Searched(NamedTuple):
    odds: Array  # They are positive exactly where a cell ends up flagged.
    inflation: Array  # of each row, given its flags

    def for_update(self) -> "Searched":
        """With NaN for the inflation of a row with a flag, as `update_rows` takes it."""
        xp = backend_of(self.odds).xp
        return Searched(self.odds, xp.where(xp.any(self.odds > 0, axis=1), xp.nan, self.inflation))


@stored_as("schedule")
@dataclass(frozen=True)
class Schedule:
    """The work that every row of a batch gets, where no shape may depend on the data."""

    slots: int  # for its missing and flagged cells
    moves: int
    restart: bool  # whether it may start again, as in `find_flags`

    def listing(self, cells: Array) -> CellLists:
        return Slots.at_most(self.slots, cells)


def _suspect_size(p: int) -> float:
    """It is raised in a long row, so that a normal one seldom has a suspect."""
    return max(SETTINGS.suspect_size, -float(ndtri(SETTINGS.bad_shares[1] / p / 2)))


def _first_flags(model: CellModel) -> Array:
    """For each column, the size from which a cell starts out flagged, if it is a suspect.

    In a heavy tail it must be gross, or two true cells that predict each other would keep their
    flags. In normal columns, a pair that is halfway there is two errors that mask each other.
    """
    return SETTINGS.gross_size - (SETTINGS.gross_size - SETTINGS.suspect_size) / 2 * model.normality


def screen(
    model: CellModel, X: Array, certain: Array, allowance: Array | float, gain: Array | float = 0.0
) -> tuple[Array, Array]:
    """The indices of the rows that a search could change, and of those marked ``certain`` to.

    Evidence may add at most an ``allowance`` for each column and a ``gain`` for each row.
    Also the other rows' inflation.
    """
    backend, p = backend_of(X), X.shape[1]
    xp, (rows,) = backend.xp, backend.xp.nonzero(~certain)

    def bound(part: slice) -> tuple[Array, Array]:
        some = take(X, rows[part])
        none = xp.zeros_like(some, dtype=xp.bool)
        row = Row(model.rows, some, none, CellLists.empty(none))
        # Two large cells in correlated columns mask each other.
        pair = xp.count_nonzero(xp.abs(row.mapped) > _suspect_size(p), axis=1) > 1
        return xp.where(pair, xp.inf, model.odds_bound(row, allowance)), row.inflation

    parts = zip(*backend.map(bound, row_chunks(X, rows.shape[0], p, 1)), strict=True)
    bounds, inflation = (
        backend.put_rows(xp.full_like(X[:, 0], xp.nan), rows, xp.concat(part)) for part in parts
    )
    return xp.nonzero(~(bounds + gain < 0))[0], inflation


def find_flags(model: CellModel, X: Array, gaps: Array, evidence: Evidence | None = None) -> Array:
    """Each cell's log odds, from a search that starts with the largest cells flagged.

    In nearly collinear columns it can blame the neighbours of a bad cell, and leave the row
    unexplained. Such a row starts again, from the flags of a model with a large ridge.
    """
    start = suspects(model.rows.marginals, model.flaggable, X, gaps, _first_flags(model))
    found = search(model, X, gaps, start, evidence)
    (rows,) = backend_of(X).xp.nonzero(found.inflation > SETTINGS.unexplained_inflation)
    if rows.shape[0]:
        found = search(model.with_ridge(), X, gaps, start, None, rows, found)
        found = search(model, X, gaps, found.odds > 0, evidence, rows, found)
    return found.odds


def suspects(
    marginals: Marginals, flaggable: Array, X: Array, gaps: Array, least: Array | float = 0.0
) -> Array:
    """A first guess at the bad cells: the largest ones, if they are over the ``least`` size."""
    xp, p = backend_of(X).xp, X.shape[1]

    def guess(rows: slice) -> Array:
        size = _suspect_sizes(marginals, flaggable, X[rows, :], gaps[rows, :], least)
        crowded = bool(xp.any(xp.count_nonzero(size, axis=1) > most_flags(p)))
        return _largest(size, most_flags(p)) if crowded else size > 0

    return collect_chunks(guess, X, width=4 * p)


def _suspect_sizes(
    marginals: Marginals, flaggable: Array, X: Array, gaps: Array, least: Array | float
) -> Array:
    """0 for a cell that is not suspect."""
    xp, z = backend_of(X).xp, marginals.forward(X)
    size = xp.abs(z)
    large = (size > _suspect_size(X.shape[1])) & (size > least)
    if marginals.discrete_tails is not None:
        rare = marginals.discrete_tails.log_density(z) < SETTINGS.suspect_log_density
        large = (marginals.discrete & rare) | (~marginals.discrete & large)
    return xp.where(large & flaggable & ~gaps, size, 0.0)


def _largest(size: Array, most: int) -> Array:
    if most >= size.shape[1]:
        return size > 0
    return size > backend_of(size).kth_smallest(size, size.shape[1] - 1 - most)[:, None]


def search_batch(
    model: CellModel, X: Array, gaps: Array, evidence: Evidence, schedule: Schedule
) -> tuple[Array, Row | None]:
    """As `find_flags`, with the same moves in every row. A settled row stays as it is.

    Unless rows may restart, it also gives them as the last move saw them.
    """
    xp = backend_of(X).xp

    def settle(model: CellModel, flagged: Array, evidence: Evidence | None) -> tuple[Array, Row]:
        for _ in range(schedule.moves):
            row = Row(model.rows, X, gaps | flagged, schedule.listing(gaps | flagged))
            odds, change = _move(model, row, gaps, flagged, evidence, None)
            flagged = flagged ^ change
        return odds, row

    start = _largest(
        _suspect_sizes(model.rows.marginals, model.flaggable, X, gaps, _first_flags(model)),
        most_flags(X.shape[1]),
    )
    odds, row = settle(model, start, evidence)
    if not schedule.restart:
        return odds, row
    again = settle(model, settle(model.with_ridge(), start, None)[0] > 0, evidence)[0]
    return xp.where(row.inflation[:, None] > SETTINGS.unexplained_inflation, again, odds), None


def search(
    model: CellModel,
    X: Array,
    gaps: Array,
    flagged: Array,
    evidence: Evidence | None = None,
    rows: Array = None,
    into: Searched | None = None,
) -> Searched:
    """The search starts from ``flagged``. If ``rows`` are given, only they are searched, and their
    results are written ``into`` those of the others.
    """
    backend = backend_of(X)
    rows = backend.arange(X.shape[0]) if rows is None else rows
    into = into or Searched(backend.xp.empty_like(X), backend.xp.empty_like(X[:, 0]))

    def settle(some: Array, most: int) -> Searched:
        return _settle(model, evidence, most, some, *(take(a, some) for a in (X, gaps, flagged)))

    for some, found in map_like_rows(settle, rows, gaps | flagged, X):
        into = _put(into, some, found)
    return into


def _put(into: Searched, rows: Array, found: Searched) -> Searched:
    put_rows = backend_of(rows).put_rows
    return Searched(*(put_rows(a, rows, b) for a, b in zip(into, found, strict=True)))


def _settle(
    model: CellModel,
    evidence: Evidence | None,
    most: int,
    index: Array,
    X: Array,
    gaps: Array,
    flagged: Array,
) -> Searched:
    """Rows leave the batch as they settle, or as they undo their last move."""
    backend, unknown = backend_of(X), gaps | flagged
    xp, moving, result, last = backend.xp, backend.arange(X.shape[0]), None, None
    for _ in range(SETTINGS.moves):
        row = Row(model.rows, X, unknown, CellLists.of(unknown, most))
        odds, change = _move(model, row, gaps, flagged, evidence, index)
        found = Searched(odds, row.inflation)
        result = found if result is None else _put(result, moving, found)
        del row, found, odds
        active = xp.any(change, axis=1)
        active = active if last is None else active & xp.any(change != last, axis=1)
        still, most = _active_rows(active, unknown ^ change)
        if still is None:
            break
        moving, index, X, gaps, flagged, last = (
            take(part, still) for part in (moving, index, X, gaps, flagged ^ change, change)
        )
        unknown = gaps | flagged
    return cast(Searched, result)


def _active_rows(active: Array, unknown: Array) -> tuple[Array, int]:
    """Their indices, or None, and the most unknown cells in one of them, for a single wait."""
    xp = backend_of(active).xp
    counts = xp.where(active, xp.count_nonzero(unknown, axis=1), 0)
    n, most = read_together(xp.count_nonzero(active), xp.max(counts))
    return xp.argsort(xp.astype(~active, xp.uint8), stable=True)[:n] if n else None, most


def _move(
    model: CellModel, row: Row, gaps: Array, flagged: Array, evidence: Evidence | None, index: Array
) -> tuple[Array, Array]:
    """The log odds if the search ends here, and the flags that are to change if it does not.

    A cell that is not examined gets minus infinity.
    """
    backend, cells = backend_of(row.z), model.examine(row)
    xp, flagged = backend.xp, cells.of_table(flagged)
    odds = model.odds(cells, flagged)
    odds = odds if evidence is None else evidence(odds, cells, index)
    odds = xp.where(cells.of_table(gaps) | xp.isnan(odds), -xp.inf, odds)
    change = _next_move(odds, flagged, most_flags(row.z.shape[1]))
    odds = xp.where(flagged, odds, backend.clip(odds, high=0.0))
    return cells.as_table(odds, -xp.inf), cells.as_table(change, False)


def _next_move(odds: Array, flagged: Array, most: int) -> Array:
    """Drop every flag that the odds are against; failing that, add the likeliest one."""
    backend = backend_of(odds)
    xp, wrong = backend.xp, flagged != (odds > 0)
    drop, best = wrong & flagged, xp.argmax(xp.where(flagged, 0.0, odds), axis=1, keepdims=True)
    room = xp.count_nonzero(flagged, axis=1, keepdims=True) < most
    add = (backend.arange(odds.shape[1]) == best) & wrong & room
    return drop | (add & ~xp.any(drop, axis=1, keepdims=True))  # ONNX has no `where` for these.


def search_again(
    model: CellModel,
    X: Array,
    gaps: Array,
    odds: Array,
    shift: Array,
    spared: Array,
    evidence: Evidence,
) -> Array:
    """The ``odds``, changed in place, with ``shift`` more offset outside the ``spared`` rows."""
    backend = backend_of(X)
    xp, flagged = backend.xp, odds > 0
    odds += xp.where(spared[:, None] & (shift > 0), 0.0, shift / flag_count(flagged, odds))
    (rows,) = xp.nonzero(xp.any((odds > 0) != flagged, axis=1))
    flagged ^= _next_move(odds, flagged, most_flags(X.shape[1]))
    model = replace(model, log_odds_offset=model.log_odds_offset + shift)
    into = Searched(odds, xp.empty_like(X[:, 0]))
    return search(model, X, gaps, flagged, evidence, rows, into).odds
