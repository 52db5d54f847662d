"""The fits to rows that belong to units, with or without absorbed effects.

A cell's unit says more of it than a response does whose own level is unknown. So the cells are
flagged first, and the regression then weighs each row by what its imputations leave unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.absorbing import Dummies
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._core.statistics.families import Family
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.cleaner import Cleaner
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.learn import learning_size
from crm_xp._results.counts import Variation
from crm_xp._results.effects import Effects

from .absorbed import Absorber
from .design import Design
from .generalized import MeanState
from .learn import Solver, Stages, first_stages
from .least_squares import with_learned_noise
from .pipeline import Estimate
from .regression import FilledRows, RegressionState, State, regress
from .settings import SETTINGS
from .study import Equation, Study


def flag_alone(
    study: Study, sample: StandardizedRows, offset: float, rng: np.random.Generator
) -> tuple[Cleaner, Design, Findings]:
    """With no say for the responses, and under this ``offset`` to the log odds."""
    raw, table = study.raw, study.inputs.table
    cleaner = Cleaner.learn(sample, raw.scaling.x, raw.user.x, rng)
    found = cleaner.with_offset(offset).examine(raw.rows)
    own = [found] if sample is raw.rows else [cleaner.examine(sample)]
    design = study.equations(sample, cleaner.model, own)[0]
    cleaner, found = cleaner.learn_units(table, raw.rows, found, raw.user.x, offset, rng)
    return cleaner, design, found


def learning_rows(problem: Problem, rng: np.random.Generator) -> Array:
    return sample_rows(problem.rows.used, learning_size(problem.rows.flagged.shape[1]), rng)


def learn_pooled(
    problem: Problem,
    filled: FilledRows,
    make_solver: Callable[[Equation], Solver],
    rng: np.random.Generator,
) -> Stages:
    """With one intercept, on a sample."""
    some = learning_rows(problem, rng)
    solver = make_solver(Equation(problem, replace(problem.rows.take(some), mass=None)))
    filled = replace(filled.take(some), mass=None)
    state = solver.start(filled, None, 0.0)
    stages = first_stages(state, filled)
    for _ in range(SETTINGS.rounds):
        state = solver.refit(state, filled, 0.0)
    return replace(stages, state=state)


@dataclass(frozen=True)
class Absorbing:
    """One response's fit with absorbed effects."""

    problem: Problem  # in which the columns that they absorb are not estimated
    absorber: Absorber
    response: Response

    @classmethod
    def of(
        cls, problem: Problem, filled: FilledRows, table: Table, response: Response, family: bool
    ) -> "Absorbing":
        assert table.schema.factors is not None
        assert table.memberships is not None
        backend, rows = backend_of(filled.design), problem.rows
        codes = move_like(table.memberships.absorbed, filled.design)
        sizes = [len(factor.levels) for factor in table.schema.factors.absorbed]
        dummies = Dummies([backend.clip(own, low=0) for own in codes], sizes)
        mass = rows.weighted(backend.xp.astype(~rows.lost, filled.design.dtype))
        absorber = Absorber(filled, dummies, mass, family)
        return cls(_without_absorbed(problem, absorber.varying()), absorber, response)

    def learn(self, family: Family | None, noise: str, rng: np.random.Generator) -> State:
        """From Huber's fit, a few rounds of learning the noise on a sample, and of fitting."""
        problem, absorber = self.problem, self.absorber
        least = max(problem.scaling.resolution, problem.scaling.least_scale)
        some = learning_rows(problem, rng)
        coef, scale = absorber.start(problem.active, max(least, 1.0 * bool(family)))
        state: State = RegressionState(coef, scale, least, problem.active, normality=1.0)
        if family:
            state = MeanState(coef, problem.active, family.starts(take(absorber.y, some))[0])
        for _ in range(SETTINGS.rounds):
            state = regress(state, absorber.sums, 1.0, SETTINGS.steps_a_round)[0]
            sample = absorber.rows.take(some)
            if family:
                fit = sample.fit(state)
                state = replace(state, family=state.family.learned(fit.y, fit.eta, fit.variance))
            else:
                state = with_learned_noise(state, sample, problem.labels, noise, 1.0)
                if state.noise.heaviness:
                    absorber.allow_for_noisy_levels(state)
        absorber.settle(state)
        return state

    def concluded(self, estimate: Estimate, state: State) -> Estimate:
        """From an ``estimate`` for the absorber's rows, that for the rows as they are."""
        absorber, problem, fit = self.absorber, self.problem, estimate.fit
        aside = move_like(self.response.set_aside, absorber.mass) & ~problem.rows.lost
        effects = absorber.by_level(state.coef, aside)
        fields: dict[str, Any] = {}
        errors = fit.errors.times(self._correction())
        if fit.outcome is None:
            rows, xp = absorber.rows, backend_of(effects).xp
            own = rows.fit(state).residuals
            within = Variation.of(rows.response - rows.offset, own, rows.mass * fit.weights)
            fields["r_squared"] = within.r_squared(centered=False)
            errors = replace(errors, noise=errors.noise / absorber.for_leverage)
            by_row = absorber.dummies.times(xp.where(xp.isnan(effects), 0.0, effects))
            problem.rows.response = problem.rows.response - by_row
        fields["_effects"] = Effects.of(
            absorber.dummies, effects * problem.user.y_unit, absorber.mass > 0, count_nonzero(aside)
        )
        fit = replace(fit, errors=errors, converged=fit.converged and absorber.converged)
        return replace(estimate, fit=fit, fields=fields)

    def _correction(self) -> float:
        """Of the variances, for the effects. Those that are nested in the groups count as one."""
        dummies, used, groups = (
            self.absorber.dummies,
            self.absorber.mass > 0,
            self.problem.rows.groups,
        )
        xp, (rows,) = backend_of(used).xp, backend_of(used).xp.nonzero(used)
        groups = xp.reshape(take(groups, rows), (rows.shape[0], -1))
        each = (take(codes, rows) for codes in dummies.codes)
        lost = 1 + sum(_levels_unless_nested(codes, groups) - 1 for codes in each)
        left = self.problem.census.n_effective - self.problem.active.shape[0]
        share = self.problem.census.n_effective / self.problem.census.n_rows
        return float(left / max(left - lost * share, 1.0))


def _levels_unless_nested(codes: Array, groups: Array) -> int:
    """Their number; or 1 if each lies within one group, in some way of grouping."""
    xp = backend_of(codes).xp
    order = xp.argsort(codes)
    codes, groups = take(codes, order), take(groups, order)
    same = codes[1:] == codes[:-1]
    spans = xp.any(same[:, None] & (groups[1:, :] != groups[:-1, :]), axis=0)
    return 1 + count_nonzero(~same) if bool(xp.all(spans)) else 1


def _without_absorbed(problem: Problem, varying: np.ndarray) -> Problem:
    if not (problem.estimated[1:] & varying).any():
        raise InputError(
            "No column of X varies within the levels that are absorbed, so no slope is left. "
            "Absorb fewer factors, or add a column that varies."
        )
    if len(absorbed := np.flatnonzero(problem.estimated[1:] & ~varying)):
        warn(
            f"Absorbed by the effects, so given coefficient 0: {problem.schema.describe(absorbed)} "
            "(constant within their levels, or there a combination of earlier columns). Drop what "
            "is absorbed to silence this."
        )
    return replace(problem, estimated=problem.estimated & np.r_[False, varying])
