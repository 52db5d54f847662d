"""The folds of a tall table, from cross-products that take one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of, collect_chunks, sum_chunks
from crm_xp._core.linalg.columns import take_columns
from crm_xp._core.linalg.products import cross_product, fitted_values, ratio_or_zero, weighted_sum

from .folds import Folds, Validation, in_own_fold, usable_sd
from .settings import SETTINGS


@dataclass(frozen=True)
class Quadratic:
    """All that the solver needs of some columns, named as in `Folds`."""

    gram: Array
    target: Array
    variance: Array

    def curvature(self) -> Callable[[Array], Array]:
        return lambda coef: coef @ self.gram


def is_tall(n: int, p: int) -> bool:
    return n >= SETTINGS.tall * p


class TallFolds:
    """As `Folds`, with no copy of the table and no array by fold and row.

    The cross-products are of 1, the centred columns, and the residuals of the slopes ``near``. With
    y in their place, a close fit's sum of squares would cancel to rounding error in float32.
    """

    def __init__(
        self, design: Array, y: Array, validation: Validation, centered: bool, near: Array
    ) -> None:
        xp, weights = backend_of(y).xp, validation.shares
        self.design, self.y, self.near = design, y, near
        self.shape = (design.shape[0], design.shape[1] - 1)
        self.origin = weighted_sum(design, weights)[1:] * float(centered)
        left = y - fitted_values(design[:, 1:], near)
        level = xp.sum(weights * left) * float(centered)
        self.level, left = level + xp.sum(self.origin * near), left - level
        parts = self._by_fold(left, weights, validation)
        self.validating = parts
        if validation.power == 2 and validation.counts is not validation.weights:
            self.validating = self._by_fold(left, validation.counts, validation)
        moments = _of_other_folds(parts)
        self.centers = moments[:, :1, 1:] * float(centered)
        self.scatter = moments[:, 1:, 1:] - self.centers.mT * self.centers
        self.sd = usable_sd(xp.linalg.diagonal(moments[-1, 1:-1, 1:-1]))
        self.means = self.centers[:, 0, :-1] / self.sd
        self.gram = self.scatter[:, :-1, :-1] / self.sd / self.sd[:, None]
        none = xp.zeros_like(self.means[:, None, :])
        self.target = (self._combination(none) @ self.scatter)[..., :-1] / self.sd
        self.variance = self.squares(none)

    def _by_fold(self, left: Array, weights: Array, validation: Validation) -> Array:
        """The cross-products of the rows that each fold leaves out."""
        backend, d = backend_of(left), self.shape[1] + 2
        xp = backend.xp
        origin = xp.concat([xp.zeros_like(left[:1]), self.origin, xp.zeros_like(left[:1])])

        def of_rows(rows: Array) -> Array:
            def chunk(some: slice) -> Array:
                X, r, w = (backend.take_rows(a, rows[some]) for a in (self.design, left, weights))
                return cross_product(xp.concat([X, r[:, None]], axis=1), w, origin)

            return sum_chunks(chunk, left, length=rows.shape[0], width=d)

        return xp.stack([of_rows(rows) for rows in validation.members])

    def _combination(self, coef: Array) -> Array:
        """The residuals of ``coef``, as factors on the columns and the residuals of ``near``."""
        xp = backend_of(coef).xp
        return xp.concat([self.near - coef / self.sd, xp.ones_like(coef[..., :1])], axis=2)

    def block(self, rows: slice, columns: slice) -> Array:
        return (self.design[:, 1:][rows, columns] - self.origin[columns]) / self.sd[columns]

    def on(self, columns: Array) -> Quadratic:
        gram = take_columns(take_columns(self.gram, columns).mT, columns).mT
        return Quadratic(gram, take_columns(self.target, columns), self.variance)

    def gradient_at(self, coef: Array, columns: Array = None) -> Array:
        return self.target - coef @ self.gram

    def squares(self, coef: Array, columns: Array = None) -> Array:
        backend, factors = backend_of(coef), self._combination(coef)
        return backend.clip(backend.xp.vecdot(factors @ self.scatter, factors), low=0.0)

    def _residuals(self, coef: Array, validation: Validation) -> Callable[[slice], Array]:
        """Some rows' held-out residuals, of shape (penalties, rows)."""
        backend, slopes = backend_of(coef), coef / self.sd
        xp, shape = backend.xp, coef.shape[:2]
        level = self.level + xp.vecdot(self.centers, self._combination(coef))
        level = level - xp.vecdot(slopes, self.origin)
        flat = xp.reshape(xp.concat([level[..., None], slopes], axis=2), (shape[0] * shape[1], -1))

        def residuals(rows: slice) -> Array:
            fitted = backend.product(flat, self.design[rows, :].T)
            fitted = xp.reshape(fitted, (*shape, fitted.shape[1]))
            return self.y[rows] - in_own_fold(fitted, validation.left_out[:, rows])

        return residuals

    def held_out(self, coef: Array, validation: Validation) -> Array:
        residuals = self._residuals(coef[:, None, :], validation)
        return collect_chunks(lambda rows: residuals(rows)[0, :], self.y, width=coef.shape[0])

    def losses(self, coef: Array, validation: Validation, columns: Array = None) -> Array:
        backend = backend_of(coef)
        xp = backend.xp
        if validation.power == 1:  # Absolute residuals have no cross-products.
            residuals, width = self._residuals(coef, validation), coef.shape[0] * coef.shape[1]
            return sum_chunks(lambda i: validation.loss(residuals(i), i), self.y, width=width)
        factors = self._combination(coef)
        level = xp.vecdot(self.centers, factors)[..., None]
        factors = xp.concat([-level, factors], axis=2)[:-1, ...]
        squares = xp.sum(xp.vecdot(factors @ self.validating, factors), axis=0)
        return xp.sqrt(backend.clip(squares, low=0.0) / xp.sum(self.validating[:, 0, 0]))


AnyFolds = Folds | TallFolds


def _of_other_folds(parts: Array) -> Array:
    """Each fold's means of products, and the whole's. Subtracting a fold instead could cancel."""
    backend, (k, d, _) = backend_of(parts), parts.shape
    xp = backend.xp
    others = xp.astype(backend.arange(k + 1)[:, None] != backend.arange(k), parts.dtype)
    sums = xp.reshape(others @ xp.reshape(parts, (k, d * d)), (k + 1, d, d))
    return ratio_or_zero(sums, sums[:, :1, :1])
