"""Down the path of penalties, for as long as cross-validation gains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from crm_xp._core.backends import Array, backend_of

from .folds import Candidate, Validation
from .refit import Refits
from .ridge import solve_ridge
from .settings import SETTINGS
from .solver import Solution, solve_elastic_net
from .tall import AnyFolds


@dataclass(frozen=True)
class Penalty:
    """With l1 = alpha * l1_share and l2 = alpha * l2_share, in standardised units."""

    l1_share: float
    l2_share: float
    alpha: float | None  # None to seek it
    tol: float
    max_iter: int

    @classmethod
    def of(
        cls, l1_ratio: float, alpha: float | None, y_unit: float, tol: float, max_iter: int
    ) -> "Penalty":
        """A given alpha is in the units of y. One that is sought must not depend on them."""
        return cls(
            l1_ratio if alpha is None else l1_ratio / y_unit, 1 - l1_ratio, alpha, tol, max_iter
        )

    def in_units_of_y(self, y_unit: float) -> tuple[float, float]:
        """The factor on alpha, and the l1_ratio, that give the same fit to the user's y."""
        factor = self.l1_share * y_unit + self.l2_share
        return 1.0 if self.alpha else factor, self.l1_share * y_unit / factor

    def grid(self, folds: AnyFolds, ratio: float) -> np.ndarray:
        xp = backend_of(folds.y).xp
        # No direction has a variance over p, so a ridge of 10 p shrinks every slope to nearly 0.
        top = 10.0 * folds.shape[1] / self.l2_share if self.l2_share else inf
        if self.l1_share:
            largest = max(float(xp.max(xp.abs(folds.target[-1, ...]))), 1e-12)
            top = min(top, largest / self.l1_share)
            bottom = SETTINGS.depth / (self.l1_share / largest + self.l2_share)
            depth = bottom / top
        else:
            depth, ratio = SETTINGS.ridge_depth, ratio**2
        if self.alpha is None:
            return top * ratio ** np.arange(np.ceil(np.log(depth) / np.log(ratio)))
        above = top * ratio ** np.arange(
            np.ceil(np.log(max(self.alpha / top, depth)) / np.log(ratio))
        )
        return np.r_[above if self.l1_share else [], self.alpha]

    def solve(self, folds: AnyFolds, alphas: Array, start: Array) -> Solution:
        """``alphas`` has shape (penalties, 1), or (folds, 1, 1)."""
        l1, l2 = alphas * self.l1_share, alphas * self.l2_share
        if not self.l1_share:
            return solve_ridge(folds, l2)
        return solve_elastic_net(folds, l1, l2, start, self.tol, self.max_iter)

    def blocks(self, folds: AnyFolds, ratio: float) -> Iterator[tuple[np.ndarray, Solution]]:
        backend, grid = backend_of(folds.y), self.grid(folds, ratio)
        start = backend.xp.zeros_like(folds.target)
        for alphas in np.array_split(
            grid, -(-len(grid) // round(np.log(SETTINGS.block_ratio) / np.log(ratio)))
        ):
            solution = self.solve(folds, backend.asarray(alphas[:, None], folds.y.dtype), start)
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
    too_short: bool  # whether the loss was still falling at the last penalty


def follow_path(
    folds: AnyFolds,
    penalty: Penalty,
    validation: Validation,
    ratio: float,
    refits: Refits | None = None,
) -> Path:
    backend, found, best, n_steps = backend_of(folds.y), [], None, 0
    gained_at, too_short = 0.0, False
    for alphas, solution in penalty.blocks(folds, ratio):
        losses = folds.losses(solution.coef, validation, solution.columns)
        losses, n_steps = backend.to_numpy(losses), n_steps + solution.n_steps
        found.append((alphas, backend.xp.asarray(solution.coef[-1, ...], copy=True), losses))
        if refits:
            refits.consider(alphas, solution.coef)
        k = int(np.argmin(losses)) if penalty.alpha is None else len(alphas) - 1
        gained = best is None or penalty.alpha is not None or losses[k] < SETTINGS.gain * best.loss
        if gained or (best and losses[k] < best.loss):
            coef = solution.coef[:, k, :]
            best = Candidate(float(alphas[k]), coef, float(losses[k]), solution.converged)
        # While the ridge exceeds the columns' variance of 1, no gain is to be expected yet.
        gained_at = alphas[k] if gained or alphas[k] * penalty.l2_share > 1 else gained_at
        if best and (
            losses[-1] > SETTINGS.rise * best.loss or alphas[-1] < SETTINGS.patience * gained_at
        ):
            break
    else:
        falling = len(losses) > 1 and losses[-1] < SETTINGS.gain * losses[-2]
        too_short = (
            falling and penalty.alpha is None and losses[-1] > SETTINGS.unexplained * found[0][2][0]
        )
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
        too_short and best.alpha == alphas[-1][-1],
    )
