"""The penalised method: flags from a sample, and then the path of penalties on all rows."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import ConvergenceWarning, InputError, warn
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.noise import NOISES, other_fit
from crm_xp._data.inputs.options import check_choice, check_count, check_flag, check_number
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.cell_model.cleaner import Cleaner, doubted_distance, is_wide
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.learn import learning_sample
from crm_xp._methods.cell_model.loadings import Loadings
from crm_xp._methods.conditional.design import COLUMNS, Design
from crm_xp._methods.conditional.generalized import Scoring
from crm_xp._methods.conditional.learn import Learner, Solver
from crm_xp._methods.conditional.method import family_for
from crm_xp._methods.conditional.new_rows import best_offset
from crm_xp._methods.conditional.panels import flag_alone
from crm_xp._methods.conditional.pipeline import Estimate, Estimates
from crm_xp._methods.conditional.regression import FilledRows, RegressionState
from crm_xp._methods.conditional.settings import SETTINGS as CONDITIONAL
from crm_xp._methods.conditional.settings import Mechanisms
from crm_xp._methods.conditional.study import Equation, OnColumns, Study

from .folds import Candidate, deal_folds
from .generalized import FamilyPath, refitted
from .path import Path, Penalty
from .result import PenalizedFit, PenaltyPath
from .rounds import ElasticNet, Outcome, Rounds, with_level
from .settings import SETTINGS
from .tall import is_tall

_NO_ERRORS = (
    "A penalised fit has no standard errors or p-values, as its slopes are shrunk and selected. "
    "bootstrap gives how often each column is chosen."
)


@dataclass(frozen=True)
class _Flags:
    cleaner: Cleaner
    design: Design
    fitted: Findings  # the cells that are imputed for the fit
    shown: Findings  # those that are reported
    offset: float  # of the log odds, under which the former were found
    states: list[RegressionState] | None = None  # of the fits that revised them


class Penalized:
    name, result = "penalised", PenalizedFit
    may_absorb = False

    def __init__(
        self,
        *,
        family: str,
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
        self.family = family_for(family, noise)
        self.refit = None if _is_auto(refit) else check_flag("refit", refit)
        if self.refit and not self.l1_ratio:
            raise InputError(
                "Ridge chooses no columns to refit: set refit=False, or raise l1_ratio."
            )
        if self.refit is None and (self.alpha or self.l1_ratio < 1 or self.family):
            self.refit = False
        self.tol, self.max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
        self.scaling = ScalingOptions(
            fit_intercept, protect=protect, penalized=True, codes=True, family=bool(self.family)
        )

    def estimate(self, study: Study, rng: np.random.Generator, announce: Announce) -> Estimates:
        raw, sample = study.raw, learning_sample(study.raw.sample, rng)
        alone = is_wide(*sample.flagged.shape) or (
            self.family and not is_tall(*sample.flagged.shape)
        )
        alone = alone or study.inputs.table.schema.factors
        flag = self._flag_alone if alone else self._flag_with_response
        flags = flag(study, sample, rng, announce)
        del sample
        alone = flags.states is None and isinstance(study, OnColumns)
        errors, each = Loadings.of([flags.fitted], raw.rows.design) if alone else None, []
        with study.filled(flags.design, flags.fitted) as regressions:
            for j, (problem, filled) in enumerate(regressions):
                filled = filled if errors is None else replace(filled, errors=errors)
                solve = self._solve_for_family if self.family else self._solve
                estimate, outcome = solve(
                    problem, filled, flags.states and flags.states[j], rng, announce
                )
                each.append(estimate)
        del regressions, filled
        cleaner = replace(flags.cleaner, model=flags.cleaner.model.for_new_rows())
        offset = _new_row_offset(raw.rows, flags, outcome) if outcome and len(each) == 1 else 0.0
        with COLUMNS.filled(raw.rows, [flags.fitted]):
            credible = doubted_distance(
                raw.rows, each[-1].fit.weights, raw.scaling.x, cleaner.model
            )
        cleaner = replace(cleaner, log_odds_offset=offset, credible=credible)
        return Estimates(each, flags.design, flags.shown, cleaner)

    def _flag_alone(
        self, study: Study, sample: StandardizedRows, rng: np.random.Generator, announce: Announce
    ) -> _Flags:
        """In a wide table the residuals say too little of a cell, so the response has no part."""
        announce("cell model")
        offset = SETTINGS.log_odds_offset
        cleaner, design, found = flag_alone(study, sample, offset, rng)
        return _Flags(cleaner, design, found, found.without_offset(offset), offset)

    def _flag_with_response(
        self, study: Study, sample: StandardizedRows, rng: np.random.Generator, announce: Announce
    ) -> _Flags:
        def solver(equation: Equation) -> Solver:
            if self.family:
                return Scoring(equation, self.family)
            return ElasticNet(equation, self._penalty(equation.problem), self.noise, rng)

        learner = Learner(study, sample, solver, Mechanisms(normal_likelihood=False))
        learned = replace(learner.learn(0.0, CONDITIONAL.rounds, announce), imputed=())
        flagging, states = learned.flagging, [stages.state for stages in learned.stages]
        found = flagging.examine(study.raw.rows, None, learned.flags_of_all_rows)[0]
        cleaner = Cleaner(study.raw.scaling.x, flagging.full_model)
        return _Flags(cleaner, flagging.design, found, found, 0.0, states)

    def _penalty(self, problem: Problem) -> Penalty:
        return Penalty.of(self.l1_ratio, self.alpha, problem.user.y_unit, self.tol, self.max_iter)

    def _solve(
        self,
        problem: Problem,
        filled: FilledRows,
        start: Any,
        rng: np.random.Generator,
        announce: Announce,
    ) -> tuple[Estimate, Outcome]:
        """``start`` is the state of the fit that revised the flags, if there was one."""
        penalty, left_out = self._penalty(problem), deal_folds(problem.rows, rng)
        per_alpha, l1_ratio = penalty.in_units_of_y(problem.user.y_unit)
        rounds = Rounds(problem, filled, left_out, penalty, self.noise)
        outcome = rounds.run(self.refit, announce, start)
        self._check(outcome.path, outcome.chosen, per_alpha)
        fields = {
            "path": _path(problem, outcome.path, outcome.sd, per_alpha),
            "alpha": outcome.chosen.alpha * per_alpha,
            "l1_ratio": l1_ratio if self.alpha is None else self.l1_ratio,
            "refitted": outcome.chosen is outcome.path.sparse,
        }
        cutoffs = outcome.state.noise.cutoffs(outcome.state.scale)
        return Estimate(problem, _estimate(problem, outcome, self.noise), cutoffs, fields), outcome

    def _solve_for_family(
        self,
        problem: Problem,
        filled: FilledRows,
        start: Any,
        rng: np.random.Generator,
        announce: Announce,
    ) -> tuple[Estimate, Any]:
        """With no ``start``, a first path shows the family's parameters for a second."""
        assert self.family is not None
        announce("path")
        paths = FamilyPath(problem, filled, deal_folds(problem.rows, rng), self._penalty(problem))
        null = Scoring(Equation(problem, problem.rows), self.family).without_slopes(filled)[-1]
        fit = filled.fit(start or null)
        if start is None:
            _, start, fit = paths.follow(null, null.coef[0], fit.believed)
            family = start.family.learned(*map(problem.of_used, (fit.y, fit.eta, fit.variance)))
            start, fit = replace(start, family=family), replace(fit, family=family, held=None)
        path, state, _ = paths.follow(start, null.coef[0], fit.believed)
        self._check(path, path.best, 1.0)
        state = refitted(state, filled) if self.refit else state
        fit, errors = (
            filled.fit(state),
            SamplingError(problem.census.n_effective, 0.0, caveat=_NO_ERRORS),
        )
        estimate = StandardizedFit(
            state.coef,
            1.0,
            fit.weights(),
            max(path.n_steps, 1),
            path.best.converged,
            errors=errors,
            outcome=fit.outcome(filled),
        )
        fields = {"path": _path(problem, path, paths.sd, 1.0), "alpha": path.best.alpha}
        fields |= {"l1_ratio": self.l1_ratio, "refitted": bool(self.refit)}
        return Estimate(problem, estimate, (0.0, 0.0), fields), None

    def _check(self, path: Path, chosen: Candidate, per_alpha: float) -> None:
        alpha = chosen.alpha * per_alpha
        if not chosen.converged:
            warn(
                f"The solver did not converge in max_iter={self.max_iter} steps at "
                f"alpha={alpha:.3g}. Raise max_iter, tol or alpha.",
                ConvergenceWarning,
            )
        if path.too_short and chosen is path.best:
            warn(
                f"The weakest penalty that was tried, alpha={alpha:.3g}, predicts best, so the "
                "slopes may be shrunk too far. Try a smaller alpha, or ridge with l1_ratio=0.",
                ConvergenceWarning,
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
        with_level(problem, outcome.slopes, outcome.weights * outcome.discount),
        state.scale,
        outcome.weights,
        n_iter,
        converged,
        errors=errors,
        alternative=other,
    )


