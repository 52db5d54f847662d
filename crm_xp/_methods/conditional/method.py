"""The conditional method: learning on a sample, and then the last regression on all rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import ConvergenceWarning, InputError, warn
from crm_xp._core.linalg.sandwich import Sandwich, inverse_among
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.families import Family
from crm_xp._core.statistics.noise import NOISES, other_fit
from crm_xp._data.inputs.options import check_choice, check_count, check_family, check_number
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.cell_model.cleaner import Cleaner, doubted_distance
from crm_xp._methods.cell_model.learn import learning_sample
from crm_xp._methods.cell_model.model import relative_offset

from .disagreement import warn_of_disagreement
from .flagging import FlaggingModel
from .generalized import Scoring, separating_columns
from .learn import Learned, Learner, Solver, Stages
from .least_squares import LeastSquares
from .new_rows import cleaner_for_new_rows
from .panels import Absorbing, flag_alone, learn_pooled
from .pipeline import Estimate, Estimates
from .rare import with_rare_outcomes
from .regression import FilledRows, State, regress
from .result import ConditionalFit
from .settings import SETTINGS, Mechanisms
from .study import Equation, OnColumns, Study


class Partitions(Protocol):
    """Rows that are held elsewhere. Each call is one pass, in which they are flagged and filled."""

    has_more_rows: bool
    #: The rows of the sample that a fit in memory would learn from, if they are known.
    drawn: np.ndarray | None
    final_sums: Any  # a family's, which the pass for the sandwich takes too

    def sums(self, flagging: FlaggingModel, state: State) -> Any: ...

    def sandwich(self, flagging: FlaggingModel, state: State, inverse_gram: Array) -> Sandwich: ...


class Conditional:
    name, result = "conditional", ConditionalFit

    def __init__(
        self,
        *,
        family: str,
        false_alarms: float,
        noise: str,
        fit_intercept: bool,
        protect: Any,
        tol: float,
        max_iter: int,
    ) -> None:
        self.noise, self.use = check_choice("noise", noise, NOISES), Mechanisms()
        self.false_alarms = check_number("false_alarms", false_alarms, 1e-12, 0.5)
        self.tol, self.max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
        self.family = family_for(family, noise)
        self.scaling = ScalingOptions(
            fit_intercept, protect=protect, codes=True, family=bool(self.family)
        )

    def estimate(
        self,
        study: Study,
        rng: np.random.Generator,
        announce: Announce,
        partitions: Partitions | None = None,
    ) -> Estimates:
        """With ``partitions``, the study's rows are a sample of theirs."""
        if study.inputs.table.schema.factors:
            return self._estimate_in_units(study, rng, announce)
        learned, cleaner = self._learn(study, rng, announce, partitions and partitions.drawn)
        announce("all rows")
        flagging, rows = learned.flagging, study.raw.rows
        if self.use.fewer_flags_for_many_rows:
            flagging = flagging.for_all(study.n_rows)
        fitted, shown = flagging.examine(rows, self.false_alarms, learned.flags_of_all_rows)
        with study.filled(flagging.design, fitted) as regressions:
            last = [
                self._last_regression(*pair, stages, learned.n_rounds, flagging, partitions)
                for pair, stages in zip(regressions, learned.stages, strict=True)
            ]
        del fitted, regressions
        each = [estimate for estimate, _ in last]
        if isinstance(study, OnColumns) and not self.family:
            shown, weights, noise = flagging.report(rows, shown, last[0][1])
            errors = replace(each[0].fit.errors, noise=noise)
            each = [replace(each[0], fit=replace(each[0].fit, weights=weights, errors=errors))]
        return Estimates(each, flagging.design, shown, cleaner)

    @property
    def may_absorb(self) -> bool:
        """With few rows to a level, effects would bias a logistic fit's slopes."""
        return not (self.family and self.family.has_labels)

    def _solver(self, rng: np.random.Generator) -> Callable[[Equation], Solver]:
        if self.family:
            return partial(Scoring, family=self.family)
        return partial(LeastSquares, noise=self.noise, rng=rng)

    def _estimate_in_units(
        self, study: Study, rng: np.random.Generator, announce: Announce
    ) -> Estimates:
        announce("cell model")
        raw, table, offset = study.raw, study.inputs.table, relative_offset(self.false_alarms)
        cleaner, design, found = flag_alone(study, learning_sample(raw.sample, rng), offset, rng)
        announce("all rows")
        each = []
        with study.filled(design, found) as regressions:
            for (problem, filled), response in zip(
                regressions, study.inputs.responses, strict=True
            ):
                filled = filled.with_loadings()
                if table.schema.factors.absorbed:
                    absorbing = Absorbing.of(problem, filled, table, response, bool(self.family))
                    each.append(self._absorbed(absorbing, rng))
                else:
                    stages = learn_pooled(problem, filled, self._solver(rng), rng)
                    each.append(self._last_regression(problem, filled, stages, 0)[0])
            credible = doubted_distance(raw.rows, each[0].fit.weights, raw.scaling.x, cleaner.model)
        model, offset = cleaner.model.for_new_rows(), offset + SETTINGS.usual_offset
        cleaner = replace(cleaner, model=model, log_odds_offset=offset, credible=credible)
        return Estimates(each, design, found, cleaner)

    def _absorbed(self, absorbing: Absorbing, rng: np.random.Generator) -> Estimate:
        """Once the effects have converged with the slopes, the last regression holds them."""
        absorber, state = absorbing.absorber, absorbing.learn(self.family, self.noise, rng)
        state, _, n_steps, _ = regress(state, absorber.sums, self.tol, self.max_iter)
        absorber.settle(state)
        stages = Stages(state, state, absorbing.problem.census.n_rows, 0.0)
        return absorbing.concluded(
            *self._last_regression(absorbing.problem, absorber.rows, stages, n_steps)
        )

    def _learn(
        self, study: Study, rng: np.random.Generator, announce: Announce, drawn: Any
    ) -> tuple[Learned, Cleaner]:
        """On a sample, which is freed on return."""
        drawn = with_rare_outcomes(study.raw.sample, rng, drawn) if self.family else drawn
        sample = learning_sample(study.raw.sample, rng, drawn)
        learner = Learner(study, sample, self._solver(rng), self.use)
        offset = relative_offset(self.false_alarms)
        # More flags than the odds ask for would trim the residuals, and bias the fit.
        learned = learner.learn(min(offset, 0.0), min(SETTINGS.rounds, self.max_iter), announce)
        with learner.filled(learned.imputed) as filled:
            if learner.is_whole:  # The last flags can then rest on the final slopes.
                learned = learned.with_states(
                    [
                        regress(stages.state, rows.sums, self.tol, self.max_iter)[0]
                        for stages, rows in zip(learned.stages, filled, strict=True)
                    ]
                )
            weights = learner.weights(learned, filled)
        del filled
        learned = replace(learned, imputed=())
        cleaner = cleaner_for_new_rows(study, sample, learned, weights, offset, self.use, rng)
        return learned, cleaner

    def _last_regression(
        self,
        problem: Problem,
        filled: FilledRows,
        stages: Stages,
        n_rounds: int,
        flagging: Any = None,
        partitions: Partitions | None = None,
    ) -> tuple[Estimate, State]:
        state = replace(stages.state, active=problem.active)
        estimate, state = self._converge(state, filled.sums, n_rounds)
        if partitions and partitions.has_more_rows:
            sums = partial(partitions.sums, flagging)
            estimate, state = self._converge(state, sums, n_rounds)
        sandwich_at = partial(partitions.sandwich, flagging) if partitions else filled.sandwich
        sandwich = sandwich_at(state, inverse_among(estimate.gram, state.active))
        errors = SamplingError.of(sandwich, estimate.gram, state.active, problem.census.n_effective)
        estimate = replace(estimate, errors=errors)
        for_family = partial(_conclude_for_family, sums=partitions and partitions.final_sums)
        conclude = for_family if self.family else partial(self._conclude, stages)
        return conclude(problem, filled, estimate, state), state

    def _conclude(
        self,
        stages: Stages,
        problem: Problem,
        filled: FilledRows,
        estimate: StandardizedFit,
        state: State,
    ) -> Estimate:
        """With the rows' weights and noise, and any other fit that is defensible."""
        if self.noise == "auto":
            warn_of_disagreement(stages, estimate.errors, problem.schema)
        fit, rows = filled.fit(state), problem.rows
        weights, noise = fit.weights(), state.scale / backend_of(state.coef).xp.sqrt(fit.discount)
        n_rejected, n_used = rows.count(weights == 0), problem.sample.response.shape[0]
        other = other_fit(state.noise, self.noise, n_rejected, n_used, stages.rejected_if_normal)
        errors = replace(estimate.errors, noise=noise)
        estimate = replace(estimate, weights=weights, errors=errors, alternative=other)
        return Estimate(problem, estimate, state.noise.cutoffs(state.scale))

    def _converge(
        self,
        state: State,
        sums_at: Callable[[State], Any],
        n_rounds: int,
    ) -> tuple[StandardizedFit, State]:
        """The rounds of the search count among the iterations."""
        left = self.max_iter - n_rounds
        state, sums, steps, converged = regress(state, sums_at, self.tol, max(left, 1), near=True)
        if not (converged := converged and left > 0):
            warn(
                f"The conditional method did not converge in max_iter={self.max_iter} steps. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )
        n_iter, gram = min(n_rounds + steps, self.max_iter), sums.equations.gram
        return StandardizedFit(state.coef, state.scale, None, n_iter, converged, gram), state


def family_for(name: str, noise: str) -> Family | None:
    if (family := check_family(name)) and noise != "auto":
        raise InputError(f"noise={noise!r} is for a normal response: leave it out with a family.")
    return family


def _conclude_for_family(
    problem: Problem, filled: FilledRows, estimate: StandardizedFit, state: State, sums: Any
) -> Estimate:
    unknown = estimate.errors.unknown | separating_columns(state, filled, problem.schema, sums)
    fit, errors = filled.fit(state), replace(estimate.errors, unknown=unknown)
    estimate = replace(estimate, weights=fit.weights(), errors=errors, outcome=fit.outcome(filled))
    return Estimate(problem, estimate, (0.0, 0.0))
