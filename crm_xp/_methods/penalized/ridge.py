"""Ridge regression, solved directly in the smaller of the table's two dimensions."""

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import identity_like, rounding_ridge, solve_symmetric

from .folds import Folds
from .solver import Solution


def solve_ridge(folds: Folds, l2: Array) -> Solution:
    xp, (n, p) = backend_of(l2).xp, folds.X.shape

    def solve(matrices: Array, right: Array) -> Array:
        systems = (matrices + ridge * identity_like(matrices) for ridge in xp.unstack(l2))
        return xp.stack(
            [NormalEquations(system, right[:, 0, :]).solve() for system in systems], axis=1
        )

    if p <= n:
        coef = solve(folds.gram, folds.target)
    else:
        root = xp.sqrt(folds.weights)[:, None, :]
        dual = solve(folds.kernel, root * folds.response)
        coef = folds.gradient(folds.center(xp.where(root > 0, dual / root, 0.0)))
    return Solution(coef, folds.residuals(coef))


def leverages(folds: Folds, l2: float) -> Array:
    """h = x' inv(X'WX + l2) x / n, by fold and row. A held-out residual has variance σ² (1 + h)."""
    xp, (n, p) = backend_of(folds.y).xp, folds.X.shape
    distances = _by_columns(folds, l2) if p <= n else _by_rows(folds, l2)
    return distances * xp.sum(folds.weights**2, axis=1, keepdims=True)


def _by_columns(folds: Folds, l2: float) -> Array:
    xp, identity = backend_of(folds.y).xp, identity_like(folds.gram)
    inverse = solve_symmetric(folds.gram + l2 * identity, identity)

    def distances(rows: slice) -> Array:
        x = folds.X[rows, :] - folds.means[:, None, :]
        return xp.vecdot(x @ inverse, x).T

    return collect_chunks(distances, folds.X, width=inverse.shape[0] * inverse.shape[1]).T


def _by_rows(folds: Folds, l2: float) -> Array:
    """By Woodbury's identity. What is left of a row's length is at least its rounding error."""
    xp, inner = backend_of(folds.y).xp, folds.inner_products()
    links, length = xp.sqrt(folds.weights)[:, :, None] * inner, xp.linalg.diagonal(inner)
    solved = solve_symmetric(folds.kernel + l2 * identity_like(inner), links)
    return xp.maximum(length - xp.sum(links * solved, axis=1), rounding_ridge(inner) * length) / l2
