"""The elastic net for a `Family`: Fisher scoring in all folds at once, down the penalties."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.linalg.products import ratio_or_zero, weighted_sum
from crm_xp._data.standardizing.problem import Problem
from crm_xp._methods.conditional.generalized import MeanFit, MeanState
from crm_xp._methods.conditional.regression import FilledRows, regress

from .folds import Candidate, Folds, in_own_fold, usable_sd
from .path import Path, Penalty
from .settings import SETTINGS


@dataclass(frozen=True)
class _Point:
    """The fits of all folds at one penalty. The last fold is the whole data."""

    coef: Array  # (folds, 1, p), on the columns over their standard deviations
    eta: Array  # (folds, n), without the offset
    n_steps: int = 0
    converged: bool = True


class FamilyPath:
    """It minimises the mean deviance over 2, plus the penalty."""

    def __init__(
        self, problem: Problem, filled: FilledRows, left_out: Array, penalty: Penalty
    ) -> None:
        xp, rows, self.centered = backend_of(left_out).xp, problem.rows, bool(problem.estimated[0])
        self.filled, self.left_out, self.penalty = filled, left_out, penalty
        mass = rows.weighted(xp.astype(~rows.lost, rows.design.dtype))
        shares = xp.where(left_out, 0.0, mass)
        self.shares = ratio_or_zero(shares, xp.sum(shares, axis=1, keepdims=True))
        whole = self.shares[-1, :]
        self.means = weighted_sum(filled.design, whole)[1:] * float(self.centered)
        X = filled.design[:, 1:] - self.means
        self.sd = usable_sd(
            sum_chunks(lambda i: weighted_sum(X[i, :] ** 2, whole[i]), X, width=X.shape[1])
        )
        X /= self.sd
        self.X, self.counts = X, rows.counted(xp.astype(~rows.lost, X.dtype))

    def follow(
        self, state: MeanState, level: Array, held: Array
    ) -> tuple[Path, MeanState, MeanFit]:
        """The path from the fit with only a ``level``; the chosen fit, and its held-out rows.

        ``state`` has the family, and the slopes that the imputations' variances are taken at. The
        responses' weights are ``held``, or a strong penalty would reject what a column explains.
        """
        xp, variance = backend_of(level).xp, self.filled.variance(state.coef[1:])
        given = MeanFit(state.family, self.filled.response, None, variance, held)
        point = _Point(0 * self.shares[:, :1, None] * self.means, level + 0 * self.shares)
        found, best, chosen, n_steps = [], None, point, 0
        for alpha in self._grid(point, given).tolist():
            point = self._solve(point, given, alpha)
            held_out = self._fit(in_own_fold(point.eta[:, None, :], self.left_out)[0, :], given)
            loss, n_steps = self._loss(held_out), n_steps + point.n_steps
            found.append((alpha, point.coef[-1, 0, :], loss))
            if best is None or self.penalty.alpha or loss < best.loss:
                best, chosen, rows = (
                    Candidate(alpha, point.coef[:, 0, :], loss, point.converged),
                    point,
                    held_out,
                )
            elif loss > SETTINGS.rise * best.loss or alpha < SETTINGS.patience * best.alpha:
                break
        assert best is not None
        alphas, coef, losses = zip(*found, strict=True)
        path = Path(np.array(alphas), xp.stack(coef), np.array(losses), best, None, n_steps, False)
        return path, replace(state, coef=self._coefficients(chosen)), rows

    def _fit(self, eta: Array, given: MeanFit) -> MeanFit:
        return replace(given, y=given.y + 0 * eta, eta=eta + self.filled.offset_or_zero)

    def _quadratic(self, point: _Point, given: MeanFit) -> tuple[Folds, Array]:
        """The least squares problem of a scoring step, and each fold's total working weight."""
        xp, fit = backend_of(self.X).xp, self._fit(point.eta, given)
        weights = self.shares * fit.fitting
        total = backend_of(weights).clip(xp.sum(weights, axis=1, keepdims=True), low=1e-12)
        working = (point.eta + fit.residuals)[:, None, :]
        return Folds(self.X, working, weights / total, self.centered), total[..., None]

    def _grid(self, point: _Point, given: MeanFit) -> np.ndarray:
        folds, total = self._quadratic(point, given)
        weight, alpha = float(total[-1, 0, 0]), self.penalty.alpha
        penalty = replace(self.penalty, alpha=alpha and alpha / weight)
        return weight * penalty.grid(folds, SETTINGS.rough_ratio if alpha else SETTINGS.fine_ratio)

    def _solve(self, point: _Point, given: MeanFit, alpha: float) -> _Point:
        backend, n_steps = backend_of(self.X), 0
        xp = backend.xp
        for _ in range(SETTINGS.scoring_steps):
            folds, total = self._quadratic(point, given)
            solution = self.penalty.solve(folds, alpha / total, point.coef)
            change = (folds.y - folds.residuals(solution.coef))[:, 0, :] - point.eta
            size = xp.sqrt(xp.sum(folds.weights * change**2, axis=1, keepdims=True))
            share, n_steps = 1 / backend.clip(size, low=1.0), n_steps + solution.n_steps
            coef = solution.coef + (1 - share[..., None]) * (point.coef - solution.coef)
            point, moved = _Point(coef, point.eta + share * change), float(xp.max(size))
            if settled := moved < self.penalty.tol**0.5:
                break
        return replace(point, n_steps=n_steps, converged=settled and solution.converged)

    def _loss(self, fit: MeanFit) -> float:
        """The mean deviance, as far as each response is believed."""
        xp, weights = backend_of(self.X).xp, self.counts * fit.believed
        deviance = xp.where(weights > 0, fit.family.deviance(fit.y, fit.moments.mean), 0.0)
        return float(xp.sum(weights * deviance) / xp.sum(weights))

    def _coefficients(self, point: _Point) -> Array:
        xp, slopes = backend_of(self.X).xp, point.coef[-1, 0, :] / self.sd
        level = point.eta[-1, :1] - self.filled.design[:1, 1:] @ slopes
        return xp.concat([level * float(self.centered), slopes])


def refitted(state: MeanState, filled: FilledRows) -> MeanState:
    """With no penalty, on the chosen columns."""
    state = replace(state, active=backend_of(state.coef).xp.nonzero(state.coef)[0])
    return regress(state, filled.sums, SETTINGS.rough_tol, SETTINGS.rough_steps)[0]
