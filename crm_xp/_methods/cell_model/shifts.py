"""Errors that put a cell a few standard deviations from its column's median.

A map that removes skew shrinks such an error to look like tail. So their density is on the
recorded scale, and each column's share of them is learned by EM.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import log, pi

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.caching import cached_property
from crm_xp._core.statistics.location import median_where
from crm_xp._format import stored_as

from .far_cells import FarCells
from .settings import SETTINGS

_TINY = 1e-6  # stands in for a share or a distance of 0, whose logarithm is taken


@stored_as("shifts")
@dataclass(frozen=True)
class Shifts:
    """A shifted cell's distance from the ``center``, over the ``sd``, is log-normal."""

    center: Array
    sd: Array  # of each column's good cells
    below: Array  # the share of each column's cells that are shifted down
    above: Array
    bad_share: float  # that of all bad cells, in a typical column
    size: Array  # () the median of that distance
    log_sd: Array  # () the standard deviation of its log

    @classmethod
    def first(cls, center: Array, sd: Array, skew: Array, far: FarCells) -> "Shifts":
        xp = backend_of(sd).xp
        long, short = (xp.full_like(sd, share) for share in SETTINGS.first_shifts)
        shares = xp.stack([xp.where(skew < 0, long, short), xp.where(skew < 0, short, long)])
        below, above = xp.unstack(xp.where(far.heap, _TINY, shares))
        size, log_sd = (xp.full_like(sd[0], value) for value in SETTINGS.shift_size)
        return cls(center, sd, below, above, SETTINGS.usual_bad_share, size, log_sd)

    def at(self, pick: Callable[[Array], Array]) -> "Shifts":
        center, sd, below, above = map(pick, (self.center, self.sd, self.below, self.above))
        return replace(self, center=center, sd=sd, below=below, above=above)

    def share(self, X: Array) -> Array:
        """That on each cell's side of its column."""
        return backend_of(X).xp.where(self.center > X, self.below, self.above)

    def log_density(self, X: Array) -> Array:
        """Their part of the density of a bad cell."""
        xp, (weights, unit, curvature) = backend_of(X).xp, self._constants
        distance = xp.log(xp.abs(X - self.center) / unit + _TINY)
        return weights.share(X) - distance * (1 + distance * curvature)

    @cached_property
    def _constants(self) -> tuple["Shifts", Array, Array]:
        xp, unit = backend_of(self.sd).xp, self.size * self.sd
        peak = unit * (self.log_sd * ((2 * pi) ** 0.5 * self.bad_share))
        weights = replace(self, below=xp.log(self.below / peak), above=xp.log(self.above / peak))
        return weights, unit, 0.5 / self.log_sd**2

    def updated(
        self, X: Array, present: Array, bad: Array, shifted: Array, voting: Array, far: FarCells
    ) -> tuple["Shifts", Array]:
        """After an EM step from each cell's probabilities of being ``bad`` and ``shifted``.

        One column's excess of far cells may be its true tail. So a column has the median share of
        the ``voting`` ones, except on a side with a bump or a heap. The second result is the
        probability of being bad, scaled down in each column to what the shares allow.
        """
        backend, low = backend_of(X), self.center > X
        xp, weights = backend.xp, backend.xp.astype(present, X.dtype)
        n, below = xp.sum(weights, axis=0) + 1, xp.sum(xp.where(low, shifted, 0.0), axis=0)
        counts, others = xp.stack([below, xp.sum(shifted, axis=0) - below]), bad - shifted
        shares = xp.where(far.bump & voting, counts / n, _pooled(counts, n, voting))
        shares = xp.where(far.heap, 0.0, shares) + _TINY
        allowed = backend.clip(shares * n / (counts + _TINY), high=1.0)
        shifted = shifted * xp.where(low, allowed[0, :], allowed[1, :])
        weights = weights * (1 - others - shifted)
        variance = xp.sum(weights * (X - self.center) ** 2, axis=0) / (xp.sum(weights, axis=0) + 1)
        room = (self.bad_share * n - xp.sum(shifted, axis=0)) / (xp.sum(others, axis=0) + 1)
        shifts = replace(self, sd=xp.sqrt(variance) + _TINY, below=shares[0, :], above=shares[1, :])
        return shifts, shifted + others * backend.clip(room, 0.0, 1.0)

    def resized(self, X: Array, bad: Array) -> "Shifts":
        """With the moments of the ``bad`` cells' log distances, if those are near the first guess.

        That needs a response. Without one only the far errors show, and the estimate follows them.
        """
        xp, (size, log_sd), prior = backend_of(X).xp, SETTINGS.shift_size, SETTINGS.many_cells
        distance = xp.log(xp.abs(X - self.center) / (size * self.sd) + _TINY)
        bad = xp.where(xp.abs(distance) < log(size), bad, 0.0)
        total = xp.sum(bad) + prior
        mean = xp.sum(bad * distance) / total
        variance = (xp.sum(bad * (distance - mean) ** 2) + prior * log_sd**2) / total
        return replace(self, size=size * xp.exp(mean), log_sd=xp.sqrt(variance))


def _pooled(counts: Array, n: Array, voting: Array) -> Array:
    """The median share, parted between each column's sides. One vote is always for 0."""
    xp, total = backend_of(n).xp, counts[0, :] + counts[1, :]
    votes = xp.concat([total / n, xp.zeros_like(n[:1])])
    share = median_where(votes, xp.concat([voting, xp.ones_like(voting[:1])]))
    return share * (counts + 1) / (total + 2)
