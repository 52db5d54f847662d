"""Rounds of weighing rows by their held-out residuals, and following the path again."""

from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import weighted_sum
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.scale import nonzero_scale, residual_scale
from crm_xp._core.statistics.weights import bisquare
from crm_xp._data.standardizing.problem import Problem
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.mm_lts.mm import M_TUNING

from .folds import Candidate, Folds, Validation
from .path import Path, Penalty, follow_path
from .refit import Refits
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
    scale: float
    noise: Array


@dataclass(frozen=True)
class Rounds:
    problem: Problem  # with its rows filled
    found: Findings
    left_out: Array
    penalty: Penalty

    def run(self, refit: bool | None, announce: Announce) -> Outcome:
        """``refit`` is None if cross-validation is to decide."""
        xp, y = backend_of(self.left_out).xp, self.problem.rows.response
        # The first weights reject only an extreme response.
        away = y - median(self.problem.copied(y))
        weights = xp.astype(xp.abs(away) < M_TUNING * self._scale(away), y.dtype)
        discount, rough = (
            xp.ones_like(y),
            replace(self.penalty, tol=SETTINGS.rough_tol, max_iter=SETTINGS.rough_steps),
        )
        for _ in range(SETTINGS.most_rounds):
            announce("weighing rows")
            folds, validation, sd = self._pose(weights * discount, power=1)
            best, previous = (
                follow_path(folds, rough, validation, SETTINGS.rough_ratio).best,
                weights,
            )
            residuals = best.held_out / self._allowance(folds, best.alpha)
            weights, discount, _ = self._weigh(residuals, best.coef[-1, :] / sd)
            moved = self.problem.rows.count(xp.abs(weights - previous) > 0.5)
            if moved <= SETTINGS.settled_share * self.problem.census.n_rows:
                break
        announce("path")
        folds, validation, sd = self._pose(weights * discount, power=2)
        refits = None
        if refit is not False:
            refits = Refits(
                folds, xp.sum(validation.weights * (1 - self.left_out), axis=1), self.penalty.alpha
            )
        path = follow_path(folds, self.penalty, validation, SETTINGS.fine_ratio, refits)
        sparse = path.sparse and (
            refit or path.sparse.loss <= SETTINGS.refit_margin * path.best.loss
        )
        chosen = path.sparse if sparse and path.sparse else path.best
        _, final, scale = self._weigh(chosen.held_out, chosen.coef[-1, :] / sd)
        return Outcome(
            path, chosen, chosen.coef / sd, sd, weights, discount, scale, scale / xp.sqrt(final)
        )

    def _pose(self, weights: Array, power: int) -> tuple[Folds, Validation, Array]:
        """With each column divided by its standard deviation under these weights."""
        rows, centered = self.problem.rows, self.problem.scaling.fit_intercept
        xp = backend_of(weights).xp
        validation = Validation(self.left_out, rows.weighted(weights), power)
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
        backend, n = backend_of(folds.y), folds.y.shape[0]
        xp = backend.xp
        imputed = backend.sum_by_index(self.found.rows, xp.ones_like(self.found.sd), n)
        variance = 1 + xp.sum(leverages(folds, alpha) * self.left_out, axis=0)
        excess = backend.clip(variance / median(self.problem.copied(variance)), low=1.0)
        return xp.where(imputed > 0, 1.0, xp.sqrt(excess))

    def _weigh(self, residuals: Array, slopes: Array) -> tuple[Array, Array, float]:
        """Robust weights, the discounts σ² / (σ² + v) of the conditional method, and σ."""
        backend, found = backend_of(residuals), self.found
        xp, parts = backend.xp, (found.sd * backend.xp.take(slopes, found.columns)) ** 2
        variance = backend.clip(
            backend.sum_by_index(found.rows, parts, residuals.shape[0]), low=0.0
        )
        scale = self._scale(residuals)
        for _ in range(3):  # A fixed point, from above.
            discount = 1 / (1 + variance / scale**2)
            scale = self._scale(residuals * xp.sqrt(discount))
        return bisquare(residuals * xp.sqrt(discount), M_TUNING * scale), discount, scale

    def _scale(self, residuals: Array) -> float:
        residuals, least = self.problem.copied(residuals), self.problem.scaling.resolution
        scale = float(residual_scale(residuals))
        return max(scale if scale > least else float(nonzero_scale(residuals, least)), least)
