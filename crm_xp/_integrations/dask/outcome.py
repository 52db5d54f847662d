"""What a partition's rows come to under the final fit: its row-sized results, and their totals."""

from dataclasses import dataclass
from typing import Any

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._format import stored_as
from crm_xp._results.build import as_shown, rejected_rows
from crm_xp._results.cells import Replacements, Verdicts, lay_out
from crm_xp._results.counts import CellCounts, Variation, count_extreme_cells

from .worker import PartitionRows


@stored_as("totals")
@dataclass(frozen=True)
class Totals:
    n_rows: int
    n_rejected: int
    cells: CellCounts
    variation: Variation


def totals(partition: PartitionRows, residuals: Array) -> Totals:
    rows, weights, schema = partition.rows, partition.weights, partition.table.schema
    extreme = count_extreme_cells(rows, partition.units, schema)
    n_rows = weights.shape[0] if rows.mass is None else count_nonzero(rows.mass)
    return Totals(
        n_rows=n_rows,
        n_rejected=n_rows - count_nonzero(rows.weighted(weights)),
        cells=CellCounts.of(_replacements(partition), schema, extreme),
        variation=Variation.of(rows.response, residuals, rows.weighted(weights)),
    )


def row_results(partition: PartitionRows, coef: Array, shift: float) -> dict[str, Any]:
    """CRM's. ``shift`` is what a variant added to the intercept."""
    return laid_out(partition, partition.residuals(coef), shift=shift)


def laid_out(
    partition: PartitionRows, residuals: Array, verdicts: Verdicts | None = None, shift: float = 0.0
) -> dict[str, Any]:
    """The row-sized results, in the partition's own library."""
    table, response = partition.table, partition.response
    cells = _replacements(partition, verdicts)
    weights, residuals = as_shown(
        partition.weights, residuals, partition.user.y_unit, table, response
    )
    with backend_of(weights).current():
        return vars(lay_out(table, cells)) | {
            "weights": weights,
            "residuals": residuals - shift,
            "rejected_rows": rejected_rows(weights, response),
            "flagged": cells.flagged_table(table.schema, None),
        }


def _replacements(partition: PartitionRows, verdicts: Verdicts | None = None) -> Replacements:
    rows = partition.rows
    return Replacements.of(partition.table, rows.design, rows.flagged, partition.user.x, verdicts)
