"""Learning the flags and the regression in turn. The equations are in docs/conditional.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.effects import Effects
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.imputation import Imputed, Imputer
from crm_xp._methods.cell_model.learn import CellLearner, has_settled, learning_size
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.relations import Relations
from crm_xp._methods.cell_model.scatter import update_rows

from .flagging import FlaggingModel
from .least_squares import LeastSquares
from .regression import FilledRows, RegressionState, filled_with
from .response import ResponseLikelihood
from .settings import SETTINGS, Mechanisms


class Solver(Protocol):
    """Fits a regression to filled rows. ``normality`` is that of their columns."""

    def start(
        self, filled: FilledRows, relations: Relations | None, normality: float
    ) -> RegressionState:
        """A fit that takes the noise for normal, and so rejects every row that is far from it."""

    def refit(
        self, state: RegressionState, filled: FilledRows, normality: float
    ) -> RegressionState:
        """A few steps on, with the noise that these rows show."""


@dataclass(frozen=True)
class Learned:
    flagging: FlaggingModel
    flagged: Array
    imputed: Sequence[Imputed]
    resistant: RegressionState  # the start
    rejected_if_normal: float  # the share of the rows that it rejects

    @property
    def state(self) -> RegressionState:
        return self.flagging.likelihood.state

    def with_state(self, state: RegressionState) -> "Learned":
        likelihood = replace(self.flagging.likelihood, state=state)
        return replace(self, flagging=replace(self.flagging, likelihood=likelihood))


class Learner:
    """The cell model of a sample, a resistant start, and rounds in which y revises the flags.

    The noise is learned only after the first of those, or it would explain the residuals that
    bad cells cause, and their rows would then pull the fit.
    """

    def __init__(
        self, problem: Problem, rows: StandardizedRows, solver: Solver, use: Mechanisms
    ) -> None:
        (X, gaps), self.rows, self.solver, self.use = rows.predictors_and_gaps, rows, solver, use
        self.cells = CellLearner.of(X, gaps, move_like(problem.user.x, X), rows.response, use.cells)
        self.whole = is_whole(problem, rows)

    def learn(self, log_odds_offset: float, rounds: int, announce: Announce) -> Learned:
        learned, normality = self._start(log_odds_offset, announce)
        for number in range(rounds):
            announce("revising the flags")
            learned = replace(
                learned, imputed=()
            )  # Their covariances can be as large as the table.
            learned, last = self._round(learned, normality, last=number == rounds - 1)
            if last:
                break
        return learned

    def _start(self, log_odds_offset: float, announce: Announce) -> tuple[Learned, float]:
        """Also the columns' normality."""
        announce("cell model")
        cells, found = self.cells, self.cells.learn()
        X, gaps, use = cells.X, cells.gaps, cells.use
        imputer = FullModel.of(found, X, gaps, cells.units, use).imputer
        model = replace(found.model, log_odds_offset=log_odds_offset)
        announce("robust start")
        imputed = imputer.complete(X, gaps | found.flagged, model.relations)
        relations = (
            Relations.learn(X, gaps, found.outlying, cells.units, 2) if use.relations else None
        )
        normality = _normality(model, imputer) * self.use.normal_likelihood
        with filled_with(imputed, self.rows) as filled:
            state = self.solver.start(filled, relations, normality)
            rejected = self.rows.count(filled.fit(state).weights() == 0) / X.shape[0]
            flagging = FlaggingModel(model, ResponseLikelihood.of(state, filled, imputer))
        return Learned(flagging, found.outlying, imputed, state, rejected), normality

    def _round(self, before: Learned, normality: float, last: bool) -> tuple[Learned, bool]:
        """Also whether it is the last."""
        model, imputer, odds = self._revised(before.flagging, before.flagged)
        flagged = odds > 0
        settled = has_settled(before.flagged, flagged)
        last = last or (settled and not _rests_on_imputations(self.cells.gaps | before.flagged))
        # Only the last regression needs the values that named faults give away.
        diagnosing = model if last and self.whole else replace(model, faults=None)
        odds, imputed = imputer.resolve(diagnosing, self.rows, odds)
        if self.use.shares_given_response:
            model = self.cells.given_response(model, odds)
        del odds
        with filled_with(imputed, self.rows) as filled:
            state = self.solver.refit(before.state, filled, normality)
            flagging = FlaggingModel(model, ResponseLikelihood.of(state, filled, imputer))
        return replace(before, flagging=flagging, flagged=flagged, imputed=imputed), last

    def _revised(self, flagging: FlaggingModel, flagged: Array) -> tuple[CellModel, Imputer, Array]:
        """The model after a search and, for normal data, an EM step; and the search's log odds."""
        model, likelihood, rows = flagging.model, flagging.likelihood, self.rows
        odds, inflation = flagging.revise(rows, flagged, self.use.response_evidence).for_update()
        if not (self.use.response_evidence and likelihood.state.normality > 0):
            return model, likelihood.imputer, odds
        unknown, sharpen = self.cells.gaps | (odds > 0), partial(likelihood.sharpen, rows.response)
        sharper = update_rows(model.rows, self.cells.X, unknown, None, inflation, sharpen)
        return replace(model, rows=sharper), replace(likelihood.imputer, model=sharper), odds


def _rests_on_imputations(unknown: Array) -> bool:
    """Whether the scatter's error, which grows as p / n, reaches so many rows that each further
    EM step still improves the slopes."""
    xp, (n, p) = backend_of(unknown).xp, unknown.shape
    return int(xp.count_nonzero(xp.any(unknown, axis=1))) / n * p / n > SETTINGS.imputation_error


def is_whole(problem: Problem, sample: StandardizedRows) -> bool:
    """Whether the last regression is on the very rows that the model is learned from."""
    return not problem.weighted and sample is problem.sample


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
    solver = LeastSquares(problem, rows, noise, rng)
    state = solver.start(filled, None, 0.0)
    rejected_if_normal = rows.count(filled.fit(state).weights() == 0) / rows.design.shape[0]
    for _ in range(SETTINGS.rounds):
        state = solver.refit(state, filled, 0.0)
    return state, rejected_if_normal


def _normality(model: CellModel, imputer: Imputer) -> float:
    """τ, the mean over the continuous columns; 0 if the imputations come from another model."""
    xp = backend_of(model.dof).xp
    continuous = int(xp.count_nonzero(~model.rows.marginals.discrete))
    shared = imputer.model is model.rows
    return float(xp.sum(model.normality)) / continuous if shared and continuous else 0.0
