"""Learning the flags and the regression in turn. The equations are in docs/conditional.md."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import read_together
from crm_xp._core.progress import Announce
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.imputation import Imputed, Imputer
from crm_xp._methods.cell_model.learn import CellLearner, has_settled
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.relations import Relations
from crm_xp._methods.cell_model.scatter import update_rows

from .flagging import FlaggingModel
from .regression import FilledRows, State
from .response import ResponseLikelihood, likelihood_of
from .settings import SETTINGS, Mechanisms
from .study import Equation, OnColumns, Study


class Solver(Protocol):
    """Fits one response to filled rows. ``normality`` is that of their columns."""

    def start(self, filled: FilledRows, relations: Relations | None, normality: float) -> State:
        """A fit that takes the noise for normal, and so rejects every row that is far from it."""

    def refit(self, state: State, filled: FilledRows, normality: float) -> State:
        """A few steps on, with the noise that these rows show."""


@dataclass(frozen=True)
class Stages:
    """One response's fits to the sample."""

    resistant: State  # the start
    state: State  # the latest
    n_rows: int
    rejected_if_normal: float  # the share of those that the start rejects


@dataclass(frozen=True)
class Learned:
    flagging: FlaggingModel
    stages: list[Stages]
    flagged: Array
    imputed: Sequence[Imputed]
    has_all_rows: bool
    n_rounds: int = 0
    cleared: float = 0.0  # the share of the first flags that the responses took back

    @property
    def flags_of_all_rows(self) -> Array:
        """For the last search to start from; None if only a sample has been searched."""
        return self.flagged if self.has_all_rows else None

    def with_states(self, states: list[State]) -> "Learned":
        stages = [replace(old, state=new) for old, new in zip(self.stages, states, strict=True)]
        return replace(self, flagging=self.flagging.with_states(states), stages=stages)


