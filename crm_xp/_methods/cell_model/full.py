"""The model of a table with enough rows for a scatter: a whole row predicts each of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from crm_xp._core.backends import Array
from crm_xp._data.standardizing.fill_values import FAR
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

from .findings import Findings, Offset, batches
from .imputation import Imputer
from .learn import learn_cells
from .model import CellModel
from .search import doubtful_rows, find_flags
from .settings import CellMechanisms


@stored_as("full model")
@dataclass(frozen=True)
class FullModel:
    cells: CellModel
    imputer: Imputer

    @classmethod
    def learn(
        cls, X: Array, gaps: Array, units: Units, y: Array, use: CellMechanisms
    ) -> "FullModel":
        return cls.learn_with_odds(X, gaps, units, y, use)[0]

    @classmethod
    def learn_with_odds(
        cls, X: Array, gaps: Array, units: Units, y: Array, use: CellMechanisms
    ) -> tuple["FullModel", Array]:
        cells, odds = learn_cells(X, gaps, units, y, use)
        return cls(cells, Imputer.learn(cells, X, gaps | (odds > 0), units, use)), odds

    def examine(self, rows: StandardizedRows, offset: Offset, slopes: Array) -> Findings:
        certain = ~rows.complete | (rows.largest_cell > FAR)
        index = doubtful_rows(self.cells, rows.design[:, 1:], certain, offset.usual)
        found = []
        for batch, some in batches(rows, index):
            X, gaps = batch.predictors_and_gaps
            odds = find_flags(self.cells, X, gaps, lambda odds, row, _: odds + offset.at(row.X))
            odds, imputed = self.imputer.resolve(self.cells, batch, odds)
            found.append(Findings.of(batch, some, odds, imputed, slopes))
        return Findings.joined(found)

    def offset_for(self, false_alarms: float) -> Array:
        return self.cells.offset_for(false_alarms)

    def with_offset(self, offset: Array | float) -> "FullModel":
        return replace(self, cells=replace(self.cells, log_odds_offset=offset))

    def for_new_rows(self) -> "FullModel":
        return replace(self, cells=self.cells.for_new_rows())

    def doubtful_columns(self) -> Sequence[int]:
        return self.cells.doubtful
