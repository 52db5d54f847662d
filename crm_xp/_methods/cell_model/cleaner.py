"""Cleaning rows that the model has not seen, and that have no response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from crm_xp._core.backends import Array, backend_of, map_chunks, move_like
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.fill_values import FAR
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.cells import Replacements

from .findings import Findings, batches
from .imputation import Imputer
from .model import CellModel
from .search import doubtful_rows, find_flags
from .wide import WideModel

_CERTAIN = 30.0  # Log odds that no tail outweighs.


class Cleaning(ABC):
    """What either model does with the cells that it finds."""

    units: Units
    model: Any
    #: Taken off the log odds of a cell within the `credible` distance. Any other cell is bad.
    caution: Array | float
    credible: Array  # (p,) from the median, standardised; None to leave all to the odds

    @abstractmethod
    def examine(self, rows: StandardizedRows, slopes: Array = None) -> Findings: ...

    def find(self, table: Table, as_levels: bool = True) -> Replacements:
        """Without ``as_levels``, a missing label's dummies hold its levels' probabilities."""
        rows = StandardizedRows.of_predictors(table.values, self.units)
        return replacements(table, rows, self.examine(rows), self.units, as_levels)

    def complete(self, table: Table, slopes: Array) -> tuple[Array, Array]:
        """The cleaned rows, and the variance that this adds to their product with ``slopes``."""
        backend, rows = backend_of(slopes), StandardizedRows.of_predictors(table.values, self.units)
        found = self.examine(rows, slopes * self.units.scale)
        cells = replacements(table, rows, found, self.units, as_levels=False)
        variance = backend.put_rows(
            backend.xp.zeros_like(rows.largest_cell), found.rows, found.variance
        )
        return cells.put(backend.xp.asarray(table.values, copy=True), cells.imputed), variance

    def _heed(self, odds: Array, X: Array) -> Array:
        if self.credible is None:
            return odds
        xp = backend_of(odds).xp
        near = xp.abs(X - self.units.origin) <= self.credible
        return xp.where(near, odds - self.caution, odds + _CERTAIN)


@stored_as("cleaner")
@dataclass(frozen=True)
class Cleaner(Cleaning):
    units: Units
    model: CellModel
    imputer: Imputer
    caution: Array | float = 0.0
    credible: Array = None

    def examine(self, rows: StandardizedRows, slopes: Array = None) -> Findings:
        slopes = 0 * self.model.width if slopes is None else slopes
        certain = ~rows.complete | (rows.largest_cell > FAR)
        index = doubtful_rows(self.model, rows.design[:, 1:], certain, -self.caution)
        found = []
        for batch, some in batches(rows, index):
            X, gaps = predictors_and_gaps(batch)
            odds = find_flags(self.model, X, gaps, lambda odds, row, _: self._heed(odds, row.X))
            imputed = self.imputer.impute(X, gaps | (odds > 0))
            found.append(Findings.of(batch, some, odds, imputed, slopes))
        return Findings.joined(found)


@stored_as("wide cleaner")
@dataclass(frozen=True)
class WideCleaner(Cleaning):
    units: Units
    model: WideModel
    caution: Array | float = 0.0
    credible: Array = None

    def examine(self, rows: StandardizedRows, slopes: Array = None) -> Findings:
        backend, model, p = backend_of(rows.design), self.model, rows.flagged.shape[1]
        slopes = 0 * model.width if slopes is None else slopes

        def examine(part: slice) -> Findings:
            index = backend.arange(part.start, part.stop)
            batch = rows.take(index)
            X, gaps = predictors_and_gaps(batch)
            heeding = replace(model, eagerness=self._heed(model.eagerness + 0 * X, X))
            verdict = heeding.settle(model.marginals.forward(X), gaps)
            return Findings.of_table(batch, index, verdict.odds, *model.impute(verdict), slopes)

        return Findings.joined(list(map_chunks(examine, rows.design, width=3 * p)))


@stored_as("model filler")
@dataclass(frozen=True)
class ModelFiller:
    """Fills missing cells by a cell model, as a `GapFiller` does by its own, and flags nothing."""

    cleaner: Any

    @property
    def units(self) -> Units:
        return self.cleaner.units

    def fill(self, X: Array) -> Array:
        xp = backend_of(X).xp
        return xp.where(xp.isnan(X), self._complete(X), X)

    def _complete(self, X: Array) -> Array:
        cleaner = move_like(self.cleaner, X)
        trusting = replace(cleaner, caution=inf, credible=cleaner.model.width + inf)
        table = Table(backend_of(X).adopt(X), Schema.unnamed(X.shape[1]))
        return trusting.complete(table, 0 * cleaner.model.width)[0]


def predictors_and_gaps(rows: StandardizedRows) -> tuple[Array, Array]:
    gaps = backend_of(rows.design).xp.zeros_like(rows.flagged) if rows.gaps is None else rows.gaps
    return rows.design[:, 1:], gaps


def replacements(
    table: Table, rows: StandardizedRows, found: Findings, units: Units, as_levels: bool = True
) -> Replacements:
    """The findings in the user's units. They are written to the ``rows`` too."""
    found.record(rows)
    probabilities = found.probabilities(rows.flagged.shape[1])
    return Replacements.of(table, rows.design, rows.flagged, units, probabilities, as_levels)
