"""The stages of the conditional method. The equations are in docs/conditional.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, move_like, take
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._core.statistics.noise import Residuals
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.effects import Effects
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.imputation import Imputed, Imputer
from crm_xp._methods.cell_model.learn import CellLearner, has_settled, learning_size
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.relations import Relations
from crm_xp._methods.cell_model.scatter import update_rows
from crm_xp._methods.mm_lts.mm import ROUGH, m_estimate, mm_start
from crm_xp._methods.mm_lts.problem import CasewiseProblem

from .flagging import FlaggingModel
from .regression import FilledRows, RegressionState, filled_with, regress
from .response import ResponseLikelihood
from .settings import SETTINGS, Mechanisms


@dataclass(frozen=True)
class Learned:
    flagging: FlaggingModel
    flagged: Array
    imputed: Sequence[Imputed]
    rejected_if_normal: float  # the share of the rows

    @property
    def state(self) -> RegressionState:
        return self.flagging.likelihood.state

    def with_state(self, state: RegressionState) -> "Learned":
        likelihood = replace(self.flagging.likelihood, state=state)
        return replace(self, flagging=replace(self.flagging, likelihood=likelihood))


def learn(
    problem: Problem,
    rows: StandardizedRows,
    log_odds_offset: float,
    rounds: int,
    noise: str,
    use: Mechanisms,
    rng: np.random.Generator,
    announce: Announce,
) -> Learned:
    """The cell model, a robust start, and rounds that revise the flags given the response."""
    X, gaps = rows.predictors_and_gaps
    announce("cell model")
    units = move_like(problem.user.x, X)
    found = CellLearner.of(X, gaps, units, rows.response, use.cells).learn()
    imputer, flagged = FullModel.of(found, X, gaps, units, use.cells).imputer, found.outlying
    model = replace(found.model, log_odds_offset=log_odds_offset)
    announce("robust start")
    imputed = imputer.complete(X, gaps | found.flagged, model.relations)
    del found
    relations = Relations.learn(X, gaps, flagged, units, fewest=2) if use.cells.relations else None
    normality = _normality(model, imputer) * use.normal_likelihood
    with filled_with(imputed, rows) as filled:
        state, rejected_if_normal = _start(problem, rows, filled, relations, normality, rng)
    for number in range(rounds):
        announce("revising the flags")
        with filled_with(imputed, rows) as filled:
            state = with_learned_noise(state, filled, problem.labels, noise, normality)
            if number or state.noise.heaviness:
                state = regress(state, filled.sums, 1.0, SETTINGS.steps_a_round)[0]
            flagging = FlaggingModel(model, ResponseLikelihood.of(state, filled, imputer))
        del filled, imputed  # Their covariances can be as large as the table.
        flagging, odds = _revised(flagging, rows, flagged, use.response_evidence)
        settled = has_settled(flagged, odds > 0) and not _rests_on_imputations(gaps | flagged)
        last = settled or number == rounds - 1
        model, imputer, flagged = flagging.model, flagging.likelihood.imputer, odds > 0
        # Only the last regression needs the values that named faults give away.
        diagnosing = model if last and is_whole(problem, rows) else replace(model, faults=None)
        imputed = imputer.resolve(diagnosing, rows, odds)[1]
        del odds
        if last:
            break
    return Learned(flagging, flagged, imputed, rejected_if_normal)


def _start(
    problem: Problem,
    rows: StandardizedRows,
    filled: FilledRows,
    relations: Relations | None,
    normality: float,
    rng: np.random.Generator,
) -> tuple[RegressionState, float]:
    """MM and a few steps from it; and the share of the rows that normal noise rejects."""
    undetermined = _undetermined(relations, problem.estimated)
    state = replace(mm_state(problem, rows, rng), undetermined=undetermined, normality=normality)
    state = regress(state, filled.sums, 1.0, SETTINGS.steps_a_round)[0]
    return state, rows.count(filled.fit(state).weights() == 0) / rows.design.shape[0]


def _rests_on_imputations(unknown: Array) -> bool:
    """Whether the scatter's error, which grows as p / n, reaches so many rows that each further
    EM step still improves the slopes."""
    xp, (n, p) = backend_of(unknown).xp, unknown.shape
    return int(xp.count_nonzero(xp.any(unknown, axis=1))) / n * p / n > SETTINGS.imputation_error


def is_whole(problem: Problem, sample: StandardizedRows) -> bool:
    """Whether the last regression is on the very rows that the model is learned from."""
    return not problem.weighted and sample is problem.sample


def _revised(
    flagging: FlaggingModel, rows: StandardizedRows, flagged: Array, given_response: bool
) -> tuple[FlaggingModel, Array]:
    """The model after a search and, for normal data, an EM step; and the search's log odds."""
    (X, gaps), model, likelihood = rows.predictors_and_gaps, flagging.model, flagging.likelihood
    odds, inflation = flagging.revise(rows, flagged, given_response).for_update()
    if not (given_response and likelihood.state.normality > 0):
        return flagging, odds
    sharpen = partial(likelihood.sharpen, rows.response)
    sharper = update_rows(model.rows, X, gaps | (odds > 0), None, inflation, sharpen)
    likelihood = replace(likelihood, imputer=replace(likelihood.imputer, model=sharper))
    return FlaggingModel(replace(model, rows=sharper), likelihood), odds


