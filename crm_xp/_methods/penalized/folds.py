"""Cross-validation: the folds, their weighted least squares problems and the held-out loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.linalg.columns import take_columns
from crm_xp._core.linalg.groups import GroupSums
from crm_xp._core.linalg.products import cross_product, fitted_values, ratio_or_zero, weighted_sum
from crm_xp._data.standardizing.rows import StandardizedRows

from .settings import SETTINGS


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


@dataclass(frozen=True)
class Candidate:
    alpha: float
    coef: Array  # (folds, p)
    held_out: Array  # (n,) each row's residual in the fold that left it out
    loss: float
    converged: bool = True


@dataclass(frozen=True)
class Validation:
    left_out: Array  # (folds, n), 1 or 0. The last fold is the whole data.
    weights: Array  # (n,) for fitting
    counts: Array  # (n,) for choosing among fits, without the sample weights
    power: int  # of the residuals: 1 until the weights have seen them

    @property
    def training(self) -> Array:
        weights = self.weights * (1 - self.left_out)
        return ratio_or_zero(weights, backend_of(weights).xp.sum(weights, axis=1, keepdims=True))

    def of(self, residuals: Array) -> tuple[Array, Array]:
        """For each penalty, the held-out residuals, and their mean size to the power."""
        xp = backend_of(residuals).xp
        held_out = xp.sum(residuals * self.left_out[:, None, :], axis=0)
        sizes = xp.where(self.counts > 0, xp.abs(held_out), 0.0) ** self.power
        return held_out, (xp.sum(sizes * self.counts, axis=1) / xp.sum(self.counts)) ** (
            1 / self.power
        )


def deal_folds(rows: StandardizedRows, rng: np.random.Generator) -> Array:
    """Rows, or whole groups, are dealt out in the order of y, so that each fold spans it."""
    backend = backend_of(rows.design)
    fold = (_rank_rows(rows, rng) if rows.groups is None else _rank_groups(rows)) % SETTINGS.n_folds
    return backend.xp.astype(
        fold == backend.arange(SETTINGS.n_folds + 1)[:, None], rows.response.dtype
    )


def _rank_groups(rows: StandardizedRows) -> Array:
    """By their mean y. Those with no weight come last, and so take no other's place."""
    xp, y = backend_of(rows.design).xp, rows.response
    used, index = rows.counted(xp.ones_like(y)), xp.unique_inverse(rows.groups).inverse_indices
    sizes, totals = GroupSums.of(index, used, (y[:, None], used)).parts
    means = xp.where(sizes > 0, totals / backend_of(y).clip(sizes, low=1.0), xp.inf)[:, 0]
    return xp.take(xp.argsort(xp.argsort(means, stable=True)), index)


def _rank_rows(rows: StandardizedRows, rng: np.random.Generator) -> Array:
    """Copies of a row, as from a bootstrap, share a rank, or one would predict the other."""
    backend, y = backend_of(rows.design), rows.response
    xp, mixture = backend.xp, backend.asarray(rng.uniform(1, 2, rows.design.shape[1]), y.dtype)
    keys = collect_chunks(
        lambda i: xp.sum(rows.design[i, :] * mixture, axis=1), rows.design, width=mixture.shape[0]
    )
    y = y if rows.mass is None else xp.where(rows.mass > 0, y, xp.inf)
    order = xp.argsort(keys, stable=True)
    order = xp.take(order, xp.argsort(xp.take(y, order), stable=True))
    keys, y = xp.take(keys, order), xp.take(y, order)
    new = xp.astype((keys[1:] != keys[:-1]) | (y[1:] != y[:-1]), order.dtype)
    return xp.take(xp.cumulative_sum(new, include_initial=True), xp.argsort(order))
