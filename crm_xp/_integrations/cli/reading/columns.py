"""Reading the data of a grid as columns of numbers or of text."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crm_xp._core.errors import InputError

from ..console import note
from .grid import Grid, spread
from .layout import find_layout, note_no_data
from .numbers import GAPS, Style, decimal_marks
from .table import Column, Hints, Table

#: A column holds numbers if this share of its entries are. The rest are remarks such as "<0.5".
_MOSTLY = 0.8
#: Leading zeros mark a code, and so do more digits than a float holds.
_CODE = r"^(0[0-9]+|[0-9]{16,})$"
#: A few cells like "07" are slips. A tenth of all postcodes or serial numbers start with 0.
_SHARE_OF_CODES = 0.01


def read_table(grid: Grid, hints: Hints) -> Table:
    layout = find_layout(grid, hints.header_row)
    samples = {j: _typed_sample(grid, j, layout.rows) for j in layout.names}
    votes = {j: decimal_marks(sample) for j, sample in samples.items()}
    marks = {mark for j in votes if (mark := _majority(votes[j])) and _reads(samples[j], mark)}
    columns = []
    for j, name in layout.names.items():
        decimal = hints.decimal or _majority(votes[j])
        if not decimal and votes[j]["?"]:
            decimal = _settle(name, samples[j], marks, grid.separator)
        style = Style.of_texts(samples[j], decimal or ("," if marks == {","} else "."))
        codes = hints.codes(name, list(layout.names.values()))
        column = _read_column(grid, layout.rows, Column(name, j, None, style), codes)
        columns.append(column)
    return _without_sums(Table(layout.rows + 1, columns))


def _typed_sample(grid: Grid, j: int, rows: np.ndarray) -> list[str]:
    """Some of the cells that are stored as text."""
    is_typed = pc.not_equal(grid.texts[j], "").to_numpy()
    if grid.numbers is not None:
        is_typed = is_typed & np.isnan(grid.numbers[:, j])
    return grid.texts[j].take(spread(rows[is_typed[rows]])).to_pylist()


def _majority(votes: Counter[str]) -> str | None:
    return max(".,", key=votes.__getitem__) if votes["."] or votes[","] else None


def _reads(sample: list[str], decimal: str) -> bool:
    """A column of addresses such as 10.100.200.100 says nothing of the file's numbers."""
    texts = [text for text in sample if text.lower() not in GAPS]
    return bool(np.isfinite(Style.of_texts(texts, decimal).read(pa.array(texts))).mean() >= _MOSTLY)


def _settle(name: str, sample: list[str], marks: set[str], separator: str | None) -> str:
    """The decimal mark of a column of numbers such as 1.234, from the rest of the file."""
    if len(marks) == 1:
        return next(iter(marks))
    example = next(text for text in sample if decimal_marks([text])["?"])
    if not marks and "." in example and separator in (",", "\t"):
        if separator == "\t":
            note(f"The point of {example!r} in {name!r} is read as a decimal mark; see --decimal.")
        return "."
    raise InputError(
        f"The mark in {example!r}, in column {name!r}, could set off decimals or thousands: give "
        "--decimal . or --decimal , to say which is the decimal mark."
    )


def _read_column(grid: Grid, rows: np.ndarray, column: Column, codes: list[str]) -> Column:
    """``column`` has no values yet, and the style that its text would have as numbers."""
    assert column.style is not None
    texts = grid.texts[column.position].take(rows)
    style, values = column.style, column.style.read(texts)
    if grid.numbers is not None:
        stored = grid.numbers[rows, column.position]
        values = np.where(np.isnan(stored), values, stored)
        if np.isfinite(stored).sum() > np.isfinite(values).sum() / 2:
            style = Style.of_values(spread(values[np.isfinite(values)]))
    unread = np.flatnonzero(np.isnan(values))
    words = texts.take(unread)
    is_gap = pc.or_(_is_in(pc.utf8_lower(words), GAPS), _is_in(words, codes)).to_numpy()
    strays, n_numbers = unread[~is_gap], len(values) - len(unread)
    if n_numbers < _MOSTLY * (n_numbers + len(strays)) or _holds_codes(texts):
        return replace(column, values=as_text(texts, codes), style=None)
    found = dict(zip((rows[strays] + 1).tolist(), texts.take(strays).to_pylist(), strict=True))
    return replace(column, values=without_codes(values, codes), style=style, strays=found)


def _holds_codes(texts: Any) -> bool:
    is_code = pc.match_substring_regex(texts, _CODE)
    n_codes = pc.sum(is_code).as_py()
    return n_codes > 1 and n_codes > _SHARE_OF_CODES * pc.sum(pc.not_equal(texts, "")).as_py()


def _is_in(texts: Any, words: Any) -> Any:
    return pc.is_in(texts, pa.array(words, texts.type))


def as_text(texts: Any, codes: list[str]) -> Any:
    """Only an empty cell or a declared code is a gap, as "NA" and "None" may well be labels."""
    texts = pc.if_else(_is_in(texts, ["", *codes]), None, texts)
    return pd.arrays.ArrowStringArray(texts.cast(pa.large_string()))


def without_codes(values: np.ndarray, codes: list[str]) -> np.ndarray:
    for code in codes:
        with suppress(ValueError):  # The code is a word.
            values = np.where(values == float(code.replace(",", ".")), np.nan, values)
    return values


def _without_sums(table: Table) -> Table:
    """A last row that adds up the others is their total, even without a label."""
    numbers = [c.values for c in table.columns if c.style and np.isfinite(c.values[-1])]
    are_sums = [
        np.count_nonzero(np.nan_to_num(values[:-1])) > 2  # Fewer add up to it by chance.
        and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-4, atol=0)
        for values in numbers
    ]
    if not numbers or np.mean(are_sums) < 0.5:
        return table
    note_no_data(table.rows[-1:])
    return Table(table.rows[:-1], [replace(c, values=c.values[:-1]) for c in table.columns])
