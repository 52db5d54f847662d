"""MM regression (Yohai 1987), with the constants of R's lmrob."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import ratio_or_zero, read_together
from crm_xp._core.linalg.sandwich import Score
from crm_xp._core.statistics.scale import S_TUNING, improve_m_scale, m_scale
from crm_xp._core.statistics.weights import M_TUNING, bisquare
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import SamplingError, sandwich_errors

from .descent import Point, converge
from .problem import CasewiseProblem, with_discrete_refit
from .search import best_candidate, is_small_and_wide, search_sample
from .settings import SETTINGS
from .unequal_noise import noise_excess

ROUGH = SETTINGS.start_tol


@dataclass(frozen=True)
class _SCriterion:
    n_coef: int
    floor: float
    smooth = True

    def scale(self, residuals: Array, near: Array | None = None) -> Array:
        if near is None:
            return m_scale(residuals, self.n_coef, self.floor, steps=1)
        return improve_m_scale(residuals, near, self.n_coef, self.floor)

    def weights(self, residuals: Array, scale: Array) -> Array:
        return bisquare(residuals, S_TUNING * scale)


@dataclass(frozen=True)
class _MCriterion:
    fixed_scale: float
    mass: Array = None
    excess: Array | float = 1.0  # each row's own scale over the fixed one
    smooth = True

    def scale(self, residuals: Array, near: Array | None = None) -> Array:
        xp = backend_of(residuals).xp
        return xp.full_like(residuals[:, :1], self.fixed_scale) if near is None else near

    def weights(self, residuals: Array, scale: Array) -> Array:
        weights = bisquare(residuals, M_TUNING * self.fixed_scale * self.excess)
        return weights if self.mass is None else weights * self.mass


def mm_estimate(
    problem: CasewiseProblem, rng: np.random.Generator, plain: bool = False
) -> StandardizedFit:
    """The MM-estimate, converged on all rows. A ``plain`` one does not correct the S-scale."""
    return _m_step(problem, problem.majority_fit(lambda: _s_estimate(problem, rng, plain)))


def mm_fit(problem: Problem, rng: np.random.Generator) -> StandardizedFit:
    """The MM-estimate under the sample weights, with its errors."""
    sample, rows = CasewiseProblem.of(problem), problem.rows
    whole = sample if problem.is_all_usable else CasewiseProblem.of(problem, rows)
    start = sample.majority_fit(lambda: _s_estimate(sample, rng, plain=False))
    fit, solved = _m_step(whole, start), start.n_iter > 0 and not start.rounding
    excess = noise_excess(sample, fit, whole.design) if solved else None
    if excess is None:
        on_scale = _influence_on_scale(sample, start) if solved and whole is sample else None
        errors = _equal_noise_errors(problem, fit.coef, start.scale, on_scale)
    else:
        errors = _unequal_noise_errors(problem, whole, fit, excess)
    return replace(fit, errors=errors.biased_by(rows.count((fit.weights == 0) & ~rows.lost)))


def _equal_noise_errors(
    problem: Problem, coef: Array, scale: float, on_scale: Array
) -> SamplingError:
    """A dummy or a heavy weight can rest a coefficient on a few rows, however long the table."""
    few_rows = problem.weighted or problem.labels.shape[0] > 0
    weigh = partial(bisquare, cutoff=M_TUNING * scale)
    score = Score(weigh, scale, 1 if few_rows else SETTINGS.leverage_power, on_scale)
    return sandwich_errors(problem.rows, coef, score, problem.active, problem.census.n_effective)


def _unequal_noise_errors(
    problem: Problem, whole: CasewiseProblem, fit: StandardizedFit, excess: Array
) -> SamplingError:
    """The covariance of a refit with each row's own scale, plus the square of the step to it.

    Of noisy rows MM keeps a few that agree by chance, so its own sandwich is far too small. The
    refit is efficient, so its error is uncorrelated with that step (Hausman 1978).
    """
    coef = _efficient_refit(whole, fit, excess)
    noise, step = fit.scale * excess, coef - fit.coef
    score = Score(lambda residuals: bisquare(residuals, M_TUNING * noise) / excess**2, noise)
    errors = sandwich_errors(problem.rows, coef, score, problem.active, problem.census.n_effective)
    return replace(errors, covariance=errors.covariance + step[:, None] * step)


def _efficient_refit(whole: CasewiseProblem, fit: StandardizedFit, excess: Array) -> Array:
    criterion = _MCriterion(fit.scale, whole.weighted(excess**-2), excess)
    return whole.whole(converge(whole, criterion, whole.batch(fit.coef), SETTINGS.s_tol).coef)


def _m_step(problem: CasewiseProblem, start: StandardizedFit) -> StandardizedFit:
    fit = m_estimate(problem, problem.batch(start.coef), start.scale, SETTINGS.m_tol)
    scale = _root_mean_square(problem, fit) if start.rounding else fit.scale
    return replace(
        fit, scale=scale, converged=start.converged and fit.converged, rounding=start.rounding
    )


def _influence_on_scale(problem: CasewiseProblem, start: StandardizedFit) -> Array:
    """Each row's influence on the log of the S-scale (Croux, Dhaene and Hoorelbeke 2003)."""
    xp, residuals = backend_of(start.coef).xp, problem.residuals(problem.batch(start.coef))[0, :]
    weights = bisquare(residuals, S_TUNING * start.scale)
    inside = weights**1.5  # one minus the loss
    return ratio_or_zero(xp.mean(inside) - inside, 6 * xp.sum(weights - inside))


