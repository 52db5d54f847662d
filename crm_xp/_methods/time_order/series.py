"""The model of columns in time order, and its search for their faults."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from crm_xp._core.backends import Array, backend_of
from crm_xp._format import stored_as
from crm_xp._results.faults import DRIFT, OFFSET, STUCK

from .dynamics import Dynamics, Jumps, quantiles
from .filling import fill, interpolated
from .runs import Column, find_runs, surprise
from .settings import SETTINGS
from .stuck import Repeats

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
        return cls(center, scale, dynamics, tuple(resting), xp.stack(usual))

    def standardize(self, X: Array) -> Array:
        return (X - self.center) / self.scale

    def examine(self, X: Array, clock: Array, flaggable: Array, shift: Array | float) -> Found:
        """``flaggable`` broadcasts to ``X``, and ``shift`` is added to the log odds."""
        xp, Z = backend_of(X).xp, self.standardize(X)
        flaggable = flaggable & (X == X)
        odds = xp.where(
            flaggable, self._stuck(X, self.dynamics.jumps(Z, clock), clock) + shift, -xp.inf
        )
        cause, Z = xp.where(odds > 0, float(STUCK), xp.zeros_like(X)), xp.where(odds > 0, xp.nan, Z)
        for _ in range(SETTINGS.passes):
            more, kinds, errors = self._runs(Z, clock)
            new = flaggable & (Z == Z) & (more + shift > 0)
            if not bool(xp.any(new)):
                break
            first = new & ~(odds > 0)
            odds, cause = xp.where(first, more + shift, odds), xp.where(first, kinds, cause)
            # An offset or a drift leaves the quick changes true, so it is subtracted.
            Z = xp.where(new, xp.where((kinds == OFFSET) | (kinds == DRIFT), Z - errors, xp.nan), Z)
        values, sd = fill(Z, clock, self.dynamics)
        sd = xp.where(cause == OFFSET, xp.maximum(sd, self.dynamics.scales[0, :]), sd)
        sd = xp.where(cause == DRIFT, xp.maximum(sd, self.dynamics.scales[-2, :]), sd)
        return Found(odds, cause, self.center + self.scale * values, self.scale * sd)

    def _stuck(self, X: Array, jumps: Jumps, clock: Array) -> Array:
        xp, odds = backend_of(X).xp, []
        for j, x in enumerate(xp.unstack(X, axis=1)):
            repeats, exits = Repeats.of(x, clock), surprise(jumps.size[:, j] / jumps.scale[:, j])
            odds.append(
                repeats.by_row(repeats.odds(exits, self.resting[j], self.usual_run[j]), exits)
            )
        return xp.stack(odds).T

    def _runs(self, Z: Array, clock: Array) -> list[Array]:
        """Each cell's log odds, cause and error."""
        xp, dynamics, found = backend_of(Z).xp, self.dynamics, []
        jumps, scales = dynamics.jumps(Z, clock), dynamics.scales[-1, :]
        lines = interpolated(Z, clock)[0]
        levels = lines @ (dynamics.filters[-1, ...] / scales)
        for j in range(Z.shape[1]):
            column = Column(
                lines[:, j], jumps.size[:, j], jumps.scale[:, j], levels[:, j], scales[j], clock
            )
            found.append(find_runs(column))
        return [xp.stack(part).T for part in zip(*found, strict=True)]
