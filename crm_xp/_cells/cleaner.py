"""Cleaning rows that the model has not seen, and that have no response."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._format import stored_as
from .._inputs.table import Table
from .._problem.rows import StandardizedRows
from .._results.cells import Replacements
from .._robust.standardize import Units
from .imputation import Imputed, Imputer
from .model import CellModel, Row
from .search import search, suspects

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
        odds, imputed = self.judge(*predictors_and_gaps(rows))
        odds = record(rows, odds, imputed)
        return Replacements.of(table, rows.design, rows.flagged, self.units, odds, as_levels)

    def judge(self, X: Array, gaps: Array) -> tuple[Array, list[Imputed]]:
        """The log odds of standardised rows, and their imputations."""
        xp = backend_of(X).xp

        def caution(odds: Array, row: Row, _: Array) -> Array:
            near = xp.abs(row.X - self.units.origin) <= self.credible
            return xp.where(near, odds - self.caution, odds + _CERTAIN)

        start = suspects(self.model, X, gaps)
        odds = search(self.model, X, gaps, start, None if self.credible is None else caution)
        return odds, self.imputer.impute(X, gaps | (odds > 0))


def predictors_and_gaps(rows: StandardizedRows) -> tuple[Array, Array]:
    gaps = backend_of(rows.design).xp.zeros_like(rows.flagged) if rows.gaps is None else rows.gaps
    return rows.design[:, 1:], gaps


def record(rows: StandardizedRows, odds: Array, imputed: list[Imputed]) -> Array:
    """Write flags and imputations to the rows. Returns the odds, certain for the wild cells."""
    xp = backend_of(odds).xp
    if rows.gaps is not None:
        odds = xp.where(rows.flagged, xp.inf, odds)
    rows.flagged = odds > 0
    for part in imputed:
        rows.design = part.write(rows.design)
    return odds
