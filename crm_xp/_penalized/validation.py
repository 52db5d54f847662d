"""Robust cross-validation: the folds, the held-out residuals and their loss."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of, collect_chunks
from .._linalg.rowwise import ratio_or_zero
from .._problem.rows import StandardizedRows

N_FOLDS = 5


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
    weights: Array  # (n,)
    power: int  # of the residuals: 1 until the weights have seen them

    @property
    def training(self) -> Array:
        weights = self.weights * (1 - self.left_out)
        return ratio_or_zero(weights, backend_of(weights).xp.sum(weights, axis=1, keepdims=True))

    def of(self, residuals: Array) -> tuple[Array, Array]:
        """For each penalty, the held-out residuals, and their mean size to the power."""
        xp = backend_of(residuals).xp
        held_out = xp.sum(residuals * self.left_out[:, None, :], axis=0)
        sizes = xp.where(self.weights > 0, xp.abs(held_out), 0.0) ** self.power
        return held_out, (xp.sum(sizes * self.weights, axis=1) / xp.sum(self.weights)) ** (
            1 / self.power
        )


def deal_folds(rows: StandardizedRows, rng: np.random.Generator) -> Array:
    """Rows are dealt out in the order of y, so that each fold spans it.

    Copies of a row, as from weights or a bootstrap, stay together, or each would vouch
    for the others.
    """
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
    fold = xp.take(xp.cumulative_sum(new, include_initial=True), xp.argsort(order)) % N_FOLDS
    return xp.astype(fold == backend.arange(N_FOLDS + 1)[:, None], y.dtype)
