"""Cleaning a batch of rows with fixed shapes and no waits, for a PyTorch module.

The mathematics is that of the search. Only its schedule differs: every row makes the same number
of moves, and has the same number of slots for its missing and flagged cells.
"""

from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of
from crm_xp._data.inputs.arrays import without_codes
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._results.cells import likeliest_level
from crm_xp._results.faults import partner_of, undo

from .cleaner import Cleaner
from .search import Schedule


@stored_as("batch cleaner")
@dataclass(frozen=True)
class BatchCleaner:
    cleaner: Cleaner
    schema: Schema
    codes: Array  # (p, k) that were declared, padded with NaN
    schedule: Schedule
    coef: Array = None  # (1 + p,) intercept first, if the cleaned rows are to be predicted

    def __call__(self, X: Array, given: Array) -> tuple[Array, Array]:
        """The cleaned rows or their predictions, and the flags. ``X`` is ``given``, widened."""
        backend, cleaner = backend_of(X), self.cleaner
        xp, recorded = backend.xp, without_codes(backend.adopt(X), self.codes, given)
        rows = StandardizedRows.of_batch(cleaner.usable(recorded), cleaner.units)
        odds, values, _, faults = cleaner.model.clean_batch(rows, cleaner.offset, self.schedule)
        values = cleaner.units.within_bounds(cleaner.units.restore(values))
        if self.coef is None:
            values = cleaner.units.snap(self._as_levels(values))
        values = undo(faults, recorded, backend.take_along(recorded, partner_of(faults)), values)
        flagged = rows.flagged | (odds > 0)
        cleaned = xp.where(flagged | xp.isnan(recorded), values, X)
        if self.coef is None:
            return cleaned, flagged
        return cleaned @ self.coef[1:, None] + self.coef[0], flagged

    def _as_levels(self, values: Array) -> Array:
        parts, end = [], 0
        for column, dummies in self.schema.dummies():
            parts += [values[:, end : dummies.start], likeliest_level(values[:, dummies], column)]
            end = dummies.stop
        return backend_of(values).xp.concat([*parts, values[:, end:]], axis=1) if parts else values
