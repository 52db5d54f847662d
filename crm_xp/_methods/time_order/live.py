"""Judging rows from the past alone. No answer rests on more than the rows that are remembered."""

from dataclasses import dataclass
from typing import Self

from crm_xp._core.backends import Array, backend_of, map_arrays, take
from crm_xp._format import stored_as

from .dynamics import Dynamics, quantiles
from .sequence import nearest, series_starts
from .series import Series
from .settings import SETTINGS
from .stuck import Repeats, at_rest, is_among


@stored_as("history")
@dataclass(frozen=True)
class History:
    """Tables for some rows in time order. All but the first are known once a row is judged."""

    X: Array  # NaN where it cannot be used
    bad: Array
    held: Array  # each column's last good value, standardised
    errors: Array  # what the other columns left of that value

    @classmethod
    def of_new(cls, X: Array) -> Self:
        xp = backend_of(X).xp
        return cls(X, xp.zeros_like(X, dtype=xp.bool), X + xp.nan, X + xp.nan)

    def __add__(self, other: "History") -> "History":
        xp, pairs = (
            backend_of(self.X).xp,
            zip(vars(self).values(), vars(other).values(), strict=True),
        )
        return History(*(xp.concat(pair) for pair in pairs))

    def take(self, rows: Array) -> "History":
        return map_arrays(lambda table: take(table, rows), self)


@stored_as("live")
@dataclass(frozen=True)
class Live:
    """Limits that the good cells of the fitted rows kept to."""

    longest_run: Array  # (p,) of equal values
    largest_jump: Array  # (p,) in its scales
    widest: Array  # (p,) standardised value

    @classmethod
    def learn(cls, series: Series, good: Array, clock: Array) -> Self:
        """``good`` is the table with NaN for its bad cells."""
        backend, runs = backend_of(good), []
        xp = backend.xp
        for x, resting in zip(xp.unstack(good, axis=1), series.resting, strict=True):
            repeats = Repeats.of(x, clock)
            lengths = xp.where(is_among(repeats.values, resting), 0.0, repeats.lengths)
            runs.append(xp.max(xp.concat([lengths, xp.zeros_like(x[:1])])))
        first = max(good.shape[0] - SETTINGS.learning_rows, 0)
        Z = series.standardize(good[first:, :])
        jumps = series.dynamics.jumps(Z, clock[first:], local=False)
        (jump,) = quantiles(xp.abs(jumps.size) / jumps.scale, Z == Z, SETTINGS.live_quantile)
        run = backend.clip(
            SETTINGS.live_margin * xp.stack(runs), SETTINGS.shortest_stuck, SETTINGS.memory
        )
        jump = backend.clip(SETTINGS.live_margin * jump, low=SETTINGS.least_live_jump)
        sizes = xp.abs(backend.finite_or_zero(Z))
        widest = backend.clip(SETTINGS.live_margin * xp.max(sizes, axis=0), low=1.0)
        return cls(run, xp.where(series.resets, xp.inf, jump), widest)

    def judge(
        self, series: Series, rows: History, old: Array, clock: Array, flaggable: Array
    ) -> tuple[History, Array]:
        """The ``rows`` once those that are not ``old`` are judged too, and their repaired values.

        The columns follow each other in one long series, which spares a loop over them.
        """
        backend, p, Z = backend_of(rows.X), rows.X.shape[1], series.standardize(rows.X)
        xp, long = backend.xp, _Long.of(clock, p)
        stuck = (long.repeats(rows.X) >= self.longest_run) & ~at_rest(rows.X, series.resting)
        moved = long.moved(
            Z, *self._faulty_jumps(Z, series.dynamics, long, stuck, clock), old[:, None] & rows.bad
        )
        bad = xp.where(old[:, None], rows.bad, (stuck | moved) & flaggable & (Z == Z))
        good, filter_ = (Z == Z) & ~bad, series.dynamics.filters[-2, ...]
        held = long.hold(xp.where(old[:, None], rows.held, Z), good | old[:, None])
        residuals = held @ filter_
        errors = long.hold(xp.where(old[:, None], rows.errors, residuals), good | old[:, None])
        values = series.center + series.scale * (held - residuals + errors)
        return History(rows.X, bad, held, errors), xp.maximum(values, series.floor)

    def _faulty_jumps(
        self, Z: Array, dynamics: Dynamics, long: "_Long", stuck: Array, clock: Array
    ) -> tuple[Array, Array, Array]:
        """Each cell's last known value and its jump, and whether that may begin or end a fault."""
        xp, last = backend_of(Z).xp, long.last(Z == Z, before=True)
        jumps = dynamics.jumps(Z, clock, local=False)
        has_past = (long.since(last) > 0) & (long.since(last) <= SETTINGS.memory)
        before = xp.where(has_past, long.at(Z, last), 0.0)
        wild = xp.abs(Z - before) > SETTINGS.wild_change * self.widest
        jump = xp.where(wild, Z - before, xp.where(has_past, jumps.residual, 0.0))
        limit = xp.maximum(
            self.largest_jump * jumps.scale, SETTINGS.usual_size / 2 + 0 * self.widest
        )
        large = wild | (has_past & (xp.abs(jumps.size) > limit))
        # A sensor recovers from a stuck run, or from a jump too faint to flag.
        faint = long.last((xp.abs(jump) > limit / 2) & ~large, before=True)
        recovers = long.at(stuck, last) | long.undoes(jump, faint)
        # So does one that jumps to the level that the other columns predict, as after a drift.
        level = backend_of(Z).finite_or_zero(Z) @ dynamics.filters[-1, ...]
        leaves = wild & (xp.abs(Z) > xp.abs(before))
        recovers |= (xp.abs(level) < xp.abs(level - jump) / 2) & ~leaves
        # Of a first value and the next, either may be the bad one.
        return before, jump, large & ~recovers & (wild | long.at(has_past, last))


