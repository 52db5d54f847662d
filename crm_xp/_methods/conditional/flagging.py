"""Flagging and filling any number of rows that have a response, under a learned model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import log
from operator import or_
from typing import Any

from crm_xp._core.backends import Array, backend_of, map_arrays, take
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.findings import Findings, batches
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.imputation import Imputed
from crm_xp._methods.cell_model.model import CellModel, flag_count
from crm_xp._methods.cell_model.rows import Examined
from crm_xp._methods.cell_model.search import Searched, find_flags, screen, search, search_again

from .design import COLUMNS, Alternatives, Columns, Design, Prediction
from .regression import FilledRows, RegressionState
from .response import Likelihood, ResponseLikelihood
from .settings import SETTINGS


@stored_as("flagging model")
@dataclass(frozen=True)
class FlaggingModel:
    """It holds no rows, so it can be sent to where they are."""

    model: CellModel
    likelihood: Likelihood  # of the first response
    others: tuple[Likelihood, ...] = ()
    design: Design = COLUMNS

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        return self.likelihood, *self.others

    def with_states(self, states: Sequence[RegressionState]) -> "FlaggingModel":
        pairs: Any = zip(self.likelihoods, states, strict=True)
        first, *others = (replace(likelihood, state=state) for likelihood, state in pairs)
        return replace(self, likelihood=first, others=tuple(others))

    @property
    def full_model(self) -> FullModel:
        """For rows without a response."""
        return FullModel(self.model, self.likelihood.imputer)

    def for_all(self, n_rows: int) -> "FlaggingModel":
        """With lower odds for a fit to many rows, as the bias from false flags does not shrink."""
        lower_by = min(log(n_rows / self.model.rows.n_rows) / 2, SETTINGS.most_offset)
        return replace(
            self, model=replace(self.model, log_odds_offset=self.model.log_odds_offset - lower_by)
        )

    def revise(self, rows: StandardizedRows, flagged: Array, given_response: bool) -> Searched:
        """A search from these flags."""
        xp, (X, gaps) = backend_of(flagged).xp, rows.predictors_and_gaps
        evidence = partial(self._evidence, rows) if given_response else None
        index, inflation = self._screen(rows, flagged)
        into = Searched(xp.full_like(X, -xp.inf), inflation)
        return search(self.model, X, gaps, flagged, evidence, index, into)

    def examine(
        self, rows: StandardizedRows, false_alarms: float | None, flagged: Array = None
    ) -> tuple[Findings, Findings]:
        """The cells to impute for fitting, and those to report at a rate of ``false_alarms``.

        The search starts from ``flagged``, if that is given.
        """
        model, shift, allowance = self.model, None, 0.0
        if false_alarms:
            shift = model.offset_for(false_alarms, self._precision) - model.log_odds_offset
            allowance = backend_of(shift).clip(shift, low=0.0)
        index = self._screen(rows, flagged, allowance)[0]
        found = [
            self._examine(batch, some, shift, None if flagged is None else take(flagged, some))
            for batch, some in batches(rows, index)
        ]
        fitted, reported = map(Findings.joined, zip(*found, strict=True))
        return fitted, reported

    def report(
        self, rows: StandardizedRows, found: Findings, state: RegressionState
    ) -> tuple[Findings, Array, Array]:
        """The findings given the response too, the rows' weights, and the noise of what is left.

        It fills the ``rows``.
        """
        assert isinstance(self.likelihood, ResponseLikelihood)
        rows.exchange(*found.entries())
        fit = FilledRows.of(rows, [found]).fit(state)
        found = self.likelihood.correct(found, fit)
        # The correction multiplies a residual by the discount.
        return found, fit.weights(), state.scale * backend_of(rows.design).xp.sqrt(fit.discount)

    def _each(self, response: Array) -> Iterator[tuple[Likelihood, Array]]:
        columns = backend_of(response).xp.unstack(response, axis=1) if self.others else [response]
        return zip(self.likelihoods, columns, strict=True)

    @property
    def _precision(self) -> Array:
        return sum(own.precision(self.model, self.design) for own in self.likelihoods)

    def _evidence(
        self, rows: StandardizedRows, odds: Array, cells: Examined, index: Array
    ) -> Array:
        """The log ``odds`` of the cells of the rows at ``index``, given the responses too."""
        backend, limit = backend_of(odds), SETTINGS.clearing_log_ratio
        positions, offset = map_arrays(
            lambda part: take(part, index), (rows.positions, rows.offset)
        )

        def predict(coef: Array, given: Alternatives) -> Prediction:
            own = self.design.predict(coef, given, positions)
            return own if offset is None else Prediction(own.design, own.fitted + offset, *own[2:])

        each = self._each(take(rows.response, index))
        ratio = sum(likelihood.log_ratio(y, cells, predict) for likelihood, y in each)
        # Among several unknown cells, one may fit a bad response by chance.
        cleared = (ratio < -limit) & (flag_count(cells.unknown, odds) == 1)
        return backend.xp.where(cleared, backend.clip(odds, high=limit), odds) + ratio

    def _screen(
        self, rows: StandardizedRows, flagged: Array, log_odds_offset: Array | float = 0.0
    ) -> tuple[Array, Array]:
        xp, model = backend_of(rows.design).xp, self.model
        # A good response lowers the odds of a cell that it can predict.
        variance = model.width**2 / xp.linalg.diagonal(model.rows.scatter.precision)
        allowance = -model.normality * xp.log1p(self._precision * variance) / 2
        offset = 0.0 if rows.offset is None else rows.offset
        gain = sum(
            own.most_gain(y, self.design.fitted(rows, own.state.coef) + offset)
            for own, y in self._each(rows.response)
        )
        certain = ~rows.complete if flagged is None else ~rows.complete | xp.any(flagged, axis=1)
        return screen(model, rows.design[:, 1:], certain, allowance + log_odds_offset, gain)

    def _examine(
        self, batch: StandardizedRows, index: Array, shift: Array, flagged: Array
    ) -> tuple[Findings, Findings]:
        (X, gaps), evidence = batch.predictors_and_gaps, partial(self._evidence, batch)
        if flagged is None:
            odds = find_flags(self.model, X, gaps, evidence)
        else:
            odds = search(self.model, X, gaps, flagged, evidence).odds
        copy = backend_of(odds).xp.asarray(odds, copy=True)
        final, imputed = self.likelihood.imputer.resolve(self.model, batch, copy)
        fitted = Findings.of(batch, index, final, imputed, self.slopes)
        if shift is None:
            return fitted, fitted
        # The false-alarm rate assumes a valid y, so rows of weight 0 keep the usual threshold.
        rejected, before = self._rejected(batch, imputed), (odds > 0, final)
        gain = backend_of(X).finite_or_zero(final - odds)
        odds = search_again(self.model, X, gaps, odds, shift, rejected, evidence)
        return fitted, self._revised(fitted, batch, index, before, odds, gain)

    def _revised(
        self,
        fitted: Findings,
        batch: StandardizedRows,
        index: Array,
        before: tuple[Array, Array],
        odds: Array,
        gain: Array,
    ) -> Findings:
        """Under a search's new ``odds``, to which faults and structure added ``gain``.

        Only a row whose flags have changed needs its faults and its imputations again.
        """
        xp, (flags, final) = backend_of(odds).xp, before
        changed = xp.any((flags != (odds > 0)) | ((final > 0) != (odds + gain > 0)), axis=1)
        row, column = xp.searchsorted(index, fitted.rows), fitted.columns
        shifted = xp.where(
            xp.isinf(fitted.odds), fitted.odds, odds[row, column] + gain[row, column]
        )
        final, imputed = self.likelihood.imputer.resolve(self.model, batch, odds, changed)
        others = Findings.of(batch, index, final, imputed, self.slopes)
        return fitted.revised(shifted, others, take(changed, row))

    def _rejected(self, batch: StandardizedRows, imputed: Sequence[Imputed]) -> Array:
        with self.design.filled(batch, imputed) as filled:
            fits = (filled.of_response(j).fit(own.state) for j, own in enumerate(self.likelihoods))
            return reduce(or_, (fit.weights() == 0 for fit in fits))

    @property
    def slopes(self) -> Array:
        """Those for which the findings keep only ``V b``, which takes least room."""
        return self.likelihood.state.coef[1:] if isinstance(self.design, Columns) else None
