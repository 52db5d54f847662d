"""The cells that a method replaced: as a list, and laid out like the user's table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import Array, backend_of, map_arrays, move_like, to_numpy
from .._inputs import frames
from .._inputs.schema import Schema
from .._inputs.table import Table
from .._robust.standardize import Units


@dataclass(frozen=True)
class Replacements:
    """One entry for each flagged or missing cell, in reading order. A missing value is NaN."""

    row: Array
    feature: Array
    value: Array
    imputed: Array
    deviation: Array

    def on_host(self) -> "Replacements":
        return map_arrays(to_numpy, self)

    def flagged_table(self, schema: Schema, like: Any) -> Any:
        """The flagged cells, worst first: a frame of the library of ``like``, or a record array."""
        cells = self.on_host()
        (flagged,) = np.nonzero(~np.isnan(cells.value))
        order = flagged[np.argsort(-np.abs(cells.deviation[flagged]), kind="stable")]
        cells = map_arrays(lambda field: field[order], cells)
        columns = {"row": cells.row, "column": cells.feature}
        columns |= {name: getattr(cells, name) for name in ("value", "imputed", "deviation")}
        frame = frames.as_frame(like, "X")
        if frame is None:
            table = np.empty(len(order), dtype=[(name, a.dtype) for name, a in columns.items()])
            for name, column in columns.items():
                table[name] = column
            return table
        labels, names = frames.row_labels(frame), schema.names
        columns["row"] = cells.row if labels is None else labels[cells.row].to_numpy()
        columns["column"] = [names[j] for j in schema.sources[cells.feature]]
        return frames.long_frame(columns, frame)


@dataclass(frozen=True)
class CellMaps:
    """A method's verdict on every cell, in the form that X came in."""

    imputed: Any
    cell_outliers: Any
    cell_deviations: Any
    repaired_rows: Array
    replacements: Replacements


def map_cells(table: Table, Z: Array, flagged: Array, units: Units) -> CellMaps:
    """Lay out standardised imputations. A cell that is not replaced keeps its exact value."""
    X = table.values
    backend = backend_of(X)
    xp, flagged = backend.xp, move_like(flagged, X)
    replaced = flagged | xp.isnan(X)
    (rows,) = xp.nonzero(xp.any(replaced, axis=1))
    old, replaced = xp.take(X, rows, axis=0), xp.take(replaced, rows, axis=0)
    restored = units.restore(backend_of(Z).xp.take(Z, move_like(rows, Z), axis=0))
    new = xp.where(replaced, move_like(restored, X), old)
    largest = float(xp.finfo(X.dtype).max)
    deviations = backend.clip((old - new) / move_like(units.scale, X), -largest, largest)
    deviations = xp.where(xp.isnan(old), 0.0, deviations)

    (cells,) = xp.nonzero(xp.reshape(replaced, (-1,)))
    listed = (xp.take(xp.reshape(part, (-1,)), cells) for part in (old, new, deviations))
    return CellMaps(
        imputed=table.like_values(backend.put_rows(xp.asarray(X, copy=True), rows, new)),
        cell_outliers=table.like_cells(flagged),
        cell_deviations=table.like_cells(backend.put_rows(xp.zeros_like(X), rows, deviations)),
        repaired_rows=xp.any(flagged, axis=1),
        replacements=Replacements(xp.take(rows, cells // X.shape[1]), cells % X.shape[1], *listed),
    )