def _s_estimate(problem: CasewiseProblem, rng: np.random.Generator, plain: bool) -> StandardizedFit:
    criterion = _SCriterion(problem.design.shape[1], problem.resolution)
    sample = search_sample(problem, rng)
    rough = converge(sample, criterion, best_candidate(sample, criterion, rng).coef, ROUGH)
    end = converge(problem, criterion, rough.coef, SETTINGS.s_tol)
    scale, step = _s_scale(problem, end.coef), 0.0
    if not plain:
        step = problem.rounding_step(end.coef)
        scale = max(scale / _shrinkage(*problem.design.shape), step)
    coef = problem.whole(end.coef)
    return StandardizedFit(coef, scale, None, end.n_steps, end.converged, rounding=step)


def mm_start(problem: CasewiseProblem, rng: np.random.Generator) -> StandardizedFit:
    """A rough MM-estimate to start a cellwise method from, protected against extreme cells.

    With many columns, a fit can pass through a row with bad cells at little cost, and the row
    then escapes repair. So the scale and the M-step's start come from the ordinary rows, those
    without an extreme cell, provided that their S-scale is not clearly larger.
    """
    criterion = _SCriterion(problem.design.shape[1], problem.resolution)
    sample = search_sample(problem, rng)
    rounds, tol = SETTINGS.rounds, ROUGH
    if is_small_and_wide(sample):
        rounds, tol = SETTINGS.brief_rounds, SETTINGS.brief_tol
    best = best_candidate(sample, criterion, rng, rounds, SETTINGS.agreement)
    coef, rows = best.coef, _safest_rows(sample, best)
    end = converge(rows, criterion, coef, tol)
    scale = end.scale / _shrinkage(*rows.design.shape)
    end = converge(rows, _MCriterion(scale), end.coef, tol, end.lend(rows))
    start = end.coef if rows is sample else _choose_start(sample, end.coef, coef, scale)
    return m_estimate(problem, start, scale, ROUGH, end.lend(problem))


