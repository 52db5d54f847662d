"""What a partition's rows come to under the final fit: its row-sized results, and their totals."""

from dataclasses import dataclass, replace
from typing import Any

from .._backends import Array, backend_of, move_like
from .._inputs.table import Table
from .._results.build import in_units_of_y
from .._results.cells import CellMap, Changes, map_cells
from .._results.counts import CellCounts, Variation, count_extreme_cells
from .worker import PartitionRows


@dataclass(frozen=True)
class Totals:
    n_rows: int
    n_rejected: int
    cells: CellCounts
    variation: Variation


def totals(rows: PartitionRows, coef: Array) -> Totals:
    table, weights = replace(rows.table, frame=None), rows.weights
    extreme = count_extreme_cells(rows.block, rows.scaling.x, table.schema)
    return Totals(
        n_rows=weights.shape[0],
        n_rejected=int(backend_of(weights).xp.count_nonzero(weights == 0)),
        cells=CellCounts.of(_cell_map(rows, table)._replacements, table.schema, extreme),
        variation=Variation.of(rows.block.response, rows.residual_sample(coef), weights),
    )


def row_results(rows: PartitionRows, coef: Array, shift: float) -> dict[str, Any]:
    """In the partition's own library. ``shift`` is what a variant added to the intercept."""
    table, cells = rows.table, _cell_map(rows, rows.table)
    residuals = in_units_of_y(rows.residual_sample(coef), rows.scaling) - shift
    weights, residuals = move_like((rows.weights, residuals), table.values)
    return {
        "imputed": cells.imputed,
        "cell_outliers": cells.cell_outliers,
        "cell_deviations": cells.cell_deviations,
        "weights": weights,
        "residuals": residuals,
        "repaired_rows": cells.repaired_rows,
        "rejected_rows": weights == 0,
        "flagged": cells._replacements.flagged_table(table.schema, None),
    }


def _cell_map(rows: PartitionRows, table: Table) -> CellMap:
    block = rows.block
    return map_cells(
        table, Changes.of(table.values, block.design, block.flagged, rows.scaling.x, table.schema)
    )
