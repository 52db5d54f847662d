"""Finding each row's flags, by dropping and adding them until they agree with their odds."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.linalg.columns import keep_rows
from crm_xp._core.linalg.conditioning import map_like_rows, row_chunks
from crm_xp._core.linalg.slots import Slots
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._format import stored_as

from .model import CellModel, Row, flag_count
from .settings import SETTINGS

#: Revises the log odds of the cells of some rows, given their `Row` and their indices.
Evidence = Callable[[Array, Row, Array], Array]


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
    return max(SETTINGS.suspect_size, -float(ndtri(SETTINGS.chance_suspects / p / 2)))


def doubtful_rows(
    model: CellModel, X: Array, certain: Array, allowance: Array | float, gain: Array | float = 0.0
) -> Array:
    """The indices of the rows that a search could change, and of those marked ``certain`` to.

    Evidence may add at most an ``allowance`` for each column and a ``gain`` for each row.
    """
    xp = backend_of(X).xp

    def bound(some: slice) -> Array:
        none = xp.zeros_like(X[some, :], dtype=xp.bool)
        row = Row(model.rows, X[some, :], none, CellLists.empty(none))
        # Two large cells in correlated columns mask each other.
        pair = xp.count_nonzero(xp.abs(row.mapped) > _suspect_size(X.shape[1]), axis=1) > 1
        return xp.where(pair, xp.inf, model.odds_bound(row, allowance))

    bounds = xp.concat(list(backend_of(X).map(bound, row_chunks(X, X.shape[0], X.shape[1], 1))))
    return xp.nonzero(certain | ~(bounds + gain < 0))[0]


def find_flags(model: CellModel, X: Array, gaps: Array, evidence: Evidence | None = None) -> Array:
    """Each cell's log odds, from a search that starts afresh.

    In nearly collinear columns it can blame the neighbours of a bad cell, and leave the row
    unexplained. Such a row starts again, from the flags of a model with a large ridge.
    """
    backend = backend_of(X)
    xp, start = backend.xp, suspects(model, X, gaps)
    inflation = xp.zeros_like(X[:, 0])

    def noting_inflation(odds: Array, row: Row, index: Array) -> Array:
        nonlocal inflation
        inflation = backend.put_rows(inflation, index, row.inflation)  # The last move's stays.
        return odds if evidence is None else evidence(odds, row, index)

    odds = search(model, X, gaps, start, noting_inflation)
    (rows,) = xp.nonzero(inflation > SETTINGS.unexplained_inflation)
    if rows.shape[0]:
        odds = search(model.with_ridge(), X, gaps, start, None, rows, odds)
        odds = search(model, X, gaps, odds > 0, evidence, rows, odds)
    return odds


def suspects(model: CellModel, X: Array, gaps: Array) -> Array:
    """A first guess at the bad cells: the largest ones, if they are large."""
    xp, p = backend_of(X).xp, X.shape[1]

    def guess(rows: slice) -> Array:
        size = _suspect_sizes(model, X[rows, :], gaps[rows, :])
        crowded = bool(xp.any(xp.count_nonzero(size, axis=1) > model.most_flags))
        return _largest(size, model.most_flags) if crowded else size > 0

    return collect_chunks(guess, X, width=4 * p)


def _suspect_sizes(model: CellModel, X: Array, gaps: Array) -> Array:
    """0 for a cell that is not suspect."""
    xp, marginals = backend_of(X).xp, model.rows.marginals
    z = marginals.forward(X)
    large = xp.abs(z) > _suspect_size(X.shape[1])
    if marginals.discrete_tails is not None:
        rare = marginals.discrete_tails.log_density(z) < SETTINGS.suspect_log_density
        large = (marginals.discrete & rare) | (~marginals.discrete & large)
    return xp.where(large & model.flaggable & ~gaps, xp.abs(z), 0.0)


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

    start = _largest(_suspect_sizes(model, X, gaps), model.most_flags)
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
    odds: Array = None,
) -> Array:
    """Each cell's log odds, which are positive exactly where it ends up flagged.

    The search starts from ``flagged``. If ``rows`` are given, only they are searched, and their
    results are written into ``odds``.
    """
    backend = backend_of(X)
    rows = backend.arange(X.shape[0]) if rows is None else rows
    odds = backend.xp.empty_like(X) if odds is None else odds

    def settle(some: Array) -> Array:
        parts = (backend.take_rows(part, some) for part in (X, gaps, flagged))
        return _settle(model, evidence, some, *parts)

    for some, found in map_like_rows(settle, rows, gaps | flagged, X):
        odds = backend.put_rows(odds, some, found)
    return odds


def _settle(
    model: CellModel, evidence: Evidence | None, index: Array, X: Array, gaps: Array, flagged: Array
) -> Array:
    """Rows leave the batch as they settle."""
    backend = backend_of(X)
    xp, moving, result = backend.xp, backend.arange(X.shape[0]), backend.xp.empty_like(X)
    for _ in range(SETTINGS.moves):
        row = Row(model.rows, X, gaps | flagged)
        odds, change = _move(model, row, gaps, flagged, evidence, index)
        result = backend.put_rows(result, moving, odds)
        moving, index, X, gaps, flagged = keep_rows(
            xp.any(change, axis=1), moving, index, X, gaps, flagged ^ change
        )
        if moving.shape[0] == 0:
            break
    return result


def _move(
    model: CellModel, row: Row, gaps: Array, flagged: Array, evidence: Evidence | None, index: Array
) -> tuple[Array, Array]:
    """The log odds if the search ends here, and the flags that are to change if it does not."""
    backend, odds = backend_of(row.z), model.odds(row, flagged)
    xp = backend.xp
    odds = odds if evidence is None else evidence(odds, row, index)
    odds = xp.where(gaps | xp.isnan(odds), -xp.inf, odds)
    change = _next_move(odds, flagged, model.most_flags)
    return xp.where(flagged, odds, backend.clip(odds, high=0.0)), change


def _next_move(odds: Array, flagged: Array, most: int) -> Array:
    """Drop every flag that the odds are against; failing that, add the likeliest one."""
    backend = backend_of(odds)
    xp, drop, gain = backend.xp, flagged & (odds <= 0), backend.xp.where(flagged, 0.0, odds)
    best = xp.argmax(gain, axis=1)[:, None]
    room = xp.count_nonzero(flagged, axis=1, keepdims=True) < most
    add = (backend.arange(odds.shape[1]) == best) & (gain > 0) & room
    return drop | (add & ~xp.any(drop, axis=1, keepdims=True))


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
    model = replace(model, log_odds_offset=model.log_odds_offset + shift)
    return search(model, X, gaps, flagged, evidence, rows, odds)