def _safest_rows(sample: CasewiseProblem, best: Point) -> CasewiseProblem:
    """The ordinary rows, unless they are few or their S-scale is clearly larger; else all."""
    xp, (n, d), residuals = backend_of(best.coef).xp, sample.design.shape, best.residuals
    scale = improve_m_scale(residuals, best.scale, d, sample.resolution)
    # The S-scale of m rows is below a limit if their loss there, 1 - weight**1.5, is under
    # (m - d) / 2 in all.
    weights = bisquare(residuals, S_TUNING * SETTINGS.max_scale_ratio * scale)
    safer = xp.sum(xp.where(sample.unremarkable, 2 * weights**1.5 - 1, 0.0)) > d
    (ordinary,) = xp.nonzero(sample.unremarkable & safer)
    enough = max(SETTINGS.ordinary_rows_per_coef * d, n / 3) <= ordinary.shape[0] < n
    return sample.sample(ordinary) if enough else sample


def _choose_start(sample: CasewiseProblem, restricted: Array, full: Array, scale: float) -> Array:
    """The fit ``restricted`` to ordinary rows, or the ``full`` one if it fits those as well.

    A predictor that is constant in most rows shows its slope only in the extreme ones. Any fit can
    pass through one bad row for each coefficient, so the full fit must gain more rows than that.
    """
    xp, d = backend_of(full).xp, full.shape[1]

    def gain(coef: Array) -> tuple[float, float]:
        """The fall of the bisquare loss, 1 - weight**1.5, in the ordinary and the extreme rows."""
        weights = bisquare(sample.residuals(xp.concat([coef, restricted])), M_TUNING * scale) ** 1.5
        change = weights[0, :] - weights[1, :]
        ordinary = xp.sum(xp.where(sample.unremarkable, change, 0.0))
        ordinary, total = read_together(ordinary, xp.sum(change))
        return ordinary, total - ordinary

    if gain(full)[1] <= d:
        return restricted
    full = converge(sample, _MCriterion(scale), full, ROUGH).coef
    ordinary, extreme = gain(full)
    # Near 0 the loss is 3 (r / (c s))**2, so this is a likelihood ratio test.
    fits_as_well = -ordinary * M_TUNING**2 / 3 < chdtri(d, SETTINGS.extreme_rows_level)
    return full if extreme > d and fits_as_well else restricted


def m_estimate(
    problem: CasewiseProblem, coef: Array, scale: float, tol: float, borrowed: Array = None
) -> StandardizedFit:
    """The bisquare M-step from ``coef``, a batch of one, with a fixed scale."""
    xp, criterion = backend_of(coef).xp, _MCriterion(scale, problem.mass)
    starts = with_discrete_refit(problem, coef, scale)
    end = converge(problem, criterion, starts, tol, borrowed)
    weights = bisquare(end.residuals, M_TUNING * scale)
    # One minus the bisquare loss is the weight to the power 3/2.
    best = 0 if starts is coef else int(xp.argmax(problem.count(weights**1.5)))
    coef = problem.whole(end.coef[best : best + 1, :])
    return StandardizedFit(coef, scale, weights[best, :], end.n_steps, end.converged)


def _s_scale(problem: CasewiseProblem, coef: Array) -> float:
    residuals, d = problem.residuals(coef), coef.shape[1]
    return float(m_scale(residuals, d, problem.resolution, SETTINGS.scale_steps)[0, 0])


def _shrinkage(n: int, d: int) -> float:
    """The S-scale over the true one when few rows share many coefficients.

    The form is fitted to simulations of clean normal data, from 20 x 8 to 400 x 50.
    """
    return 1 - 0.7 * d / n if d > SETTINGS.max_uncorrected_ratio * n else 1.0


def _root_mean_square(problem: CasewiseProblem, estimate: StandardizedFit) -> float:
    """The root mean square of the residuals with a positive weight."""
    xp = backend_of(estimate.coef).xp
    residuals = problem.residuals(problem.batch(estimate.coef))
    kept = problem.counted(xp.astype(estimate.weights > 0, residuals.dtype))
    return float(xp.sum(kept * residuals * residuals) / xp.sum(kept)) ** 0.5