def _path(problem: Problem, path: Path, sd: Array, per_alpha: float) -> PenaltyPath:
    scale, unit = problem.user.x.scale, problem.user.y_unit
    xp, (coef, sd) = backend_of(scale).xp, move_like((path.coef, sd), scale)
    column_sd = xp.where(xp.isinf(sd), 0.0, sd * scale)
    return PenaltyPath(
        path.alphas * per_alpha, coef * unit / (sd * scale), path.losses * unit, column_sd
    )


def _new_row_offset(rows: StandardizedRows, flags: _Flags, outcome: Outcome) -> float:
    """The offset for new rows under which the held-out responses are predicted best."""
    xp, found, residuals = backend_of(rows.design).xp, flags.fitted, outcome.residuals
    if flags.states:  # New rows are flagged without a response.
        found = flags.cleaner.examine(rows, 0 * flags.cleaner.units.scale)
        residuals = residuals + _repaired(rows, flags, flags.fitted, outcome)
        residuals = residuals - _repaired(rows, flags, found, outcome)
    effects = flags.design.repairs(rows, found, outcome.slopes)
    mass = rows.counted(xp.astype(outcome.weights > 0, residuals.dtype))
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
    return best_offset(found, flags.offset, effects, residuals, mass, offsets)[0]


def _repaired(rows: StandardizedRows, flags: _Flags, found: Findings, outcome: Outcome) -> Array:
    """How far these imputations move each row's fitted value."""
    effects = flags.design.repairs(rows, found, outcome.slopes)
    return backend_of(effects).sum_by_index(found.rows, effects, rows.design.shape[0])
