"""Minimising ``sum(w r²) / 2 + l1 |b| + l2 b'b / 2``, for all folds and several penalties."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.columns import spread_columns

from .folds import Folds
from .settings import SETTINGS
from .tall import AnyFolds, Quadratic


@dataclass(frozen=True)
class Solution:
    coef: Array
    columns: Array = None  # outside which the coefficients are 0, if there are such
    n_steps: int = 0
    converged: bool = True


def solve_elastic_net(
    folds: AnyFolds, l1: Array, l2: Array, start: Array, tol: float, max_iter: int
) -> Solution:
    """On a working set of columns, which grows until all others meet the optimality conditions.

    ``l1`` and ``l2`` have shape (penalties, 1), and ``start`` (folds, 1, p).
    """
    backend, p = backend_of(start), start.shape[2]
    xp, n_steps, converged = backend.xp, 0, True
    coef = start + 0 * l1
    if p <= SETTINGS.first_columns:
        every = backend.arange(p)
        coef, n_steps, converged = _descend(folds.on(every), l1, l2, coef, tol, max_iter)
        return Solution(coef, every, n_steps, converged)
    gradient, used = folds.gradient_at(start), xp.any(start != 0, axis=(0, 1))
    for attempt in range(p + 1):
        excess = xp.where(used, 0.0, xp.max(xp.abs(gradient) / l1, axis=(0, 1)))
        if attempt and not bool(xp.any(excess > 1)):
            break
        room = max(SETTINGS.first_columns, int(xp.count_nonzero(used)))
        least = backend.kth_smallest(excess, max(p - room, 0))
        used = used | ((excess >= least) & (excess > 1))
        (columns,) = xp.nonzero(used)
        found, steps, converged = _descend(
            folds.on(columns), l1, l2, xp.take(coef, columns, axis=2), tol, max_iter
        )
        coef, n_steps = spread(found, columns, p), n_steps + steps
        if columns.shape[0] == p:
            break
        gradient = folds.gradient_at(coef, columns)
    return Solution(coef, columns, n_steps, converged)


def spread(coef: Array, columns: Array, p: int) -> Array:
    xp, (folds, penalties, m) = backend_of(coef).xp, coef.shape
    return xp.reshape(
        spread_columns(xp.reshape(coef, (folds * penalties, m)), columns, p), (folds, penalties, p)
    )


def _descend(
    folds: Folds | Quadratic, l1: Array, l2: Array, coef: Array, tol: float, max_iter: int
) -> tuple[Array, int, bool]:
    """Accelerated proximal gradient, which restarts where its momentum points uphill."""
    xp, curvature, target = backend_of(coef).xp, folds.curvature(), folds.target
    if coef.shape[2] == 0:
        return coef, 0, True
    start = np.random.default_rng(0).normal(size=coef.shape[2]) / coef.shape[2] ** 0.5
    start = target + backend_of(coef).asarray(start, coef.dtype)
    step = _safe_step(curvature, start, SETTINGS.power_steps)
    threshold, shrink = step * l1, 1 / (1 + step * l2)
    ahead, age, check = coef, xp.zeros_like(coef[..., :1]), SETTINGS.steps_between_checks
    for n_steps in range(1, max_iter + 1):
        moved = ahead + step * (target - curvature(ahead))
        new = (moved - xp.minimum(xp.maximum(moved, -threshold), threshold)) * shrink
        change = new - coef
        age = xp.where(xp.vecdot(ahead - new, change)[..., None] > 0, 0.0, age + 1)
        ahead, coef = new + age / (age + 3) * change, new
        if n_steps in (check, max_iter):
            gap = _duality_gap(folds, coef, target - curvature(coef), l1, l2)
            if bool(xp.all(gap <= tol * folds.variance)):
                return coef, n_steps, True
            check += min(check, 8 * SETTINGS.steps_between_checks)
            # Power steps can miss the steepest direction. The changes then swing along it.
            step = xp.minimum(step, _safe_step(curvature, change, 1))
            threshold, shrink = step * l1, 1 / (1 + step * l2)
    return coef, max_iter, False


def _safe_step(curvature: Callable[[Array], Array], direction: Array, n_steps: int) -> Array:
    """Under the inverse of the largest curvature that power steps from ``direction`` find."""
    backend = backend_of(direction)

    def size(vectors: Array) -> Array:
        return backend.clip(backend.xp.linalg.vector_norm(vectors, axis=2, keepdims=True), 1e-12)

    for _ in range(n_steps):
        direction = curvature(direction / size(direction))
    return 1 / (SETTINGS.curvature_margin * size(direction))


def _duality_gap(
    folds: Folds | Quadratic, coef: Array, gradient: Array, l1: Array, l2: Array
) -> Array:
    """A bound on how far the loss is above its minimum."""
    backend, gradient = backend_of(coef), gradient - l2 * coef
    xp = backend.xp
    feasible = l1[..., 0] / xp.maximum(xp.max(xp.abs(gradient), axis=2), l1[..., 0])
    squares = folds.variance - xp.vecdot(coef, folds.target + gradient)
    slack = l1[..., 0] * xp.sum(xp.abs(coef), axis=2) - feasible * xp.vecdot(coef, gradient)
    return (1 - feasible) ** 2 * squares / 2 + slack
