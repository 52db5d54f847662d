"""The second stage: least squares on the columns of a point on the path, chosen by extended BIC.

A lasso that is tuned for prediction keeps many false columns, to make up for its shrinkage.
"""

from math import log

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.linalg.groups import sum_within
from crm_xp._core.linalg.products import ratio_or_zero, weighted_sum
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import identity_like

from .folds import Candidate, Folds, Validation
from .settings import SETTINGS
from .solver import spread
from .tall import AnyFolds, Quadratic


class Refits:
    """Each fold keeps its best refit so far, so that the choice itself is cross-validated."""

    def __init__(self, folds: AnyFolds, n_rows: Array, only: float | None) -> None:
        """``n_rows`` is each fold's total weight, and ``only`` a penalty that is given."""
        xp, n = backend_of(n_rows).xp, folds.shape[0]
        self.folds, self.n_rows, self.only = folds, n_rows[:, None], only
        self.most = n if only else min(SETTINGS.most_columns, int(float(n_rows[-1]) / 3))
        self.coef, self.criterion = 0 * folds.target[:, 0, :], xp.full_like(n_rows, xp.inf)
        self.alpha = 0 * n_rows

    def consider(self, alphas: np.ndarray, coef: Array) -> None:
        backend = backend_of(coef)
        xp, sizes = backend.xp, backend.xp.count_nonzero(coef, axis=2)
        eligible = sizes <= self.most
        if self.only:
            eligible = backend.asarray(alphas == self.only) & (eligible | True)
        chosen = (coef != 0) & eligible[..., None]
        (columns,) = xp.nonzero(xp.any(chosen, axis=(0, 1)))
        refitted, squares = _least_squares(self.folds, chosen, columns)
        criterion = self._criterion(squares, xp.astype(sizes, coef.dtype))
        criterion = xp.where(eligible, criterion, xp.inf)
        best, lowest = xp.argmin(criterion, axis=1), xp.min(criterion, axis=1)
        better = lowest < self.criterion
        refitted = xp.take_along_axis(
            refitted, xp.broadcast_to(best[:, None, None], self.coef[:, None, :].shape), axis=1
        )[:, 0, :]
        self.coef = xp.where(better[:, None], refitted, self.coef)
        self.alpha = xp.where(
            better, xp.take(backend.asarray(alphas, coef.dtype), best), self.alpha
        )
        self.criterion = xp.minimum(lowest, self.criterion)

    def _criterion(self, squares: Array, k: Array) -> Array:
        """With log F for log n (Hansen and Yu's gMDL), so that strong effects raise the bar."""
        backend, n = backend_of(k), self.n_rows
        xp, noise = backend.xp, squares * n / backend.clip(n - k, low=1.0)
        f = backend.clip(ratio_or_zero(n * (self.folds.variance - squares), k * noise), low=1.0)
        return n * xp.log(noise) + k * (
            xp.log(f) + SETTINGS.cost_of_search * log(self.folds.shape[1])
        )

    def candidate(self, validation: Validation) -> Candidate:
        loss = self.folds.losses(self.coef[:, None, :], validation)
        return Candidate(self.only or float(self.alpha[-1]), self.coef, float(loss[0]))


def independent_rows(n_rows: Array, folds: AnyFolds, pulls: Array, groups: Array) -> Array:
    """What ``n_rows`` in ``groups`` are worth to the criterion. ``pulls`` are weighted residuals.

    A false column's gain grows with the variance of its product with the residuals. That is larger
    than for independent rows only as far as a group shares both its columns and its residuals.
    """
    if groups is None:
        return n_rows
    backend, (n, p) = backend_of(pulls), folds.shape
    xp, (codes, index) = backend.xp, backend.xp.unique_inverse(groups)

    def variances(columns: slice) -> Array:
        X = folds.block(slice(None), columns)
        grouped = xp.sum(sum_within(index, codes.shape[0], X, pulls) ** 2)
        return xp.stack([grouped, xp.sum(weighted_sum(X**2, pulls**2))])

    grouped, independent = xp.unstack(sum_chunks(variances, pulls, length=p, width=n))
    return n_rows / backend.clip(ratio_or_zero(grouped, independent), low=1.0)


def _least_squares(folds: AnyFolds, chosen: Array, columns: Array) -> tuple[Array, Array]:
    """The coefficients of the ``chosen`` among ``columns``, and the mean squared residuals."""
    xp, p = backend_of(chosen).xp, chosen.shape[2]
    chosen = xp.take(chosen, columns, axis=2)
    coef = mask = xp.astype(chosen, folds.y.dtype)
    if chosen.shape[2]:
        lists = CellLists.of(xp.reshape(chosen, (-1, chosen.shape[2])))
        coef = _solve_listed(folds.on(columns), lists, mask)
    coef = spread(coef, columns, p)
    squares = folds.squares(coef, columns)
    return coef, squares + 100 * float(xp.finfo(squares.dtype).eps) * folds.variance + 1e-30


def _solve_listed(folds: Folds | Quadratic, lists: CellLists, like: Array) -> Array:
    backend, (n_folds, penalties, m) = backend_of(like), like.shape
    xp = backend.xp
    # Each fold has its own matrix, and they are stacked one above another.
    offsets = (backend.arange(n_folds * penalties) // penalties * m)[:, None]
    blocks = lists.blocks(xp.reshape(folds.gram, (-1, m)), offsets)
    target = lists.pick(xp.reshape(folds.target + 0 * like, (-1, m)))
    solved = NormalEquations(blocks + SETTINGS.refit_ridge * identity_like(blocks), target).solve()
    return xp.reshape(lists.place(solved, xp.reshape(0 * like, (-1, m))), like.shape)
