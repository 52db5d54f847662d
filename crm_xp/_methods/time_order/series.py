"""The model of columns in time order, and its search for their faults."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.columns import contiguous
from crm_xp._format import stored_as
from crm_xp._results.faults import DRIFT, SPIKE, STUCK

from .dynamics import Dynamics, Jumps, quantiles
from .filling import fill, interpolated
from .runs import Column, find_runs, surprise
from .sequence import nearest, series_starts
from .settings import SETTINGS
from .stuck import Repeats, at_rest

_NORMAL_RANGE = 3.29  # from a standard normal's 5% quantile to its 95%


class Found(NamedTuple):
    """Tables in the units of the rows that were examined."""

    odds: Array  # log odds
    cause: Array
    values: Array  # repaired and filled
    sd: Array  # of those; infinite where the order of time says nothing


@stored_as("series")
@dataclass(frozen=True)
class Series:
    center: Array  # (p,)
    scale: Array  # from the outer quantiles, since a column may rest at one value
    dynamics: Dynamics
    resting: tuple[Array, ...]  # for each column, the values at which it rests
    usual_run: Array  # (p,) the mean length of a run of equal values
    resets: Array  # (p,) marks those that jump by nature, like rain or a daily total
    floor: Array  # (p,) of a filled value: 0 if that is the column's least, or else minus infinity

    @classmethod
    def learn(cls, X: Array, clock: Array) -> Self:
        """``X`` is in time order, with NaN where it cannot be used."""
        xp, some = backend_of(X).xp, X[:: -(-X.shape[0] // SETTINGS.learning_rows), :]
        least, low, center, high, most = quantiles(some, some == some, 0, 0.05, 0.5, 0.95, 1)
        scale = xp.where(high > low, high - low, xp.where(most > least, most - least, 1.0))
        scale, resting, usual = scale / _NORMAL_RANGE, [], []
        for x in xp.unstack(X, axis=1):
            repeats = Repeats.of(x, clock)
            resting.append(repeats.resting_values())
            usual.append(xp.sum(repeats.lengths) / max(repeats.lengths.shape[0], 1))
        dynamics = Dynamics.learn((X - center) / scale, clock)
        first = slice(min(X.shape[0], SETTINGS.learning_rows))
        changes = dynamics.changes(X[first, :] / scale, clock[first])[0]
        is_low = xp.abs(X[first, :] - low) < SETTINGS.low_range * scale
        resets = _resets(changes, at_rest(X[first, :], resting), is_low)
        floor = xp.where(least == 0, least, -xp.inf)
        return cls(center, scale, dynamics, tuple(resting), xp.stack(usual), resets, floor)

    def standardize(self, X: Array) -> Array:
        return (X - self.center) / self.scale

    def examine(
        self, X: Array, clock: Array, flaggable: Array, suspect: Array, shift: Array | float
    ) -> Found:
        """``flaggable`` broadcasts to ``X``, and ``shift`` is added to the log odds.

        A ``suspect`` cell that is confirmed gets infinite odds, and no cause.
        """
        backend, n, flaggable = backend_of(X), X.shape[0], flaggable & (X == X)

        def in_stretch(start: int) -> tuple[Array, list[Array]]:
            stop = min(start + SETTINGS.stretch, n)
            rows = slice(max(start - SETTINGS.margin, 0), min(stop + SETTINGS.margin, n))
            tables = (contiguous(table[rows, :].T).T for table in (X, flaggable, suspect))
            inner = slice(start - rows.start, stop - rows.start)
            found = self._examine(clock[rows], shift, *tables)
            return backend.arange(start, stop), [own[inner, :] for own in found]

        whole = [backend.xp.empty_like(X) for _ in Found.__annotations__]
        for index, parts in backend.map(in_stretch, range(0, n, SETTINGS.stretch)):
            whole = [backend.put_rows(a, index, b) for a, b in zip(whole, parts, strict=True)]
        return Found(*whole)

    def _examine(
        self, clock: Array, shift: Array | float, X: Array, flaggable: Array, suspect: Array
    ) -> Found:
        xp, Z = backend_of(X).xp, self.standardize(X)
        jumps = self.dynamics.jumps(Z, clock)
        odds = xp.where(flaggable, self._stuck(X, jumps, clock) + shift, -xp.inf)
        cause = xp.where(odds > 0, float(STUCK), xp.zeros_like(X))
        lone = flaggable & ~self.resets & self._lone_and_far(Z, clock)
        odds, cause = xp.where(lone, SETTINGS.prices[0], odds), xp.where(lone, float(SPIKE), cause)
        Z = xp.where(odds > 0, xp.nan, Z)
        for _ in range(SETTINGS.passes):
            jumps = self.dynamics.jumps(Z, clock) if bool(xp.any(odds > 0)) else jumps
            more, kinds, errors = self._runs(Z, jumps, clock)
            changed = flaggable & ~self.resets & (Z == Z) & (more + shift > 0)
            if not bool(xp.any(changed)):
                break
            first = changed & ~(odds > 0)
            odds, cause = xp.where(first, more + shift, odds), xp.where(first, kinds, cause)
            # An offset or a drift leaves the quick changes true, so it is subtracted.
            Z = xp.where(changed, xp.where(kinds == SPIKE, xp.nan, Z - errors), Z)
        confirmed = self._confirmed(Z, suspect & flaggable & ~(odds > 0), jumps, clock)
        odds = xp.where(confirmed, xp.inf, odds)
        values, sd = self._repaired(xp.where(confirmed, xp.nan, Z), odds > 0, cause, clock)
        values = xp.maximum(self.center + self.scale * values, self.floor)
        return Found(odds, cause, values, self.scale * sd)

    def _lone_and_far(self, Z: Array, clock: Array) -> Array:
        """Single cells so far from both neighbours that no other column can vouch for them."""
        xp, far = backend_of(Z).xp, SETTINGS.far_spike
        if not bool(xp.any(outside := xp.abs(Z) > far)):
            return outside
        change = xp.sign(Z) * self.dynamics.changes(Z, clock)[0]
        related = ~series_starts(clock)[1:][:, None]
        back = related & (xp.sign(Z[:-1, :]) * (Z[:-1, :] - Z[1:, :]) > far)
        return outside & (change > far) & xp.concat([back, xp.zeros_like(outside[:1, :])])

    def _confirmed(self, Z: Array, suspect: Array, jumps: Jumps, clock: Array) -> Array:
        """The runs of suspect cells that begin or end with a jump. Others are the process."""
        backend, (change, root) = backend_of(Z), self.dynamics.changes(Z, clock)
        xp, confirmed = backend.xp, []
        usual = xp.maximum(self.dynamics.own_scale, self.dynamics.resolution / 2)
        sharp = xp.abs(change) > SETTINGS.sure_jump * usual * root
        sharp |= xp.abs(jumps.size) > SETTINGS.sure_jump * jumps.scale
        for j in range(Z.shape[1]):
            (own,) = xp.nonzero(suspect[:, j])
            before, after = (
                take(ends, own) for ends in nearest(~suspect[:, j] & (Z[:, j] == Z[:, j]))
            )
            # The run's first cell may follow a gap, which has no jump.
            start = take(nearest(suspect[:, j])[1], xp.minimum(before + 1, own))
            holds = take(sharp[:, j], start) | take(sharp[:, j], after) | (before == after)
            confirmed.append(backend.put_rows(xp.zeros_like(suspect[:, j]), own, holds))
        return xp.stack(confirmed).T

    def _repaired(self, Z: Array, bad: Array, cause: Array, clock: Array) -> tuple[Array, Array]:
        """A cell whose error was subtracted is filled instead, if the two answers disagree."""
        xp, scales = backend_of(Z).xp, self.dynamics.scales
        values, sd = fill(xp.where(bad, xp.nan, Z), clock, self.dynamics)
        agrees = bad & (xp.abs(Z - values) < SETTINGS.most_disagreement * sd)
        own = xp.where(cause == DRIFT, scales[-2, :], scales[0, :])
        return xp.where(agrees, Z, values), xp.where(agrees, own, sd)

    def _stuck(self, X: Array, jumps: Jumps, clock: Array) -> Array:
        xp, odds = backend_of(X).xp, []
        for j, x in enumerate(xp.unstack(X, axis=1)):
            repeats, exits = Repeats.of(x, clock), surprise(jumps.size[:, j] / jumps.scale[:, j])
            odds.append(
                repeats.by_row(repeats.odds(exits, self.resting[j], self.usual_run[j]), exits)
            )
        return xp.stack(odds).T

    def _runs(self, Z: Array, jumps: Jumps, clock: Array) -> list[Array]:
        """Each cell's log odds, cause and error."""
        xp, dynamics, found = backend_of(Z).xp, self.dynamics, []
        lines, scales = interpolated(Z, clock)[0], dynamics.scales[-1, :]
        levels = lines @ (dynamics.filters[-1, ...] / scales)
        for j in range(Z.shape[1]):
            column = Column(
                lines[:, j], jumps.size[:, j], jumps.scale[:, j], levels[:, j], scales[j], clock
            )
            found.append(find_runs(column))
        return [xp.stack(part).T for part in zip(*found, strict=True)]


def _resets(changes: Array, rests: Array, is_low: Array) -> Array:
    """The columns whose large falls mostly end at rest, or end low and outnumber their rises."""
    xp, large = backend_of(changes).xp, SETTINGS.usual_size / 2
    fall = changes < -large
    falls, rises, to_rest, to_low = (
        xp.count_nonzero(own, axis=0)
        for own in (fall, changes > large, fall & rests, fall & is_low)
    )
    fewest = SETTINGS.resting_runs
    return ((to_rest >= fewest) & (2 * to_rest > falls)) | (to_low >= fewest + 2 * rises)
