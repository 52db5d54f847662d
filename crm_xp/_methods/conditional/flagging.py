"""Flagging and filling any number of rows that have a response, under a learned model."""

from dataclasses import dataclass, replace
from functools import partial
from math import log

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.findings import Findings, batches
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.cell_model.search import Searched, find_flags, screen, search, search_again

from .regression import FilledRows, RegressionState, filled_with
from .response import ResponseLikelihood
from .settings import SETTINGS


@stored_as("flagging model")
@dataclass(frozen=True)
class FlaggingModel:
    """It holds no rows, so it can be sent to where they are."""

    model: CellModel
    likelihood: ResponseLikelihood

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
        evidence = partial(self.likelihood.evidence, rows.response) if given_response else None
        index, inflation = self._screen(rows, flagged)
        into = Searched(xp.full_like(X, -xp.inf), inflation)
        return search(self.model, X, gaps, flagged, evidence, index, into)

    def examine(
        self, rows: StandardizedRows, false_alarms: float | None, flagged: Array = None
    ) -> tuple[Findings, Findings]:
        """The cells to impute for fitting, and those to report at a rate of ``false_alarms``.

        The search starts from ``flagged``, if that is given.
        """
        xp, model = backend_of(rows.design).xp, self.model
        shift = 0 * model.width
        if false_alarms:
            shift = (
                model.offset_for(false_alarms, self.likelihood.precision(model))
                - model.log_odds_offset
            )
        index = self._screen(rows, flagged, backend_of(shift).clip(shift, low=0.0))[0]
        found = [
            self._examine(
                batch, some, shift, None if flagged is None else xp.take(flagged, some, axis=0)
            )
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
        rows.design = found.write(rows.design, found.values)
        fit = FilledRows(rows.design, rows.response, [found]).fit(state)
        found = self.likelihood.correct(found, fit)
        # The correction multiplies a residual by the discount.
        return found, fit.weights(), state.scale * backend_of(rows.design).xp.sqrt(fit.discount)

    def _screen(
        self, rows: StandardizedRows, flagged: Array, log_odds_offset: Array | float = 0.0
    ) -> tuple[Array, Array]:
        xp, (allowance, gain) = backend_of(rows.design).xp, self.likelihood.limits(rows, self.model)
        certain = ~rows.complete if flagged is None else ~rows.complete | xp.any(flagged, axis=1)
        return screen(self.model, rows.design[:, 1:], certain, allowance + log_odds_offset, gain)

    def _examine(
        self, batch: StandardizedRows, index: Array, shift: Array, flagged: Array
    ) -> tuple[Findings, Findings]:
        xp, (X, gaps) = backend_of(index).xp, batch.predictors_and_gaps
        state, imputer = self.likelihood.state, self.likelihood.imputer
        evidence = partial(self.likelihood.evidence, batch.response)
        if flagged is None:
            odds = find_flags(self.model, X, gaps, evidence)
        else:
            odds = search(self.model, X, gaps, flagged, evidence).odds
        final, imputed = imputer.resolve(self.model, batch, xp.asarray(odds, copy=True))
        fitted = Findings.of(batch, index, final, imputed, state.coef[1:])
        # The false-alarm rate assumes a valid y, so rows of weight 0 keep the usual threshold.
        with filled_with(imputed, batch) as filled:
            rejected = filled.fit(state).weights() == 0
        flags, gain = odds > 0, backend_of(X).finite_or_zero(final - odds)
        odds = search_again(self.model, X, gaps, odds, shift, rejected, evidence)
        # Only a row whose flags change needs its faults and its imputations again.
        changed = xp.any((flags != (odds > 0)) | ((final > 0) != (odds + gain > 0)), axis=1)
        row, column = xp.searchsorted(index, fitted.rows), fitted.columns
        shifted = xp.where(
            xp.isinf(fitted.odds), fitted.odds, odds[row, column] + gain[row, column]
        )
        final, imputed = imputer.resolve(self.model, batch, odds, changed)
        others = Findings.of(batch, index, final, imputed, state.coef[1:])
        return fitted, fitted.revised(shifted, others, take(changed, row))
