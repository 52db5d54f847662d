"""The second stage: least squares on the columns of a point on the path, chosen by extended BIC.

A lasso that is tuned for prediction keeps many false columns, to make up for its shrinkage.
"""

from math import log

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.groups import GroupSums
from crm_xp._core.linalg.products import ratio_or_zero, weighted_sum
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._core.linalg.sums import NormalEquations

from .folds import Candidate, Folds, Validation
from .settings import SETTINGS
from .solver import spread


class Refits:
    """Each fold keeps its best refit so far, so that the choice itself is cross-validated."""

    def __init__(self, folds: Folds, n_rows: Array, only: float | None) -> None:
        """``n_rows`` is each fold's total weight, and ``only`` a penalty that is given."""
        xp, n = backend_of(n_rows).xp, folds.X.shape[0]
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
        refitted, squares = _least_squares(self.folds.on(columns), xp.take(chosen, columns, axis=2))
        criterion = self._criterion(squares, xp.astype(sizes, coef.dtype))
        criterion = xp.where(eligible, criterion, xp.inf)
        best, lowest = xp.argmin(criterion, axis=1), xp.min(criterion, axis=1)
        better = lowest < self.criterion
        refitted = spread(refitted, columns, coef.shape[2])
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
            xp.log(f) + SETTINGS.cost_of_search * log(self.folds.X.shape[1])
        )

    def candidate(self, validation: Validation) -> Candidate:
        held_out, loss = validation.of(self.folds.residuals(self.coef[:, None, :]))
        return Candidate(
            self.only or float(self.alpha[-1]), self.coef, held_out[0, :], float(loss[0])
        )


def independent_rows(n_rows: Array, folds: Folds, residuals: Array, groups: Array) -> Array:
    """What ``n_rows`` in ``groups`` are worth to the criterion.

    A false column's gain grows with the variance of its product with the residuals. That is larger
    than for independent rows only as far as a group shares both its columns and its residuals.
    """
    if groups is None:
        return n_rows
    backend, pulls = backend_of(residuals), folds.weights[-1, :] * residuals
    xp, (_, products) = backend.xp, GroupSums.of(groups, pulls, (folds.X, pulls)).parts
    excess = ratio_or_zero(xp.sum(products**2), xp.sum(weighted_sum(folds.X**2, pulls**2)))
    return n_rows / backend.clip(excess, low=1.0)


def _least_squares(folds: Folds, chosen: Array) -> tuple[Array, Array]:
    """The coefficients of the ``chosen`` columns, and the mean squared residuals."""
    xp = backend_of(chosen).xp
    coef = mask = xp.astype(chosen, folds.y.dtype)
    if chosen.shape[2]:
        lists = CellLists.of(xp.reshape(chosen, (-1, chosen.shape[2])))
        coef = _solve_listed(folds, lists, mask)
    squares = xp.sum(folds.residuals(coef) ** 2 * folds.weights[:, None, :], axis=2)
    return coef, squares + 100 * float(xp.finfo(squares.dtype).eps) * folds.variance + 1e-30


def _solve_listed(folds: Folds, lists: CellLists, like: Array) -> Array:
    backend, (n_folds, penalties, m) = backend_of(like), like.shape
    xp = backend.xp
    # Each fold has its own matrix, and they are stacked one above another.
    offsets = (backend.arange(n_folds * penalties) // penalties * m)[:, None]
    blocks = lists.blocks(xp.reshape(folds.gram, (-1, m)), offsets)
    target = lists.pick(xp.reshape(folds.target + 0 * like, (-1, m)))
    solved = NormalEquations(blocks, target).solve()
    return xp.reshape(lists.place(solved, xp.reshape(0 * like, (-1, m))), like.shape)
