"""Which columns are not examined, and why."""

import re
from collections.abc import Sequence

import pandas as pd

from .reading.table import Column, Table

_DATE = re.compile(r"(?i)(.*[ _.])?(date|datum|timestamp)")  # as a serial number, or 20240131


def withheld(table: Table, ignored: Sequence[str]) -> dict[str, str]:
    """The columns that the library is not given, as it would mistake them for measurements."""
    reasons = {column.name: why for column in table.columns if (why := _reason(column))}
    reasons |= dict.fromkeys(table.keys, "the index")
    return reasons | {table[name].name: "ignored" for name in ignored}


def _reason(column: Column) -> str | None:
    if column.style:
        return "dates or times" if _DATE.fullmatch(column.name) else None
    texts = pd.Series(column.values).dropna()
    return "codes" if texts.str.fullmatch("[0-9]+").sum() > len(texts) / 2 else None
