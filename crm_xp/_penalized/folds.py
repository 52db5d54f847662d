"""Weighted least squares problems on one design: one for each fold, and last the whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._backends import Array, backend_of
from .._linalg.columns import take_columns
from .._linalg.products import cross_product, fitted_values, weighted_sum


@dataclass(frozen=True)
class Folds:
    """Coefficients have shape (folds, penalties, columns), and residuals (folds, penalties, n)."""

    X: Array  # (n, p), near 0
    y: Array
    weights: Array  # (folds, n), each row summing to 1
    centered: bool  # whether each problem has an intercept

    def on(self, columns: Array) -> "Folds":
        return Folds(take_columns(self.X, columns), self.y, self.weights, self.centered)

    def center(self, values: Array) -> Array:
        """Values of shape (folds, penalties, n), less their means in each fold."""
        xp = backend_of(values).xp
        return (
            values - xp.sum(values * self.weights[:, None, :], axis=2, keepdims=True)
            if self.centered
            else values
        )

    def fitted(self, coef: Array) -> Array:
        xp, (folds, penalties, p) = backend_of(coef).xp, coef.shape
        return xp.reshape(
            fitted_values(self.X, xp.reshape(coef, (folds * penalties, p))), (folds, penalties, -1)
        )

    def residuals(self, coef: Array) -> Array:
        return self.center(self.y - self.fitted(coef))

    def gradient(self, residuals: Array) -> Array:
        """X'Wr."""
        xp, (folds, penalties, n) = backend_of(residuals).xp, residuals.shape
        pulls = xp.reshape(residuals * self.weights[:, None, :], (-1, n))
        return xp.reshape(weighted_sum(self.X, pulls), (folds, penalties, self.X.shape[1]))

    @cached_property
    def response(self) -> Array:
        return self.center(
            backend_of(self.y).xp.broadcast_to(self.y, self.weights.shape)[:, None, :]
        )

    @cached_property
    def variance(self) -> Array:
        """y'Wy, of shape (folds, 1)."""
        return backend_of(self.y).xp.sum(self.response**2 * self.weights[:, None, :], axis=2)

    @cached_property
    def target(self) -> Array:
        """X'Wy."""
        return self.gradient(self.response)

    @cached_property
    def means(self) -> Array:
        """Of the columns, with shape (folds, p); 0 with no intercept."""
        return weighted_sum(self.X, self.weights) * float(self.centered)

    @cached_property
    def gram(self) -> Array:
        """X'WX, of shape (folds, p, p)."""
        xp = backend_of(self.y).xp
        gram = xp.stack([cross_product(self.X, weights) for weights in xp.unstack(self.weights)])
        return gram - self.means[:, :, None] * self.means[:, None, :]

    def inner_products(self) -> Array:
        """X X' about each fold's mean: (folds, n, n), for a table with fewer rows than columns."""
        inner = backend_of(self.y).product(self.X, self.X.T) + 0 * self.weights[:, None, :]
        return self.center(self.center(inner).mT)

    @cached_property
    def kernel(self) -> Array:
        """√W X X' √W."""
        root = backend_of(self.y).xp.sqrt(self.weights)
        return self.inner_products() * root[:, :, None] * root[:, None, :]

    def curvature(self) -> Callable[[Array], Array]:
        """The product of coefficients with X'WX, which is formed only if it is the smaller."""
        if self.X.shape[1] <= self.X.shape[0]:
            return lambda coef: coef @ self.gram
        return lambda coef: self.gradient(self.center(self.fitted(coef)))