@dataclass(frozen=True)
class _Variances:
    """`Effects`, as `FilledRows` asks of its imputations."""

    effects: Effects
    rows: Array  # all of them
    kept: Array = None  # the rows, among those of the effects, if these are a sample

    def effect(self, slopes: Array) -> tuple[None, Array]:
        variance = self.effects.variance(slopes)
        return None, variance if self.kept is None else take(variance, self.kept)


def filled_rows(rows: StandardizedRows, effects: Effects, kept: Array = None) -> FilledRows:
    every: Any = _Variances(effects, backend_of(rows.design).arange(rows.design.shape[0]), kept)
    return FilledRows(rows.design, rows.response, [every], rows.mass, rows.groups)


def learn_on_cleaned(
    problem: Problem, effects: Effects, noise: str, rng: np.random.Generator
) -> tuple[RegressionState, float]:
    """The start and the noise, on a sample; and the share of rows that normal noise rejects."""
    kept = sample_rows(problem.rows.used, learning_size(problem.rows.design.shape[1]), rng)
    rows = replace(problem.rows.take(kept), mass=None)
    filled = filled_rows(rows, effects, kept)
    state, rejected_if_normal = _start(problem, rows, filled, None, 0.0, rng)
    for _ in range(SETTINGS.rounds):
        state = replace(
            with_learned_noise(state, filled, problem.labels, noise, 1.0), normality=0.0
        )
        if not state.noise.heaviness:
            break
        state = regress(state, filled.sums, 1.0, SETTINGS.steps_a_round)[0]
    return state, rejected_if_normal


def with_learned_noise(
    state: RegressionState, rows: FilledRows, labels: Array, kind: str, normality: float
) -> RegressionState:
    """The columns' ``normality`` holds for the regression as far as the noise is normal too."""
    fit, X = rows.fit(state), rows.design[:, 1:]
    usable = backend_of(X).xp.isfinite(fit.residuals)
    residuals = Residuals.of(X, labels, rows.response - fit.residuals, fit.net_residuals, usable)
    noise = state.noise.learned(residuals, state.scale, kind, normality)
    return replace(state, noise=noise, normality=normality * (1 - noise.heaviness))


def _undetermined(relations: Relations | None, estimated: np.ndarray) -> Array:
    """Bad cells can hide that a total or a copy is redundant. Once they are repaired it is, and
    the slopes along the relation would be fitted to rounding error."""
    if relations is None:
        return None
    backend, weights = backend_of(relations.weights), relations.weights
    xp, fixed = backend.xp, backend.asarray(~estimated[1:])
    free = ~xp.any((weights != 0) & fixed, axis=1) & (
        relations.tolerances < SETTINGS.exact_relation
    )
    directions = xp.concat([0 * weights[:, :1], xp.where(free[:, None], weights, 0.0)], axis=1)
    return directions.T @ directions


def _normality(model: CellModel, imputer: Imputer) -> float:
    """τ, the mean over the continuous columns; 0 if the imputations come from another model."""
    xp = backend_of(model.dof).xp
    continuous = int(xp.count_nonzero(~model.rows.marginals.discrete))
    shared = imputer.model is model.rows
    return float(xp.sum(model.normality)) / continuous if shared and continuous else 0.0


def mm_state(problem: Problem, rows: StandardizedRows, rng: np.random.Generator) -> RegressionState:
    """MM on ``rows`` that hold their imputations."""
    design = rows.design
    xp, origin = backend_of(design).xp, problem.scaling.x.origin
    largest = collect_chunks(
        lambda i: xp.max(xp.abs(design[i, 1:] - origin), axis=1), design, width=2 * design.shape[1]
    )
    rows = replace(rows, largest_cell=xp.where(rows.lost, rows.largest_cell, largest))
    casewise = CasewiseProblem.of(problem, rows)
    found = casewise.majority_fit(lambda: mm_start(casewise, rng))
    # Ties in y would let the scale shrink to nothing.
    least = max(casewise.resolution, casewise.rounding_step(casewise.batch(found.coef)))
    if casewise.mostly_constant:
        found = m_estimate(casewise, casewise.batch(found.coef), found.scale, ROUGH)
        typical = float(residual_scale(casewise.residuals(casewise.batch(found.coef))[0, :]))
        least = typical if typical > least else found.scale
    return RegressionState(found.coef, max(found.scale, least), least, problem.active)