@dataclass(frozen=True)
class _Long:
    """Its methods work on tables, in which a position counts down one column after another."""

    position: Array
    first: Array  # of each cell's series

    @classmethod
    def of(cls, clock: Array, p: int) -> Self:
        backend, n = backend_of(clock), clock.shape[0]
        starts = series_starts(clock)
        columns = n * backend.arange(p)
        return cls(backend.arange(n)[:, None] + columns, nearest(starts)[0][:, None] + columns)

    def at(self, table: Array, positions: Array) -> Array:
        return _flat(table)[positions]

    def last(self, marked: Array, before: bool = False) -> Array:
        """The position of the last marked cell of its series; or else its own."""
        backend = backend_of(marked)
        start = backend.clip(self.position - int(before), low=0)
        found = nearest(_flat(marked))[0][start]
        return backend.xp.where(
            (found >= self.first) & self.at(marked, found), found, self.position
        )

    def since(self, positions: Array) -> Array:
        return self.position - positions

    def hold(self, values: Array, known: Array) -> Array:
        backend, last = backend_of(values), self.last(known)
        return backend.xp.where(self.at(known, last), self.at(values, last), 0.0)

    def repeats(self, X: Array) -> Array:
        """For how many rows each cell has had its value. A gap ends a run."""
        backend = backend_of(X)
        earlier = backend.xp.maximum(self.position - 1, self.first)
        new = (self.at(X, earlier) != X) | (self.position == self.first)
        return backend.xp.astype(self.since(self.last(new)) + 1, X.dtype)

    def undoes(self, jump: Array, earlier: Array) -> Array:
        """Whether each jump is about the opposite of the recent one at ``earlier``."""
        xp, recent = backend_of(jump).xp, self.since(earlier) <= SETTINGS.memory
        return recent & (xp.abs(jump + self.at(jump, earlier)) < xp.abs(jump) / 2)

    def moved(self, Z: Array, before: Array, jump: Array, large: Array, known_bad: Array) -> Array:
        """The cells after a ``large`` jump, until one undoes it, or it has lasted or faded.

        Of successive jumps that undo each other, every second one begins a fault.
        """
        xp = backend_of(Z).xp
        begins = large & (~self.undoes(jump, self.last(large, before=True)) | known_bad)
        count = xp.cumulative_sum(xp.astype(_flat(large), self.position.dtype))
        begins = large & ((count[self.position] - count[self.last(begins)]) % 2 == 0)
        begins &= ~self.undoes(jump, self.last(Z == Z, before=True))  # the end of any spike
        start = self.last(large)
        size = self.at(jump, start)
        back = self.undoes(jump, start) | ((Z - self.at(before, start)) * size < size * size / 2)
        lasts = (self.last(large | back) == start) & (self.since(start) < SETTINGS.memory)
        return self.at(begins, start) & lasts


def _flat(table: Array) -> Array:
    return backend_of(table).xp.reshape(table.T, (-1,))
