"""Readings that repeat for far longer than their column's usually do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from crm_xp._core.backends import Array, backend_of, take

from .sequence import UNRELATED, running_totals
from .settings import SETTINGS


@dataclass(frozen=True)
class Repeats:
    """The runs of equal values among one column's known cells."""

    rows: Array  # of those cells
    run: Array  # that each is in
    starts: Array  # of the runs, among those cells
    lengths: Array
    values: Array

    @classmethod
    def of(cls, x: Array, clock: Array) -> Self:
        backend = backend_of(x)
        xp, (rows,) = backend.xp, backend.xp.nonzero(x == x)
        x, clock = take(x, rows), take(clock, rows)
        new = xp.concat([x[:1] == x[:1], (x[1:] != x[:-1]) | (clock[1:] - clock[:-1] >= UNRELATED)])
        (starts,) = xp.nonzero(new)
        lengths = xp.concat([starts[1:], starts[:1] * 0 + rows.shape[0]]) - starts
        run = xp.cumulative_sum(xp.astype(new, rows.dtype)) - 1
        return cls(rows, run, starts, xp.astype(lengths, x.dtype), take(x, starts))

    def resting_values(self) -> Array:
        """In order, those with several long runs: a lamp that is off, or a valve at its stop."""
        backend = backend_of(self.values)
        xp, k = backend.xp, SETTINGS.resting_runs - 1
        long = xp.sort(take(self.values, xp.nonzero(self.lengths >= SETTINGS.shortest_stuck)[0]))
        if long.shape[0] <= k:
            return long[:0]
        return xp.sort(xp.unique_values(take(long, xp.nonzero(long[k:] == long[:-k])[0])))

    def odds(self, exits: Array, resting: Array, usual: Array) -> Array:
        """Of each run. ``exits`` is each row's evidence that it jumps, as when a sensor recovers.

        A run is judged by those near it, and by the ``usual`` length where there are few.
        """
        backend, k, lengths = backend_of(exits), self.lengths.shape[0], self.lengths
        xp, own, totals = backend.xp, backend.arange(k), running_totals(lengths)
        low, high = (
            backend.clip(own + side, 0, k) for side in (-SETTINGS.near_runs, SETTINGS.near_runs + 1)
        )
        near = (take(totals, high) - take(totals, low) - lengths + usual) / xp.astype(
            high - low, exits.dtype
        )
        after = take(exits, take(self.rows, self.starts))
        after = xp.concat([after[1:], 0 * after[:1]])
        odds = (
            SETTINGS.per_stuck_length * xp.log(lengths / (2 * near - 1))
            + after
            - SETTINGS.stuck_price
        )
        possible = (lengths >= SETTINGS.shortest_stuck) & ~is_among(self.values, resting)
        return xp.where(possible, odds, -xp.inf)

    def by_row(self, of_runs: Array, jumps: Array) -> Array:
        """Minus infinity in a gap, and in a run's first row unless that ``jumps``."""
        backend = backend_of(jumps)
        xp, position = backend.xp, backend.arange(self.rows.shape[0])
        wrong = (position > take(self.starts, self.run)) | (
            take(jumps, self.rows) > SETTINGS.stuck_price
        )
        own = xp.where(wrong, take(of_runs, self.run), -xp.inf)
        return backend.put_rows(xp.full_like(jumps, -xp.inf), self.rows, own)


def is_among(values: Array, ordered: Array) -> Array:
    xp, values = backend_of(values).xp, 1 * values  # PyTorch warns of a strided column.
    return xp.searchsorted(ordered, values) < xp.searchsorted(ordered, values, side="right")


def at_rest(X: Array, resting: Sequence[Array]) -> Array:
    """Marks the cells that have one of their column's ``resting`` values."""
    xp = backend_of(X).xp
    pairs = zip(xp.unstack(X, axis=1), resting, strict=True)
    return xp.stack([is_among(*pair) for pair in pairs], axis=1)
