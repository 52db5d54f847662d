"""Down the path of penalties, for as long as cross-validation gains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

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


class _Block(NamedTuple):
    """Successive penalties that were solved together."""

    alphas: np.ndarray
    coef: Array  # (penalties, p), of the whole data
    losses: np.ndarray  # cross-validated
    n_steps: int


def follow_path(
    folds: AnyFolds,
    penalty: Penalty,
    validation: Validation,
    ratio: float,
    refits: Refits | None = None,
) -> Path:
    """Lowers the penalty in steps of ``ratio``, until the cross-validated loss stops falling.

    The ``refits`` are shown every solution on the way, and give the path's sparse candidate.
    """
    backend, blocks, minimum = backend_of(folds.y), [], _Minimum(penalty)
    stopped_early = False
    for alphas, solution in penalty.blocks(folds, ratio):
        losses = backend.to_numpy(folds.losses(solution.coef, validation, solution.columns))
        # The last fold is the whole data. A copy lets the other folds' coefficients be freed.
        coef = backend.xp.asarray(solution.coef[-1, ...], copy=True)
        blocks.append(_Block(alphas, coef, losses, solution.n_steps))
        if refits:
            refits.consider(alphas, solution.coef)
        minimum.update(alphas, losses, solution)
        if stopped_early := minimum.is_passed(alphas[-1], losses[-1]):
            break
    best, ran_out = minimum.best, penalty.alpha is None and not stopped_early
    return Path(
        alphas=np.concatenate([block.alphas for block in blocks]),
        coef=backend.xp.concat([block.coef for block in blocks]),
        losses=np.concatenate([block.losses for block in blocks]),
        best=best,
        sparse=replace(refits.candidate(validation), converged=best.converged) if refits else None,
        n_steps=sum(block.n_steps for block in blocks),
        too_short=ran_out and _is_still_falling(blocks, best),
    )


class _Minimum:
    """The lowest cross-validated loss so far, and the rule for stopping beyond it."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self._best: Candidate | None = None
        self.last_gain = 0.0  # the alpha at which the loss last fell by more than a trifle

    @property
    def best(self) -> Candidate:
        assert self._best is not None, "A path has at least one penalty."
        return self._best

    def update(self, alphas: np.ndarray, losses: np.ndarray, solution: Solution) -> None:
        # A given alpha ends the grid, so the latest penalty is then taken, whatever its loss.
        given = self.penalty.alpha is not None
        k = len(alphas) - 1 if given else int(np.argmin(losses))
        gained = given or self._best is None or losses[k] < SETTINGS.gain * self.best.loss
        if gained or losses[k] < self.best.loss:
            coef = solution.coef[:, k, :]
            self._best = Candidate(float(alphas[k]), coef, float(losses[k]), solution.converged)
        # While the ridge exceeds the columns' variance of 1, no gain is to be expected yet.
        if gained or alphas[k] * self.penalty.l2_share > 1:
            self.last_gain = alphas[k]

    def is_passed(self, alpha: float, loss: float) -> bool:
        """Whether the loss has risen clearly above the minimum, or has long been flat."""
        risen = loss > SETTINGS.rise * self.best.loss
        return risen or alpha < SETTINGS.patience * self.last_gain


def _is_still_falling(blocks: list[_Block], best: Candidate) -> bool:
    """Whether the last penalty won, was still gaining, and left part of y unexplained."""
    last, null_loss = blocks[-1], blocks[0].losses[0]  # The first penalty leaves no slopes.
    gaining = len(last.losses) > 1 and last.losses[-1] < SETTINGS.gain * last.losses[-2]
    unexplained = last.losses[-1] > SETTINGS.unexplained * null_loss
    return best.alpha == last.alphas[-1] and gaining and unexplained
