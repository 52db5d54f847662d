"""Weighted least squares on the dummies of some factors, with no matrix of dummies."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from crm_xp._core.backends import Array, backend_of, take

from .products import ratio_or_zero

#: Balanced panels need two or three. Workers in firms, joined by few moves, can need hundreds.
MOST_STEPS = 2000


@dataclass(frozen=True)
class Dummies:
    """The matrix D of all the factors' dummies. A vector of effects has one entry for each."""

    codes: Sequence[Array]  # for each factor, the level of each row
    sizes: Sequence[int]

    def times(self, effects: Array) -> Array:
        """D a: the sum of each row's effects."""
        return sum(map(take, self.split(effects), self.codes))

    def totals(self, values: Array) -> Array:
        """D'v: the sum of the ``values`` in each level."""
        backend = backend_of(values)
        each = zip(self.codes, self.sizes, strict=True)
        return backend.xp.concat([backend.sum_by_index(own, values, size) for own, size in each])

    def split(self, effects: Array) -> list[Array]:
        starts = [sum(self.sizes[:j]) for j in range(len(self.sizes))]
        return [effects[at : at + size] for at, size in zip(starts, self.sizes, strict=True)]

    def solve(self, values: Array, weights: Array, tol: float) -> tuple[Array, bool]:
        """The effects that fit the ``values`` best, and whether they converged.

        Conjugate gradients on D'WD a = D'Wv, preconditioned by the levels' weights. The first step
        takes each level's mean, which is exact for one factor. A level with no weight gets 0.
        ``tol`` bounds the levels' mean residuals, relative to the size of the values.
        """
        xp, mass, left = backend_of(values).xp, self.totals(weights), self.totals(weights * values)
        direction = ratio_or_zero(left, mass)
        if len(self.sizes) == 1:
            return direction, True
        tol = max(tol, 10 * float(xp.finfo(values.dtype).eps))
        effects, size, enough = 0 * left, left @ direction, tol**2 * (weights @ values**2)
        for step in count():
            if (converged := bool(size <= enough)) or step == MOST_STEPS:
                break
            change = self.totals(weights * self.times(direction))
            length = ratio_or_zero(size, direction @ change)
            effects, left = effects + length * direction, left - length * change
            means = ratio_or_zero(left, mass)
            before, size = size, left @ means
            direction = means + size / before * direction
        return effects, converged

    def demean(self, columns: Array, weights: Array, tol: float) -> tuple[Array, bool]:
        """The residuals of each column on the dummies, and whether all converged."""
        xp, converged, residuals = backend_of(columns).xp, True, []
        for column in xp.unstack(columns, axis=1):
            column = xp.asarray(column, copy=True)
            effects, own = self.solve(column, weights, tol)
            residuals.append(column - self.times(effects))
            converged &= own
        return xp.stack(residuals).T, converged
