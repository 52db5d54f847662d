"""Rounds of weighing rows by their held-out residuals, and following the path again."""

from dataclasses import dataclass, replace
from operator import attrgetter

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import weighted_sum
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.noise import Noise, Residuals
from crm_xp._core.statistics.scale import nonzero_scale, residual_scale
from crm_xp._data.standardizing.columns import WILD
from crm_xp._data.standardizing.problem import Problem
from crm_xp._methods.cell_model.effects import Effects
from crm_xp._methods.conditional.regression import RegressionState, RowFit

from .folds import Candidate, Folds, Validation
from .path import Path, Penalty, follow_path
from .refit import Refits, independent_rows
from .ridge import leverages
from .settings import SETTINGS

_CONSTANT = 1e-5  # spreads, under which a column's variation is rounding


@dataclass(frozen=True)
class Outcome:
    path: Path
    chosen: Candidate
    slopes: Array  # (folds, p), in standardised units
    sd: Array  # (p,) of the columns, which the penalty divides them by
    weights: Array  # the robust ones
    discount: Array
    held_out: RowFit  # of the chosen model
    rejected_if_normal: float  # the share of the rows


@dataclass(frozen=True)
class Rounds:
    problem: Problem  # with its rows filled
    effects: Effects
    left_out: Array
    penalty: Penalty
    noise: str

    def run(self, refit: bool | None, announce: Announce) -> Outcome:
        """``refit`` is None if cross-validation is to decide."""
        xp, y = backend_of(self.left_out).xp, self.problem.rows.response
        n = self.problem.census.n_rows
        weights, discount, noise = self._first_weights(), xp.ones_like(y), Noise()
        rough = replace(self.penalty, tol=SETTINGS.rough_tol, max_iter=SETTINGS.rough_steps)
        for number in range(SETTINGS.most_rounds):
            announce("weighing rows")
            folds, validation, sd = self._pose(weights * discount, power=1)
            best = follow_path(folds, rough, validation, SETTINGS.rough_ratio).best
            residuals = best.held_out / self._allowance(folds, best.alpha)
            if number < SETTINGS.normal_rounds and self.problem.scaling.fit_intercept:
                residuals = residuals - median(self.problem.of_used(residuals))
            fit = normal = self._normal_fit(residuals, best.coef[-1, :] / sd)
            # Many outliers pull the first fits, and stand apart only once those have recovered.
            n_low = self.problem.rows.count(normal.weights() < 0.5)
            if n_low > SETTINGS.few_low * n:
                fit = normal = min(normal, self._rescaled(normal), key=attrgetter("state.scale"))
            learning = number >= SETTINGS.normal_rounds or n_low <= SETTINGS.few_low * n
            if learning:
                fit = self._with_learned_noise(normal, noise)
            weights, previous = fit.weights(), weights
            discount, noise = fit.discount, fit.state.noise
            moved = self.problem.rows.count(xp.abs(weights - previous) > 0.5)
            if learning and moved <= SETTINGS.settled_share * n:
                break
        rejected_if_normal = self.problem.rows.count(normal.weights() == 0) / n
        announce("path")
        folds, validation, sd = self._pose(weights * discount, power=2)
        refits = None
        if refit is not False:
            n_rows = xp.sum(validation.counts * (1 - self.left_out), axis=1)
            n_rows = independent_rows(n_rows, folds, best.held_out, self.problem.rows.groups)
            refits = Refits(folds, n_rows, self.penalty.alpha)
        path = follow_path(folds, self.penalty, validation, SETTINGS.fine_ratio, refits)
        # The refit's criterion assumes equal noise, and gets no margin where that fails.
        margin = SETTINGS.refit_margin if noise.local is None else 1.0
        sparse = path.sparse and (refit or path.sparse.loss <= margin * path.best.loss)
        chosen = path.sparse if sparse and path.sparse else path.best
        final = self._with_learned_noise(
            self._normal_fit(chosen.held_out, chosen.coef[-1, :] / sd), noise
        )
        return Outcome(
            path, chosen, chosen.coef / sd, sd, weights, discount, final, rejected_if_normal
        )

    def _first_weights(self) -> Array:
        """Huber's, about the median of y.

        If far rows had weight 0, a column that explains them, such as a dummy, would not be chosen.
        """
        backend, y = backend_of(self.left_out), self.problem.rows.response
        away = y - median(self.problem.of_used(y))
        size = backend.xp.abs(away) / self._scale(away)
        huber = SETTINGS.first_corner / backend.clip(size, low=SETTINGS.first_corner)
        return backend.xp.where(size < WILD, huber, 0.0)

    def _pose(self, weights: Array, power: int) -> tuple[Folds, Validation, Array]:
        """With each column divided by its standard deviation under these weights."""
        rows, centered = self.problem.rows, self.problem.scaling.fit_intercept
        xp = backend_of(weights).xp
        validation = Validation(self.left_out, rows.weighted(weights), rows.counted(weights), power)
        training = validation.training
        X = rows.design[:, 1:] - weighted_sum(rows.design, training[-1, :])[1:] * float(centered)
        sd = xp.sqrt(weighted_sum(X * X, training[-1, :]))
        sd = xp.where(sd > _CONSTANT, sd, xp.inf)
        X /= sd
        return Folds(X, rows.response, training, centered), validation, sd

    def _allowance(self, folds: Folds, alpha: float) -> Array | float:
        """By what factor a ridge misses each held-out row more than the usual one, as a rule.

        Without it, the good rows that show most of the slopes would be rejected. A row with an
        imputed cell gets none, since it is unusual for that reason.
        """
        if self.penalty.l1_share:
            return 1.0
        backend = backend_of(folds.y)
        xp = backend.xp
        imputed = self.effects.variance(xp.ones_like(folds.X[0, :]))
        variance = 1 + xp.sum(leverages(folds, alpha) * self.left_out, axis=0)
        excess = backend.clip(variance / median(self.problem.of_used(variance)), low=1.0)
        return xp.where(imputed > 0, 1.0, xp.sqrt(excess))

    def _normal_fit(self, residuals: Array, slopes: Array) -> RowFit:
        """Under the bisquare and a median-based scale, with the conditional method's discounts."""
        xp, variance = backend_of(residuals).xp, self.effects.variance(slopes)
        scale = self._scale(residuals)
        for _ in range(3):  # A fixed point, from above.
            discount = 1 / (1 + variance / scale**2)
            scale = self._scale(residuals * xp.sqrt(discount))
        state = RegressionState(slopes, scale, self.problem.scaling.resolution, self.problem.active)
        return RowFit(state, residuals, variance, 1.0)

    def _with_learned_noise(self, fit: RowFit, start: Noise) -> RowFit:
        rows, state = self.problem.rows, fit.state
        X, fitted = rows.design[:, 1:], rows.response - fit.residuals
        some = Residuals.of(X, self.problem.labels, fitted, fit.net_residuals, rows.used)
        noise = start.learned(some, state.scale, self.noise, normality=1.0)
        fit = replace(fit, state=replace(state, noise=noise), excess=noise.excess(X, fitted))
        return self._rescaled(fit) if noise.heaviness else fit

    def _rescaled(self, fit: RowFit) -> RowFit:
        """With the conditional method's scale: a median ignores a tail, and outliers inflate it."""
        xp, state = backend_of(fit.residuals).xp, fit.state
        for _ in range(SETTINGS.scale_steps):
            weights = self.problem.rows.counted(fit.weights())
            variance = float(xp.sum(weights * fit.net_residuals**2) / xp.sum(weights))
            scale = (variance / state.noise.kept_variance(fit.state.scale)) ** 0.5
            fit = replace(fit, state=replace(state, scale=max(scale, state.least_scale)))
        return fit

    def _scale(self, residuals: Array) -> float:
        residuals, least = self.problem.of_used(residuals), self.problem.scaling.resolution
        scale = float(residual_scale(residuals))
        return max(scale if scale > least else float(nonzero_scale(residuals, least)), least)
