"""Least trimmed squares (Rousseeuw and Van Driessen 2006), with reweighting."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtri

from crm_xp._core.backends import Array, backend_of
from crm_xp._data.standardizing.problem import StandardizedFit

from .descent import converge
from .problem import CasewiseProblem, with_discrete_refit
from .search import best_candidate, search_sample
from .settings import SETTINGS

#: The root of the 0.975 quantile of chi-squared on one degree of freedom.
LTS_CUTOFF = 2.2414


@dataclass(frozen=True)
class RawFit:
    coef: Array  # (1 + p,)
    h: int
    objective: float


@dataclass(frozen=True)
class _Trimming:
    """The LTS criterion. A descent step with its 0/1 weights is the concentration step."""

    h: int
    floor: float
    smooth = False

    @classmethod
    def of(cls, problem: CasewiseProblem, coverage: float) -> "_Trimming":
        n, d = problem.design.shape
        least = (n + d + 1) // 2
        return cls(least + int((n - least) * (2 * coverage - 1) + 1e-9), problem.resolution)

    def objective(self, residuals: Array) -> Array:
        xp = backend_of(residuals).xp
        squares, largest = residuals * residuals, self._largest_kept(residuals) ** 2
        below = squares < largest
        ties = xp.astype(self.h - xp.count_nonzero(below, axis=-1), squares.dtype)[:, None]
        return xp.sum(xp.where(below, squares, 0.0), axis=-1, keepdims=True) + ties * largest

    def scale(self, residuals: Array, near: Array | None = None) -> Array:
        backend = backend_of(residuals)
        return backend.clip(backend.xp.sqrt(self.objective(residuals) / self.h), low=self.floor)

    def weights(self, residuals: Array, scale: Array) -> Array:
        xp = backend_of(residuals).xp
        return xp.astype(xp.abs(residuals) <= self._largest_kept(residuals), residuals.dtype)

    def _largest_kept(self, residuals: Array) -> Array:
        backend = backend_of(residuals)
        return backend.kth_smallest(backend.xp.abs(residuals), self.h - 1)[:, None]


def lts_estimate(
    problem: CasewiseProblem,
    rng: np.random.Generator,
    coverage: float = 0.5,
    whole: CasewiseProblem | None = None,
) -> tuple[StandardizedFit, RawFit]:
    """The reweighted and the raw fit. If ``problem`` samples a ``whole``, reweight all of that."""
    criterion = _Trimming.of(problem, coverage)
    raw = problem.majority_fit(lambda: _concentrate(problem, rng, coverage))
    objective = float(criterion.objective(problem.residuals(problem.batch(raw.coef)))[0, 0])
    return _reweight(whole or problem, raw), RawFit(raw.coef, criterion.h, objective)


def _concentrate(
    problem: CasewiseProblem, rng: np.random.Generator, coverage: float
) -> StandardizedFit:
    (n, d), criterion = problem.design.shape, _Trimming.of(problem, coverage)
    sample = search_sample(problem, rng)
    coef = best_candidate(sample, _Trimming.of(sample, coverage), rng).coef
    tol = SETTINGS.lts_tol if sample is problem else SETTINGS.lts_large_tol
    end = converge(problem, criterion, coef, tol)
    variance = float(criterion.objective(problem.residuals(end.coef))[0, 0]) / criterion.h
    scale = variance**0.5 * _consistency(criterion.h / n) * _overfit(n, d, coverage)
    step = problem.rounding_step(end.coef)
    scale = max(scale, problem.resolution, step)
    coef = problem.whole(end.coef)
    return StandardizedFit(coef, scale, None, end.n_steps, end.converged, rounding=step)


def _reweight(problem: CasewiseProblem, raw: StandardizedFit) -> StandardizedFit:
    """Least squares on the rows near the raw fit, with its scale and the 0/1 weights."""
    xp, coef = backend_of(raw.coef).xp, problem.batch(raw.coef)
    starts = with_discrete_refit(problem, coef, raw.scale)
    kept = xp.astype(xp.abs(problem.residuals(starts)) <= LTS_CUTOFF * raw.scale, coef.dtype)
    best = 0 if starts is coef else int(xp.argmax(problem.count(kept)))
    weights, coef = kept[best, :], starts[best : best + 1, :]
    mass = problem.counted(weights)
    equations = problem.equations(problem.weighted(weights), near=coef)
    coef = coef + equations.solve()
    residuals, freedom = problem.residuals(coef), max(1, float(xp.sum(mass)) - coef.shape[1])
    variance = float(xp.sum(mass * residuals * residuals)) / freedom
    scale = max(variance**0.5 * _consistency(0.975), problem.resolution)
    n_iter = max(raw.n_iter, 1)
    return StandardizedFit(
        problem.whole(coef), scale, weights, n_iter, raw.converged, equations.gram, raw.rounding
    )


def _consistency(share: float) -> float:
    """The normal's standard deviation over that of its central ``share``."""
    return float(share / chdtr(3, chdtri(1, 1 - share))) ** 0.5


def _overfit(n: int, d: int, coverage: float) -> float:
    """Undoes the shrinking of the raw scale when there are few rows to a coefficient.

    The form is fitted to simulations of clean normal data, from 20 x 2 and 30 x 14 to 2,000 x 20.
    """
    return 1 + 0.5 * 9 ** (2 - 2 * coverage) * d / (n - d) * (1 + 4 * (d / n) ** 2)
