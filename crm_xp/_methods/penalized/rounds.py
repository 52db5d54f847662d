"""Rounds of weighing rows by their held-out residuals, and following the path again."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.linalg.products import fitted_values, weighted_sum
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.noise import Noise, Residuals
from crm_xp._core.statistics.scale import nonzero_scale, residual_scale
from crm_xp._core.statistics.weights import leverage_weights
from crm_xp._data.standardizing.census import count_rows
from crm_xp._data.standardizing.columns import WILD
from crm_xp._data.standardizing.problem import Problem
from crm_xp._methods.conditional.least_squares import LeastSquares
from crm_xp._methods.conditional.regression import FilledRows, RegressionState, RowFit
from crm_xp._methods.conditional.study import Equation

from .folds import Candidate, Folds, Validation, deal_folds, usable_sd
from .path import Path, Penalty, follow_path
from .refit import Refits, independent_rows
from .ridge import leverages
from .settings import SETTINGS
from .tall import AnyFolds, TallFolds, is_tall


@dataclass(frozen=True)
class Outcome:
    path: Path
    chosen: Candidate
    slopes: Array  # (p,), in standardised units
    sd: Array  # (p,) of the columns, which the penalty divides them by
    weights: Array  # the robust ones
    discount: Array
    residuals: Array  # of the chosen model, held out
    state: RegressionState  # of those
    row_noise: Array  # the standard deviation of each
    rejected_if_normal: float  # the share of the rows


@dataclass(frozen=True)
class Weighing:
    """What a round hands to the next."""

    weights: Array
    discount: Array
    noise: Noise
    slopes: Array  # (p,), in standardised units
    residuals: Array = None  # held out
    rejected_if_normal: float = 0.0
    learned: bool = False  # whether the noise was, or was taken for normal
    scale: float = 0.0


@dataclass(frozen=True)
class Rounds:
    problem: Problem  # with its rows filled
    filled: FilledRows
    left_out: Array
    penalty: Penalty
    noise: str

    def run(
        self, refit: bool | None, announce: Announce, start: RegressionState | None = None
    ) -> Outcome:
        """``refit`` is None if cross-validation is to decide."""
        last = self.weigh(announce, start)
        weights, discount, noise = last.weights, last.discount, last.noise
        announce("path")
        folds, validation, sd = self._pose(weights * discount, 2, last.slopes)
        refits = None
        if refit is not False:
            n_rows, groups = validation.totals(validation.counts), self.problem.rows.groups
            n_rows = independent_rows(n_rows, folds, validation.shares * last.residuals, groups)
            refits = Refits(folds, n_rows, self.penalty.alpha)
        last = replace(last, residuals=None)
        path = follow_path(folds, self.penalty, validation, SETTINGS.fine_ratio, refits)
        # The refit's criterion assumes equal noise, and gets no margin where that fails.
        margin = SETTINGS.refit_margin if noise.local is None else 1.0
        sparse = path.sparse and (refit or path.sparse.loss <= margin * path.best.loss)
        chosen = path.sparse if sparse and path.sparse else path.best
        residuals, slopes = folds.held_out(chosen.coef, validation), chosen.coef[-1, :] / sd
        del folds, validation, refits  # to make room
        final = self._with_learned_noise(self._normal_fit(residuals, slopes), noise)
        row_noise = final.state.scale / backend_of(sd).xp.sqrt(final.discount)
        return Outcome(
            path,
            chosen,
            slopes,
            sd,
            weights,
            discount,
            residuals,
            final.state,
            row_noise,
            last.rejected_if_normal,
        )

    def weigh(
        self,
        announce: Announce,
        start: RegressionState | None = None,
        most: int = SETTINGS.most_rounds,
    ) -> Weighing:
        """Rounds from the weights of an earlier fit, or else from those of y alone."""
        rows, n = self.problem.rows, self.problem.census.n_rows
        xp, slopes = backend_of(rows.design).xp, 0 * rows.design[0, 1:]
        if start is None:
            last = Weighing(self._first_weights(), xp.ones_like(rows.response), Noise(), slopes)
        else:
            fit = self.filled.fit(start)
            last = Weighing(fit.weights(), fit.discount, start.noise, start.coef[1:])
            del fit
        for number in range(most):
            announce("weighing rows")
            previous, noise = last.weights, last.noise
            rough = self._rough_fit(last.weights * last.discount, last.slopes)
            del last  # In a narrow table, a few numbers a row take as much room as the data.
            last = self._reweigh(*rough, noise, start is None and number < SETTINGS.normal_rounds)
            moved = rows.count(xp.abs(last.weights - previous) > 0.5)
            if last.learned and moved <= SETTINGS.settled_share * n:
                break
        return last

    def _rough_fit(self, weights: Array, near: Array) -> tuple[Array, Array, Array | float]:
        """The slopes, the held-out residuals and their `_allowance`."""
        penalty = replace(self.penalty, tol=SETTINGS.rough_tol, max_iter=SETTINGS.rough_steps)
        folds, validation, sd = self._pose(weights, 1, near)
        best = follow_path(folds, penalty, validation, SETTINGS.rough_ratio).best
        allowance = self._allowance(folds, validation, best.alpha)
        return best.coef[-1, :] / sd, folds.held_out(best.coef, validation), allowance

    def _reweigh(
        self, slopes: Array, held_out: Array, allowance: Array | float, noise: Noise, early: bool
    ) -> Weighing:
        rows, n = self.problem.rows, self.problem.census.n_rows
        residuals = held_out if isinstance(allowance, float) else held_out / allowance
        if early and self.problem.scaling.fit_intercept:
            residuals = residuals - median(self.problem.of_used(residuals))
        fit = self._normal_fit(residuals, slopes)
        # Many outliers pull the first fits, and stand apart only once those have recovered.
        many_low = rows.count(fit.weights() < 0.5) > SETTINGS.few_low * n
        if many_low:
            fit = min(fit, self._rescaled(fit), key=attrgetter("state.scale"))
        rejected, learning = rows.count(fit.weights() == 0) / n, not (early and many_low)
        if learning:
            fit = replace(fit)  # which frees its cached arrays
            fit = self._with_learned_noise(fit, noise)
        return Weighing(
            fit.weights(),
            fit.discount,
            fit.state.noise,
            slopes,
            held_out,
            rejected,
            learning,
            fit.state.scale,
        )

    @cached_property
    def _members(self) -> list[Array]:
        xp = backend_of(self.left_out).xp
        return [xp.nonzero(out)[0] for out in xp.unstack(self.left_out[:-1, :])]

    def _first_weights(self) -> Array:
        """Huber's, about the median of y.

        If far rows had weight 0, a column that explains them, such as a dummy, would not be chosen.
        """
        backend, y = backend_of(self.left_out), self.problem.rows.response
        away = y - median(self.problem.of_used(y))
        size = backend.xp.abs(away) / self._scale(away)
        huber = SETTINGS.first_corner / backend.clip(size, low=SETTINGS.first_corner)
        return backend.xp.where(
            size < WILD, huber * leverage_weights(self.problem.rows.largest_cell), 0.0
        )

    def _pose(self, weights: Array, power: int, near: Array) -> tuple[AnyFolds, Validation, Array]:
        """With each column divided by its standard deviation under these weights."""
        rows, centered = self.problem.rows, self.problem.scaling.fit_intercept
        validation = Validation(
            self.left_out, self._members, rows.weighted(weights), rows.counted(weights), power
        )
        if is_tall(weights.shape[0], near.shape[0]):
            tall = TallFolds(rows.design, rows.response, validation, centered, near)
            return tall, validation, tall.sd
        training = validation.training
        X = rows.design[:, 1:] - weighted_sum(rows.design, training[-1, :])[1:] * float(centered)
        sd = usable_sd(
            sum_chunks(lambda i: weighted_sum(X[i, :] ** 2, training[-1, i]), X, width=X.shape[1])
        )
        X /= sd
        return Folds(X, rows.response, training, centered), validation, sd

    def _allowance(self, folds: AnyFolds, validation: Validation, alpha: float) -> Array | float:
        """By what factor a ridge misses each held-out row more than the usual one, as a rule.

        Without it, the good rows that show most of the slopes would be rejected. A row with an
        imputed cell gets none, since it is unusual for that reason.
        """
        if self.penalty.l1_share:
            return 1.0
        backend = backend_of(folds.y)
        xp = backend.xp
        imputed = self.filled.variance(xp.ones_like(folds.target[0, 0, :]))
        variance = 1 + leverages(folds, validation, alpha)
        excess = backend.clip(variance / median(self.problem.of_used(variance)), low=1.0)
        return xp.where(imputed > 0, 1.0, xp.sqrt(excess))

    def _normal_fit(self, residuals: Array, slopes: Array) -> RowFit:
        """Under the bisquare and a median-based scale, with the conditional method's discounts."""
        xp, variance = backend_of(residuals).xp, self.filled.variance(slopes)
        scale = self._scale(residuals)
        for _ in range(3):  # A fixed point, from above.
            discount = 1 / (1 + variance / scale**2)
            scale = self._scale(residuals * xp.sqrt(discount))
        least = max(self.problem.scaling.resolution, self.problem.scaling.least_scale)
        state = RegressionState(slopes, scale, least, self.problem.active)
        return RowFit(state, residuals, variance, 1.0, self.filled.trusted)

    def _with_learned_noise(self, fit: RowFit, start: Noise) -> RowFit:
        rows, state = self.problem.rows, fit.state
        X, fitted = rows.design[:, 1:], rows.response - fit.residuals
        # Here and in `_rescaled`, a copy of the fit takes its cached arrays with it when it goes.
        some = Residuals.of(X, self.problem.labels, fitted, replace(fit).net_residuals, rows.used)
        noise = start.learned(some, state.scale, self.noise, normality=1.0)
        fit = replace(fit, state=replace(state, noise=noise), excess=noise.excess(X, fitted))
        del some, fitted
        return self._rescaled(fit) if noise.heaviness else fit

    def _rescaled(self, fit: RowFit) -> RowFit:
        """With the conditional method's scale: a median ignores a tail, and outliers inflate it."""
        xp, state, fit = backend_of(fit.residuals).xp, fit.state, replace(fit)
        for _ in range(SETTINGS.scale_steps):
            weights = self.problem.rows.counted(fit.weights())
            variance = float(xp.sum(weights * fit.net_residuals**2) / xp.sum(weights))
            del weights
            scale = (variance / state.noise.kept_variance(fit.state.scale)) ** 0.5
            fit = replace(fit, state=replace(state, scale=max(scale, state.least_scale)))
        return fit

    def _scale(self, residuals: Array) -> float:
        residuals, least = self.problem.of_used(residuals), self.problem.scaling.resolution
        scale = float(residual_scale(residuals))
        scale = scale if scale > least else float(nonzero_scale(residuals, least))
        return max(scale, least, self.problem.scaling.least_scale)


