"""Down the path of penalties, for as long as cross-validation gains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of

from .folds import Candidate, Folds, Validation
from .refit import Refits
from .ridge import solve_ridge
from .settings import SETTINGS
from .solver import Solution, solve_elastic_net


@dataclass(frozen=True)
class Penalty:
    """With l1 = alpha * l1_share and l2 = alpha * l2_share, in standardised units."""

    l1_share: float
    l2_share: float
    alpha: float | None  # None to seek it
    tol: float
    max_iter: int

    def grid(self, folds: Folds, ratio: float) -> np.ndarray:
        xp = backend_of(folds.y).xp
        if self.l1_share:
            top, depth = (
                float(xp.max(xp.abs(folds.target[-1, ...]))) / self.l1_share,
                SETTINGS.depth,
            )
        else:  # No direction has a variance over p.
            top, depth, ratio = 10.0 * folds.X.shape[1], SETTINGS.ridge_depth, ratio**2
        top = max(top, 1e-12)
        if self.alpha is None:
            return top * ratio ** np.arange(np.ceil(np.log(depth) / np.log(ratio)))
        above = top * ratio ** np.arange(
            np.ceil(np.log(max(self.alpha / top, depth)) / np.log(ratio))
        )
        return np.r_[above if self.l1_share else [], self.alpha]

    def blocks(self, folds: Folds, ratio: float) -> Iterator[tuple[np.ndarray, Solution]]:
        backend, grid = backend_of(folds.y), self.grid(folds, ratio)
        start = backend.xp.zeros_like(folds.target)
        for alphas in np.array_split(
            grid, -(-len(grid) // round(np.log(SETTINGS.block_ratio) / np.log(ratio)))
        ):
            column = backend.asarray(alphas[:, None], folds.y.dtype)
            l1, l2 = column * self.l1_share, column * self.l2_share
            if self.l1_share:
                solution = solve_elastic_net(folds, l1, l2, start, self.tol, self.max_iter)
            else:
                solution = solve_ridge(folds, l2)
            yield alphas, solution
            start = solution.coef[:, -1:, :]


@dataclass(frozen=True)
class Path:
    alphas: np.ndarray
    coef: Array  # (penalties, p), of the whole data
    losses: np.ndarray
    best: Candidate
    sparse: Candidate | None
    n_steps: int


def follow_path(
    folds: Folds,
    penalty: Penalty,
    validation: Validation,
    ratio: float,
    refits: Refits | None = None,
) -> Path:
    backend, found, best, n_steps = backend_of(folds.y), [], None, 0
    gained_at = 0.0
    for alphas, solution in penalty.blocks(folds, ratio):
        held_out, losses = validation.of(solution.residuals)
        losses, n_steps = backend.to_numpy(losses), n_steps + solution.n_steps
        found.append((alphas, backend.xp.asarray(solution.coef[-1, ...], copy=True), losses))
        if refits:
            refits.consider(alphas, solution.coef)
        k = int(np.argmin(losses)) if penalty.alpha is None else len(alphas) - 1
        gained = best is None or penalty.alpha is not None or losses[k] < SETTINGS.gain * best.loss
        if gained or (best and losses[k] < best.loss):
            coef = solution.coef[:, k, :]
            best = Candidate(
                float(alphas[k]), coef, held_out[k, :], float(losses[k]), solution.converged
            )
        gained_at = alphas[k] if gained else gained_at
        if best and (
            losses[-1] > SETTINGS.rise * best.loss or alphas[-1] < SETTINGS.patience * gained_at
        ):
            break
    assert best is not None
    alphas, coef, losses = zip(*found, strict=True)
    sparse = replace(refits.candidate(validation), converged=best.converged) if refits else None
    return Path(
        np.concatenate(alphas),
        backend.xp.concat(coef),
        np.concatenate(losses),
        best,
        sparse,
        n_steps,
    )
