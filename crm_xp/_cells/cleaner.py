"""Cleaning rows that the model has not seen, and that have no response."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._format import stored_as
from .._inputs.table import Table
from .._problem.rows import StandardizedRows
from .._results.cells import Replacements
from .._robust.fill_values import FAR
from .._robust.standardize import Units
from .findings import Findings, batches
from .imputation import Imputer
from .model import CellModel, Row
from .search import doubtful_rows, find_flags

_CERTAIN = 30.0  # Log odds that no tail outweighs.


@stored_as("cleaner")
@dataclass(frozen=True)
class Cleaner:
    units: Units
    model: CellModel
    imputer: Imputer
    #: Taken off the log odds of a cell within the `credible` distance. Any other cell is bad.
    caution: Array | float = 0.0
    credible: Array = None  # (p,) from the median, standardised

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

    def examine(self, rows: StandardizedRows, slopes: Array = None) -> Findings:
        slopes = 0 * self.model.width if slopes is None else slopes
        certain = ~rows.complete | (rows.largest_cell > FAR)
        index = doubtful_rows(self.model, rows.design[:, 1:], certain, -self.caution)
        found = []
        for batch, some in batches(rows, index):
            X, gaps = predictors_and_gaps(batch)
            odds = find_flags(self.model, X, gaps, None if self.credible is None else self._heed)
            imputed = self.imputer.impute(X, gaps | (odds > 0))
            found.append(Findings.of(batch, some, odds, imputed, slopes))
        return Findings.joined(found)

    def _heed(self, odds: Array, row: Row, _: Array) -> Array:
        xp = backend_of(odds).xp
        near = xp.abs(row.X - self.units.origin) <= self.credible
        return xp.where(near, odds - self.caution, odds + _CERTAIN)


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
