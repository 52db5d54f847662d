"""Least trimmed squares (Rousseeuw and Van Driessen 2006), with reweighting."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtri

from .._backends import Array, backend_of
from .._problem.problem import Estimate
from .descent import converge
from .rare_levels import refit_tied_columns
from .regression import Regression
from .search import best_candidate, search_sample

#: The root of the 0.975 quantile of chi-squared on one degree of freedom.
_CUTOFF = 2.2414


@dataclass(frozen=True)
class RawFit:
    coef: Array  # (1 + p,)
    h: int
    objective: float


@dataclass(frozen=True)
class _Trimming:
    """Descending with these weights is the concentration step."""

    h: int
    floor: float
    smooth = False

    @classmethod
    def of(cls, regression: Regression, coverage: float) -> "_Trimming":
        n, d = regression.design.shape
        least = (n + d + 1) // 2
        return cls(least + int((n - least) * (2 * coverage - 1) + 1e-9), regression.resolution)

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
    regression: Regression, rng: np.random.Generator, coverage: float = 0.5
) -> tuple[Estimate, RawFit]:
    (n, d), criterion = regression.design.shape, _Trimming.of(regression, coverage)
    if regression.response_is_tied:
        coef, n_steps, converged = regression.constant[None, :], 1, True
    else:
        sample = search_sample(regression, rng)
        coef = best_candidate(sample, _Trimming.of(sample, coverage), rng)
        # The objective is flat to within its own noise long before a large sample stands still.
        end, converged = converge(
            regression, criterion, coef, 1e-9 if sample is regression else 1e-3
        )
        coef, n_steps = end.coef, end.n_steps
    objective = float(criterion.objective(regression.residuals(coef))[0, 0])
    scale = (
        (objective / criterion.h) ** 0.5 * _consistency(criterion.h / n) * _overfit(n, d, coverage)
    )
    scale = regression.untied_scale() if regression.response_is_tied else scale
    rounding = 0.0 if regression.response_is_tied else regression.rounding_scale(coef)
    refit, scale, weights = _reweight(regression, coef, max(scale, regression.resolution, rounding))
    estimate = Estimate(regression.whole(refit), scale, weights, n_steps, converged, rounding)
    return estimate, RawFit(regression.whole(coef), criterion.h, objective)


def _reweight(regression: Regression, coef: Array, scale: float) -> tuple[Array, float, Array]:
    """Least squares on the rows near the raw fit, its scale, and the 0/1 weights."""
    xp = backend_of(coef).xp
    rescued = refit_tied_columns(regression, coef, scale)
    starts = coef if rescued is None else xp.concat([coef, rescued])
    kept = xp.astype(xp.abs(regression.residuals(starts)) <= _CUTOFF * scale, coef.dtype)
    best = 0 if rescued is None else int(xp.argmax(kept @ regression.leverage_weights))
    weights = kept[best, :]
    coef = regression.least_squares(weights, near=starts[best : best + 1, :])
    residuals = weights * regression.residuals(coef)
    variance = float(xp.sum(residuals * residuals)) / max(1, float(xp.sum(weights)) - coef.shape[1])
    return coef, max(variance**0.5 * _consistency(0.975), regression.resolution), weights


def _consistency(share: float) -> float:
    """The normal's standard deviation over that of its central ``share``."""
    return float(share / chdtr(3, chdtri(1, 1 - share))) ** 0.5


def _overfit(n: int, d: int, coverage: float) -> float:
    """Undoes the shrinking of the raw scale when there are few rows to a coefficient.

    The form is fitted to simulations of clean normal data, from 20 x 2 and 30 x 14 to 2,000 x 20.
    """
    return 1 + 0.5 * 9 ** (2 - 2 * coverage) * d / (n - d) * (1 + 4 * (d / n) ** 2)
