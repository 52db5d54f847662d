"""Which columns the cell model is given."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .reading.table import Column, Table

_MOST_LEVELS = 50  # Each is a column of the model.
_ROWS_A_LEVEL = 5  # With fewer, the labels are names or remarks.
_DATE = re.compile(r"(?i)(.*[ _.])?(date|datum|timestamp)")  # as a serial number, or 20240131
_IDENTIFIER = re.compile(r"(?i:(.*[ _.])?(id|key|zip|postcode))|.*[a-z]I[dD]|__index_level_\d+__")


def reasons_to_skip(table: Table, ignored: Sequence[str]) -> dict[str, str]:
    """By the name of each column that is not examined."""
    reasons = {column.name: why for column in table.columns if (why := _reason(column))}
    return reasons | {table[name].name: "ignored" for name in ignored}


def _reason(column: Column) -> str | None:
    present = column.values[~pd.isna(column.values)]
    if not len(present):
        return "no values"
    if column.style is None:
        levels = pd.Series(present.unique())
        if levels.str.fullmatch(r"[-+(]?[0-9][-+0-9.,/:TZ )]*").mean() > 0.5:
            return "codes or dates"
        is_text = len(levels) > min(_MOST_LEVELS, len(present) / _ROWS_A_LEVEL)
        return "text" if is_text else None
    if _DATE.fullmatch(column.name):
        return "codes or dates"
    counts_rows = np.mean(np.diff(present, prepend=np.nan) == 1) > 0.9
    is_named = _IDENTIFIER.fullmatch(column.name) and (present % 1 == 0).all()
    return "identifier" if counts_rows or is_named else None