class Learner:
    """The cell model of a sample, a resistant start, and rounds in which y revises the flags.

    The noise is learned only after the first of those, or it would explain the residuals that
    bad cells cause, and their rows would then pull the fit.
    """

    def __init__(
        self,
        study: Study,
        rows: StandardizedRows,
        make_solver: Callable[[Equation], Solver],
        use: Mechanisms,
    ) -> None:
        raw = study.raw
        self.study, self.rows, self.make_solver, self.use = study, rows, make_solver, use
        self.cells = CellLearner.of(rows, raw.user.x, use.cells)
        #: Whether the last regression is on these very rows.
        self.is_whole = rows is raw.sample and not raw.weighted

    def learn(self, log_odds_offset: float, rounds: int, announce: Announce) -> Learned:
        announce("cell model")
        learned = self._start(log_odds_offset, announce)
        first, last = learned.flagged, False
        while not last:
            announce("revising the flags")
            # Their covariances can be as large as the table.
            learned = replace(learned, imputed=(), n_rounds=learned.n_rounds + 1)
            learned, last = self._round(learned, last=learned.n_rounds == rounds)
        count = backend_of(first).xp.count_nonzero
        n_cleared, n_first = read_together(count(first & ~learned.flagged), count(first))
        return replace(learned, cleared=n_cleared / max(n_first, 1))

    @contextmanager
    def filled(self, imputed: Sequence[Imputed]) -> Iterator[list[FilledRows]]:
        """For each response, the rows that have it."""
        with self.design.filled(self.rows, imputed) as rows:
            yield [rows.of_response(j).take(own.used) for j, own in enumerate(self.equations)]

    def weights(self, learned: Learned, filled: list[FilledRows]) -> Array:
        """Those of the sample's rows, if there is one response; else ones."""
        if len(filled) > 1:
            return backend_of(self.rows.design).xp.ones_like(self.rows.largest_cell)
        return filled[0].fit(learned.stages[0].state).weights()

    def _start(self, log_odds_offset: float, announce: Announce) -> Learned:
        cells, found = self.cells, self.cells.learn()
        full = FullModel.of(found, cells.X, cells.gaps, cells.units, cells.use)
        imputed = full.imputer.complete(cells.X, cells.gaps | found.flagged, found.model.relations)
        announce("robust start")
        self.design, self.equations = self.study.equations(self.rows, full, imputed)
        self.solvers = list(map(self.make_solver, self.equations))
        relations, self.normality = self._closed_form(full, found.outlying)
        with self.filled(imputed) as filled:
            states = [
                solver.start(rows, relations, self.normality)
                for solver, rows in zip(self.solvers, filled, strict=True)
            ]
            stages = list(map(first_stages, states, filled))
            model = replace(found.model, log_odds_offset=log_odds_offset)
            flagging = self._flagging(model, full.imputer, states, filled)
        return Learned(flagging, stages, found.outlying, imputed, self.rows is self.study.raw.rows)

    def _closed_form(self, model: FullModel, outlying: Array) -> tuple[Relations | None, float]:
        """The columns' exact relations and their normality, if the slopes are on the columns."""
        if not isinstance(self.study, OnColumns):
            return None, 0.0
        cells, normality = self.cells, _normality(model) * self.use.normal_likelihood
        if not cells.use.relations:
            return None, normality
        return Relations.learn(cells.X, cells.gaps, outlying, cells.units, fewest=2), normality

    def _round(self, before: Learned, last: bool) -> tuple[Learned, bool]:
        """Also whether it is the last."""
        model, imputer, odds = self._revised(before.flagging, before.flagged)
        flagged = odds > 0
        settled = has_settled(before.flagged, flagged)
        last = last or (settled and not _rests_on_imputations(self.cells.gaps | before.flagged))
        # Only the last regression needs the values that named faults give away.
        diagnosing = model if last and self.is_whole else replace(model, faults=None)
        odds, imputed = imputer.resolve(diagnosing, self.rows, odds)
        if self.use.shares_given_response:
            model = self.cells.given_response(model, odds)
        del odds
        with self.filled(imputed) as filled:
            states = [
                solver.refit(stages.state, rows, self.normality)
                for solver, stages, rows in zip(self.solvers, before.stages, filled, strict=True)
            ]
            flagging = self._flagging(model, imputer, states, filled)
        after = replace(before, flagging=flagging, flagged=flagged, imputed=imputed)
        return after.with_states(states), last

    def _flagging(
        self,
        model: CellModel,
        imputer: Imputer,
        states: list[State],
        filled: list[FilledRows],
    ) -> FlaggingModel:
        first, *others = map(partial(likelihood_of, imputer=imputer), states, filled)
        return FlaggingModel(model, first, tuple(others), self.design)

    def _revised(self, flagging: FlaggingModel, flagged: Array) -> tuple[CellModel, Imputer, Array]:
        """The model after a search and, for normal data, an EM step; and the search's log odds."""
        model, likelihood, rows = flagging.model, flagging.likelihood, self.rows
        odds, inflation = flagging.revise(rows, flagged, self.use.response_evidence).for_update()
        normal = isinstance(likelihood, ResponseLikelihood) and likelihood.state.normality > 0
        if not (self.use.response_evidence and normal):
            return model, likelihood.imputer, odds
        unknown, sharpen = (
            self.cells.gaps | (odds > 0),
            partial(cast(ResponseLikelihood, likelihood).sharpen, rows.response),
        )
        sharper = update_rows(model.rows, self.cells.X, unknown, None, inflation, sharpen)
        return replace(model, rows=sharper), replace(likelihood.imputer, model=sharper), odds


def first_stages(state: State, rows: FilledRows) -> Stages:
    xp, n = backend_of(rows.design).xp, rows.design.shape[0]
    return Stages(state, state, n, int(xp.count_nonzero(rows.fit(state).weights() == 0)) / n)


def _rests_on_imputations(unknown: Array) -> bool:
    """Whether the scatter's error, which grows as p / n, reaches so many rows that each further
    EM step still improves the slopes."""
    xp, (n, p) = backend_of(unknown).xp, unknown.shape
    return int(xp.count_nonzero(xp.any(unknown, axis=1))) / n * p / n > SETTINGS.imputation_error


def _normality(model: FullModel) -> float:
    """τ, the mean over the continuous columns; 0 if the imputations come from another model."""
    xp, cells = backend_of(model.cells.dof).xp, model.cells
    continuous = int(xp.count_nonzero(~cells.rows.marginals.discrete))
    shared = model.imputer.model is cells.rows
    return float(xp.sum(cells.normality)) / continuous if shared and continuous else 0.0
