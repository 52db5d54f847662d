"""Cross-validation: the folds, their weighted least squares problems and the held-out loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.columns import take_columns
from crm_xp._core.linalg.groups import GroupSums
from crm_xp._core.linalg.products import cross_product, fitted_values, ratio_or_zero, weighted_sum
from crm_xp._data.standardizing.rows import StandardizedRows

from .settings import SETTINGS

_CONSTANT = 1e-5  # spreads, under which a column's variation is rounding


@dataclass(frozen=True)
class Folds:
    """Coefficients have shape (folds, penalties, columns), and residuals (folds, penalties, n).

    A method that also takes ``columns`` may skip the others, whose coefficients are 0.
    """

    X: Array  # (n, p), near 0
    y: Array  # (n,), or (folds, 1, n)
    weights: Array  # (folds, n), each row summing to 1
    centered: bool  # whether each problem has an intercept

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1]

    def block(self, rows: slice, columns: slice) -> Array:
        return self.X[rows, columns]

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

    def residuals(self, coef: Array, columns: Array = None) -> Array:
        if columns is not None:
            return self.on(columns).residuals(take_columns(coef, columns))
        return self.center(self.y - self.fitted(coef))

    def gradient_at(self, coef: Array, columns: Array = None) -> Array:
        return self.gradient(self.residuals(coef, columns))

    def squares(self, coef: Array, columns: Array = None) -> Array:
        """r'Wr, of shape (folds, penalties)."""
        squares = self.residuals(coef, columns) ** 2
        return backend_of(coef).xp.sum(squares * self.weights[:, None, :], axis=2)

    def held_out(self, coef: Array, validation: "Validation") -> Array:
        """Each row's residual in the fold that left it out, for ``coef`` of shape (folds, p)."""
        return in_own_fold(self.residuals(coef[:, None, :]), validation.left_out)[0, :]

    def losses(self, coef: Array, validation: "Validation", columns: Array = None) -> Array:
        """For each penalty, the mean size of the held-out residuals, to the validation's power."""
        held_out = in_own_fold(self.residuals(coef, columns), validation.left_out)
        return validation.loss(held_out, slice(None)) ** (1 / validation.power)

    def gradient(self, residuals: Array) -> Array:
        """X'Wr."""
        xp, (folds, penalties, n) = backend_of(residuals).xp, residuals.shape
        pulls = xp.reshape(residuals * self.weights[:, None, :], (-1, n))
        return xp.reshape(weighted_sum(self.X, pulls), (folds, penalties, self.X.shape[1]))

    @cached_property
    def response(self) -> Array:
        shape = (self.weights.shape[0], 1, self.weights.shape[1])
        return self.center(backend_of(self.y).xp.broadcast_to(self.y, shape))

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
    loss: float
    converged: bool = True


@dataclass(frozen=True)
class Validation:
    left_out: Array  # (folds, n), a mask. The last fold is the whole data.
    members: Sequence[Array]  # the rows that each fold but the last leaves out
    weights: Array  # (n,) for fitting
    counts: Array  # (n,) for choosing among fits, without the sample weights
    power: int  # of the residuals: 1 until the weights have seen them

    @property
    def shares(self) -> Array:
        """The weights of the whole data, which sum to 1."""
        return ratio_or_zero(self.weights, backend_of(self.weights).xp.sum(self.weights))

    @property
    def training(self) -> Array:
        xp = backend_of(self.weights).xp
        weights = xp.where(self.left_out, 0.0, self.weights)
        return ratio_or_zero(weights, xp.sum(weights, axis=1, keepdims=True))

    def totals(self, values: Array) -> Array:
        """The sum of the rows' ``values`` that each fold is fitted on."""
        xp = backend_of(values).xp
        return xp.stack([xp.sum(xp.where(out, 0.0, values)) for out in xp.unstack(self.left_out)])

    @cached_property
    def _count(self) -> Array:
        return backend_of(self.counts).xp.sum(self.counts)

    def loss(self, held_out: Array, rows: slice) -> Array:
        """For each penalty, these rows' part in the mean of the residuals' sizes to the power."""
        xp, counts = backend_of(held_out).xp, self.counts[rows]
        sizes = xp.where(counts > 0, xp.abs(held_out), 0.0) ** self.power
        return xp.sum(sizes * counts, axis=1) / self._count


def in_own_fold(values: Array, left_out: Array) -> Array:
    """Of ``values`` of shape (folds, penalties, n), those of the fold that left each row out."""
    xp = backend_of(values).xp
    return xp.sum(xp.where(left_out[:, None, :], values, 0.0), axis=0)


def usable_sd(variance: Array) -> Array:
    """Infinite for a constant column, which dividing by it then removes."""
    xp = backend_of(variance).xp
    return xp.where(variance > _CONSTANT**2, xp.sqrt(variance), xp.inf)


def deal_folds(rows: StandardizedRows, rng: np.random.Generator) -> Array:
    """Rows, or whole groups, are dealt out in the order of y, so that each fold spans it."""
    if rows.groups is not None and rows.groups.ndim == 2:
        raise InputError(
            "A penalised fit keeps each group in one fold, which it cannot do for two kinds at "
            "once. Pass one column as groups: the kind of which new rows will bring new ones."
        )
    backend = backend_of(rows.design)
    fold = (_rank_rows(rows, rng) if rows.groups is None else _rank_groups(rows)) % SETTINGS.n_folds
    return fold == backend.arange(SETTINGS.n_folds + 1)[:, None]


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
