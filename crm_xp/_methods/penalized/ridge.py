"""Ridge regression, solved directly in the smaller of the table's two dimensions."""

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import identity_like, rounding_ridge, solve_symmetric

from .folds import Folds, Validation, in_own_fold
from .solver import Solution
from .tall import AnyFolds


def solve_ridge(folds: AnyFolds, l2: Array) -> Solution:
    xp = backend_of(l2).xp
    ridges = xp.unstack(l2) if l2.ndim == 2 else [l2]

    def solve(matrices: Array, right: Array) -> Array:
        systems = (matrices + ridge * identity_like(matrices) for ridge in ridges)
        return xp.stack(
            [NormalEquations(system, right[:, 0, :]).solve() for system in systems], axis=1
        )

    if not isinstance(folds, Folds) or folds.shape[1] <= folds.shape[0]:
        return Solution(solve(folds.gram, folds.target))
    root = xp.sqrt(folds.weights)[:, None, :]
    dual = solve(folds.kernel, root * folds.response)
    return Solution(folds.gradient(folds.center(xp.where(root > 0, dual / root, 0.0))))


def leverages(folds: AnyFolds, validation: Validation, l2: float) -> Array:
    """h = x' inv(X'WX + l2) x / n in the fold without x, whose residual has variance σ² (1 + h)."""
    shares, left_out = validation.shares, validation.left_out
    per_row = ratio_or_zero(validation.totals(shares**2), validation.totals(shares) ** 2)
    if not isinstance(folds, Folds) or folds.shape[1] <= folds.shape[0]:
        return _by_columns(folds, l2, per_row, left_out)
    return in_own_fold((_by_rows(folds, l2) * per_row[:, None])[:, None, :], left_out)[0, :]


def _by_columns(folds: AnyFolds, l2: float, per_row: Array, left_out: Array) -> Array:
    xp, identity = backend_of(folds.y).xp, identity_like(folds.gram)
    inverse = solve_symmetric(folds.gram + l2 * identity, identity) * per_row[:, None, None]

    def distances(rows: slice) -> Array:
        x = folds.block(rows, slice(None)) - folds.means[:, None, :]
        return in_own_fold(xp.vecdot(x @ inverse, x)[:, None, :], left_out[:, rows])[0, :]

    return collect_chunks(distances, folds.y, width=inverse.shape[0] * inverse.shape[1])


def _by_rows(folds: Folds, l2: float) -> Array:
    """By Woodbury's identity. What is left of a row's length is at least its rounding error."""
    xp, inner = backend_of(folds.y).xp, folds.inner_products()
    links, length = xp.sqrt(folds.weights)[:, :, None] * inner, xp.linalg.diagonal(inner)
    solved = solve_symmetric(folds.kernel + l2 * identity_like(inner), links)
    return xp.maximum(length - xp.sum(links * solved, axis=1), rounding_ridge(inner) * length) / l2
