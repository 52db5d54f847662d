"""Penalised regression, as the user calls it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import ConvergenceWarning, InputError, warn
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.noise import NOISES, other_fit
from crm_xp._data.inputs.options import Seed, check_choice, check_count, check_flag, check_number
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.cell_model.api import Cleaned
from crm_xp._methods.cell_model.cleaner import Cleaner, doubted_distance, is_wide, replacements
from crm_xp._methods.cell_model.effects import Effects
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.learn import learning_sample
from crm_xp._methods.conditional.after_cleaning import CleaningRegression
from crm_xp._methods.conditional.learn import Learner
from crm_xp._methods.conditional.new_rows import best_offset
from crm_xp._methods.conditional.regression import RegressionState, RowFit, filled_with
from crm_xp._methods.conditional.settings import SETTINGS as CONDITIONAL
from crm_xp._methods.conditional.settings import Mechanisms
from crm_xp._results.build import CellDetails, cellwise_fit
from crm_xp._results.counts import count_extreme_cells
from crm_xp._results.fits import RegressionFit

from .folds import deal_folds
from .path import Penalty
from .result import PenalizedFit, PenaltyPath
from .rounds import ElasticNet, Outcome, Rounds, with_level
from .settings import SETTINGS

_NO_ERRORS = (
    "A penalised fit has no standard errors or p-values, as its slopes are shrunk and selected. "
    "bootstrap gives how often each column is chosen."
)


def penalized_regression(
    X: Any,
    y: Any,
    l1_ratio: float = 1.0,
    alpha: float | str = "auto",
    *,
    sample_weight: Any = None,
    groups: Any = None,
    refit: bool | str = "auto",
    noise: str = "auto",
    fit_intercept: bool = True,
    protect: Any = "auto",
    tol: float = 1e-4,
    max_iter: int = 5000,
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> Any:
    """Fit a lasso, an elastic net or a ridge that resists bad cells. ``X`` may have any shape.

    Bad cells are found and imputed as by `find_cells`. The fit then minimises
    ``mean(w r²) / 2 + alpha * (l1_ratio * |b| + (1 - l1_ratio) * b'b / 2)``, with each column
    divided by its standard deviation, and with robust weights ``w`` of mean 1.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
    y : array of shape (n,) or (n, k), column names, or a formula
        As in `conditional_regression`. Each response gets its own penalty.
    l1_ratio : float, default 1
        From 0 for ridge to 1 for the lasso.
    alpha : float or "auto", default "auto"
        The penalty; by default it is chosen by robust five-fold cross-validation. ``l1_ratio``
        then applies to the standardised ``y``, so that the choice does not depend on its units.
    refit : bool or "auto", default "auto"
        Whether to choose few columns, by extended BIC, and refit them with no penalty. "auto"
        does so for a lasso with ``alpha="auto"``, unless cross-validation is clearly against it.
    noise : {"auto", "normal", "heavy"}, default "auto"
        As in `conditional_regression`.
    tol : float, default 1e-4
        Stop when the duality gap is this share of the variance of ``y``.
    max_iter : int, default 5000
        The most steps of the solver at one penalty. The chosen one warns if it needed more.
    sample_weight, groups
        As in `crm`.
    fit_intercept, protect, missing_values, bounds, missing_y, unseen_levels
        As in `crm`.
    backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    PenalizedFit
        For several responses, a `MultiResponseFit` of those.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 300, scattered=0.03, random_state=0)
    >>> noise = np.random.default_rng(1).normal(size=100)
    >>> y = 3 * data.X_clean[:, 4] - 3 * data.X_clean[:, 40] + noise
    >>> crm_xp.penalized_regression(data.X, y).coef.nonzero()[0]
    array([ 4, 40])
    """
    method = Penalized(l1_ratio, alpha, refit, noise, fit_intercept, protect, tol, max_iter)
    regression = CleaningRegression(
        method,
        missing_y,
        unseen_levels,
        backend,
        device,
        random_state,
        progress,
        missing_values,
        bounds,
    )
    return regression.run(X, y, sample_weight, groups)


@dataclass(frozen=True)
class PenalizedDetails:
    cells: CellDetails
    cleaner: Cleaner
    path: PenaltyPath
    alpha: float
    l1_ratio: float
    refitted: bool


class Penalized:
    name = "penalised"
    log_odds_offset = 0.0  # for columns that are cleaned before the regression

    def __init__(
        self,
        l1_ratio: float,
        alpha: Any,
        refit: Any,
        noise: str,
        fit_intercept: bool,
        protect: Any,
        tol: float,
        max_iter: int,
    ) -> None:
        self.l1_ratio = check_number("l1_ratio", l1_ratio, 0, 1)
        self.alpha = None if _is_auto(alpha) else check_number("alpha", alpha, 1e-300)
        if self.alpha == inf:
            raise InputError("alpha=inf leaves only an intercept: pass a finite alpha, or 'auto'.")
        self.noise = check_choice("noise", noise, NOISES)
        self.refit = None if _is_auto(refit) else check_flag("refit", refit)
        if self.refit and not self.l1_ratio:
            raise InputError(
                "Ridge chooses no columns to refit: set refit=False, or raise l1_ratio."
            )
        if self.refit is None and (self.alpha or self.l1_ratio < 1):
            self.refit = False
        self.tol, self.max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
        self.scaling = ScalingOptions(fit_intercept, protect=protect, penalized=True, codes=True)

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, PenalizedDetails]:
        rows, units, left_out = problem.rows, problem.scaling.x, deal_folds(problem.rows, rng)
        cleaner, found, shown, state = self._flag(problem, rng, announce)
        effects = Effects.of(found, rows.design.shape[0])
        with filled_with([found], rows) as filled:
            start = None if state is None else filled.fit(state)
            estimate, outcome, details = self._solve(problem, effects, left_out, announce, start)
        del effects
        offset = _new_row_offset(problem, outcome, found, left_out)
        state, weights = outcome.state, outcome.weights
        del outcome, left_out  # Listing the cells is a narrow table's peak of memory.
        cells = replacements(table, rows, shown, problem.user.x)
        cleaner = replace(
            cleaner.trained_on(rows, table),
            units=problem.user.x,
            model=cleaner.model.for_new_rows(),
            log_odds_offset=offset,
            credible=doubted_distance(rows, weights, units),
        )
        extreme = count_extreme_cells(rows, units, table.schema)
        all_cells = CellDetails(cells, extreme, state.noise.cutoffs(state.scale))
        return estimate, details(all_cells, move_like(cleaner, table.values))

    def _flag(
        self, problem: Problem, rng: np.random.Generator, announce: Announce
    ) -> tuple[Cleaner, Findings, Findings, RegressionState | None]:
        """The cleaner, the cells to impute and those to report, and the fit that revised them.

        In a wide table the residuals say too little of a cell, so the response has no part.
        """
        units, rows, sample = problem.scaling.x, problem.rows, learning_sample(problem.sample, rng)
        if is_wide(*sample.flagged.shape):
            announce("cell model")
            cleaner = Cleaner.learn(sample, units, problem.user.x, rng)
            found = cleaner.with_offset(SETTINGS.log_odds_offset).examine(rows)
            return cleaner, found, found.without_offset(SETTINGS.log_odds_offset), None
        solver = ElasticNet(problem, sample, self._penalty(problem), self.noise, rng)
        learner = Learner(problem, sample, solver, Mechanisms(normal_likelihood=False))
        learned = learner.learn(0.0, CONDITIONAL.rounds, announce)
        found = learned.flagging.examine(rows, None, learned.flagged if sample is rows else None)[0]
        return Cleaner(units, learned.flagging.full_model), found, found, learned.state

    def _penalty(self, problem: Problem) -> Penalty:
        return Penalty.of(self.l1_ratio, self.alpha, problem.user.y_unit, self.tol, self.max_iter)

    def estimate_cleaned(
        self,
        problem: Problem,
        cleaned: Cleaned,
        effects: Effects,
        rng: np.random.Generator,
        announce: Announce,
    ) -> tuple[StandardizedFit, PenalizedDetails]:
        left_out = deal_folds(problem.rows, rng)
        estimate, outcome, details = self._solve(problem, effects, left_out, announce)
        state = outcome.state
        cells = replace(cleaned.cells, cutoffs=state.noise.cutoffs(state.scale))
        return estimate, details(cells, cleaned.cleaner)

    def _solve(
        self,
        problem: Problem,
        effects: Effects,
        left_out: Array,
        announce: Announce,
        start: RowFit | None = None,
    ) -> tuple[StandardizedFit, Outcome, Callable[[CellDetails, Cleaner], PenalizedDetails]]:
        """On filled rows. The details still lack the cells and the cleaner."""
        unit, penalty = problem.user.y_unit, self._penalty(problem)
        per_alpha, l1_ratio = penalty.in_units_of_y(unit)
        outcome = Rounds(problem, effects.variance, left_out, penalty, self.noise).run(
            self.refit, announce, start
        )
        self._check(outcome, outcome.chosen.alpha * per_alpha)
        details = partial(
            PenalizedDetails,
            path=_path(problem, outcome, per_alpha),
            alpha=outcome.chosen.alpha * per_alpha,
            l1_ratio=l1_ratio if self.alpha is None else self.l1_ratio,
            refitted=outcome.chosen is outcome.path.sparse,
        )
        return _estimate(problem, outcome, self.noise), outcome, details

    def _check(self, outcome: Outcome, alpha: float) -> None:
        if not outcome.chosen.converged:
            warn(
                f"The solver did not converge in max_iter={self.max_iter} steps at "
                f"alpha={alpha:.3g}. Raise max_iter, tol or alpha.",
                ConvergenceWarning,
            )
        if outcome.path.too_short and outcome.chosen is outcome.path.best:
            warn(
                f"The weakest penalty that was tried, alpha={alpha:.3g}, predicts best, so the "
                "slopes may be shrunk too far. Try a smaller alpha, or ridge with l1_ratio=0.",
                ConvergenceWarning,
            )

    def report(
        self, fit: RegressionFit, details: PenalizedDetails, table: Table, response: Response
    ) -> PenalizedFit:
        fit = replace(fit, _filler=details.cleaner)
        return PenalizedFit(
            **vars(cellwise_fit(fit, details.cells, table, response)),
            alpha=details.alpha,
            l1_ratio=details.l1_ratio,
            refitted=details.refitted,
            path=move_like(details.path, table.values),
            _cleaner=details.cleaner,
        )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _estimate(problem: Problem, outcome: Outcome, kind: str) -> StandardizedFit:
    rows = problem.rows
    state, n = outcome.state, problem.census.n_rows
    other = other_fit(
        state.noise, kind, rows.count(outcome.weights == 0), n, outcome.rejected_if_normal
    )
    errors = SamplingError(
        problem.census.n_effective,
        0.0,
        noise=outcome.row_noise,
        held_out=outcome.residuals,
        caveat=_NO_ERRORS,
    )
    n_iter, converged = max(outcome.path.n_steps, 1), outcome.chosen.converged
    return StandardizedFit(
        with_level(problem, outcome.slopes[-1, :], outcome.weights * outcome.discount),
        state.scale,
        outcome.weights,
        n_iter,
        converged,
        errors=errors,
        alternative=other,
    )


def _path(problem: Problem, outcome: Outcome, per_alpha: float) -> PenaltyPath:
    scale, unit, path = problem.user.x.scale, problem.user.y_unit, outcome.path
    xp, (coef, sd) = backend_of(scale).xp, move_like((path.coef, outcome.sd), scale)
    column_sd = xp.where(xp.isinf(sd), 0.0, sd * scale)
    return PenaltyPath(
        path.alphas * per_alpha, coef * unit / (sd * scale), path.losses * unit, column_sd
    )


def _new_row_offset(problem: Problem, outcome: Outcome, found: Findings, left_out: Array) -> float:
    """The offset for new rows under which the held-out responses are predicted best."""
    backend, residuals = backend_of(left_out), outcome.residuals
    xp, fold = backend.xp, backend.first_true(backend.xp.take(left_out, found.rows, axis=1).T)
    effects = (found.values - found.read(problem.rows.design)) * outcome.slopes[fold, found.columns]
    mass = problem.rows.counted(xp.astype(outcome.weights > 0, residuals.dtype))
    # No offset moves a row without cells, so one last row stands for all of those.
    touched, index = xp.unique_inverse(found.rows)
    errors = mass * xp.abs(residuals)
    rest = xp.sum(errors, keepdims=True) - xp.sum(xp.take(errors, touched))
    residuals = xp.concat([xp.take(residuals, touched), rest])
    mass, found = (
        xp.concat([xp.take(mass, touched), xp.ones_like(rest)]),
        replace(found, rows=index),
    )
    offsets = [(offset, margin) for offset, margin in CONDITIONAL.new_row_offsets if offset < 0]
    return best_offset(found, SETTINGS.log_odds_offset, effects, residuals, mass, offsets)[0]
