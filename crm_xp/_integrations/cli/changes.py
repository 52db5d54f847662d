"""From what the library found to the cells that get new text."""

from typing import Any

import numpy as np
import pandas as pd

from .reading.table import Change, Table

GAP = "gap"


def repairs(table: Table, suspects: Any, decisions: dict[str, list[Any]]) -> list[Change]:
    """One for each line of ``explain``, rounded as its column is; and each correction, as given."""
    changes = {}
    fields = (suspects[name].tolist() for name in ("row", "column", "value", "imputed", "cause"))
    for row, name, old, new, cause in zip(*fields, strict=True):
        if (style := table[name].style) and np.isfinite(new):
            changes[row, name] = Change(row, table[name], old, style.round(new), cause)
    fields = (decisions.get(name, []) for name in ("row", "column", "value", "corrected"))
    for row, name, old, new in zip(*fields, strict=True):
        if new is not None:
            changes[row, name] = Change(
                row, table[name], np.nan if old is None else old, new, "decided"
            )
    return [change for change in changes.values() if change.new != change.old]


def fillings(table: Table, imputed: Any, repaired: list[Change]) -> list[Change]:
    """A remark such as "<0.5" is no gap, and a gap that the library left open stays so."""
    changes, taken = [], {(change.row, change.column.name) for change in repaired}
    for column in (table[name] for name in imputed.columns):
        values = imputed[column.name]
        gaps = np.flatnonzero(pd.isna(column.values) & values.notna().to_numpy())
        for row, new in zip(table.rows[gaps].tolist(), values.iloc[gaps].tolist(), strict=True):
            if row not in column.strays and (row, column.name) not in taken:
                new = column.style.round(new) if column.style else new
                changes.append(Change(row, column, np.nan, new, GAP))
    return changes
