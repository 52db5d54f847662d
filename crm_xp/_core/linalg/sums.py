"""The sums over rows that every method is solved from. They add over sets of rows."""

from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of
from crm_xp._format import stored_as

from .columns import spread_columns, take_block, take_columns
from .products import cross_product, weighted_sum
from .systems import identity_like, invert_symmetric, solve_symmetric


@dataclass(frozen=True)
class NormalEquations:
    """Their solution is the step from the current coefficients to weighted least squares."""

    gram: Array  # X'WX
    gradient: Array  # X'Wr

    @classmethod
    def of(cls, design: Array, residuals: Array, weights: Array) -> "NormalEquations":
        return cls(cross_product(design, weights), weighted_sum(design, weights * residuals))

    def penalized(self, ridge: Array, coef: Array) -> "NormalEquations":
        """With ``sum(ridge * coef**2) / 2`` added to the loss, at the current ``coef``."""
        gram = self.gram + ridge * identity_like(self.gram)
        return NormalEquations(gram, self.gradient - ridge * coef)

    def solve(self, active: Array = None) -> Array:
        """The step, which is 0 outside the ascending indices ``active``, if those are given."""
        if active is None:
            return solve_symmetric(self.gram, self.gradient[..., None])[..., 0]
        part = NormalEquations(take_block(self.gram, active), take_columns(self.gradient, active))
        return spread_columns(part.solve(), active, self.gradient.shape[0])


@dataclass(frozen=True)
class Moments:
    """The weighted cross-product of ``[1, X]``. X must be near 0, or the covariance cancels."""

    products: Array

    @classmethod
    def of(cls, X: Array, weights: Array) -> "Moments":
        xp, sums = backend_of(X).xp, weighted_sum(X, weights)
        top = xp.concat([xp.sum(weights, keepdims=True), sums])[None, :]
        return cls(xp.concat([top, xp.concat([sums[:, None], cross_product(X, weights)], axis=1)]))

    @property
    def total(self) -> Array:
        return self.products[0, 0]

    @property
    def mean(self) -> Array:
        return self.products[0, 1:] / self.total

    def covariance(self, lost: int = 0, unseen: Array | float = 0.0) -> Array:
        """With ``lost`` fewer degrees of freedom, and EM's ``unseen`` variation of filled cells."""
        total, mean = self.total, self.mean
        centered = self.products[1:, 1:] - total * mean[:, None] * mean
        return (centered + unseen) / (total - lost)


@stored_as("scatter")
@dataclass(frozen=True)
class Scatter:
    """A mean, a covariance matrix and its inverse."""

    mean: Array
    covariance: Array
    precision: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array, ridge: Array | float = 0.0) -> "Scatter":
        covariance = covariance + ridge * identity_like(covariance)
        return cls(mean, covariance, invert_symmetric(covariance))

    def squared_distance(self, z: Array) -> Array:
        """The squared Mahalanobis distance of rows that are already centred."""
        return backend_of(z).xp.sum(z * (z @ self.precision), axis=1)
