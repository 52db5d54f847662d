"""What a partition's rows come to under the final fit: its row-sized results, and their totals."""

from dataclasses import dataclass
from typing import Any

from .._backends import Array, backend_of, move_like
from .._format import stored_as
from .._results.build import in_units_of_y
from .._results.cells import Replacements, lay_out
from .._results.counts import CellCounts, Variation, count_extreme_cells
from .visit import PartitionRows


@stored_as("totals")
@dataclass(frozen=True)
class Totals:
    n_rows: int
    n_rejected: int
    cells: CellCounts
    variation: Variation


def totals(partition: PartitionRows, coef: Array) -> Totals:
    rows, weights, schema = partition.rows, partition.weights, partition.table.schema
    extreme = count_extreme_cells(rows, partition.units, schema)
    return Totals(
        n_rows=weights.shape[0],
        n_rejected=int(backend_of(weights).xp.count_nonzero(weights == 0)),
        cells=CellCounts.of(_replacements(partition), schema, extreme),
        variation=Variation.of(rows.response, partition.residuals(coef), weights),
    )


def row_results(partition: PartitionRows, coef: Array, shift: float) -> dict[str, Any]:
    """In the partition's own library. ``shift`` is what a variant added to the intercept."""
    table, cells = partition.table, _replacements(partition)
    residuals = in_units_of_y(partition.residuals(coef), partition.user, table.values) - shift
    weights, residuals = move_like((partition.weights, residuals), table.values)
    return lay_out(table, cells) | {
        "weights": weights,
        "residuals": residuals,
        "rejected_rows": weights == 0,
        "flagged": cells.flagged_table(table.schema, None),
    }


def _replacements(partition: PartitionRows) -> Replacements:
    rows = partition.rows
    return Replacements.of(partition.table, rows.design, rows.flagged, partition.user.x)