def with_level(problem: Problem, slopes: Array, weights: Array) -> Array:
    """The coefficients, with the intercept that suits these slopes."""
    rows, xp = problem.rows, backend_of(slopes).xp
    left, weights = (
        rows.response - fitted_values(rows.design[:, 1:], slopes),
        rows.weighted(weights),
    )
    level = xp.sum(weights * left, keepdims=True) / xp.sum(weights) * float(problem.estimated[0])
    return xp.concat([level, slopes])


class ElasticNet:
    """A `Solver` that follows a rough path on the rows of a sample."""

    def __init__(
        self, equation: Equation, penalty: Penalty, noise: str, rng: np.random.Generator
    ) -> None:
        problem, rows = equation.problem, equation.rows
        census = count_rows(rows, problem.scaling)
        self.problem = replace(problem, rows=rows, sample=rows, used=None, census=census)
        self.left_out, self.penalty, self.noise = deal_folds(rows, rng), penalty, noise
        # In a tall table, MM resists leverage better than any penalised start.
        own = replace(equation, problem=self.problem)
        self.unpenalized = LeastSquares(own, noise, rng) if is_tall(*rows.flagged.shape) else None

    def start(self, filled: FilledRows, relations: Any, normality: float) -> RegressionState:
        if self.unpenalized:
            return self.unpenalized.start(filled, relations, normality)
        return self._fit(filled, "normal", None, SETTINGS.most_rounds)

    def refit(
        self, state: RegressionState, filled: FilledRows, normality: float
    ) -> RegressionState:
        if self.unpenalized:
            return self.unpenalized.refit(state, filled, normality)
        return self._fit(filled, self.noise, state, 1)

    def _fit(
        self, filled: FilledRows, noise: str, start: RegressionState | None, most: int
    ) -> RegressionState:
        rows = replace(self.problem.rows, design=filled.design)
        problem = replace(self.problem, rows=rows, sample=rows)
        rounds = Rounds(problem, filled, self.left_out, self.penalty, noise)
        last = rounds.weigh(lambda _: None, start, most)
        coef = with_level(problem, last.slopes, last.weights * last.discount)
        least = problem.scaling.resolution
        return RegressionState(coef, last.scale, least, problem.active, noise=last.noise)
