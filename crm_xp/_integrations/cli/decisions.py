"""Reading a person's answers, from a review workbook or from its list saved as CSV."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from crm_xp._core.errors import InputError
from crm_xp._data.inputs.decisions import check_spelling

from .formats.delimited import Delimited
from .formats.opening import open_document
from .formats.workbook import Workbook
from .reading.numbers import Style, decimal_marks
from .reading.table import Column, Hints, Table

SHEET = "Review"
FIELDS = ("row", "column", "value", "decision", "corrected")


def read_decisions(path: Path, table: Table) -> dict[str, list[Any]]:
    """The answered lines, as the library takes them."""
    answers = _answers(path)
    for answer in answers:
        column = table[str(answer["column"])]
        style = column.style or Style()
        _check_percentage(answer, column)
        for name in ("row", "value", "corrected"):
            answer[name] = _number(answer[name], style)
        if not isinstance(answer["row"], float) or not answer["row"].is_integer():
            raise InputError(f"{path} has a decision for row {answer['row']!r}: give its number.")
        answer["row"] = int(answer["row"])
    return {name: [answer[name] for answer in answers] for name in FIELDS}


def _check_percentage(answer: dict[str, Any], column: Column) -> None:
    """A spreadsheet stores a typed 45% as 0.45, while such a column's 45% is read as 45."""
    entry, in_percent = answer["corrected"], column.style and column.style.suffix.strip() == "%"
    if (
        in_percent
        and isinstance(entry, float)
        and 0 < 10 * abs(entry) < np.nanmedian(abs(column.values))
    ):
        raise InputError(
            f"The corrected value {entry:g} for row {answer['row']:g} of {column.name!r} may mean "
            f"{entry:g}% or {100 * entry:g}%. Type it as text, after an apostrophe, with its %."
        )


def has_answers(path: Path) -> bool:
    with suppress(InputError, OSError):
        return bool(_answers(path))
    return False


def _answers(path: Path) -> list[dict[str, Any]]:
    is_workbook = path.suffix.lower() == ".xlsx"
    document = open_document(path, Hints(sheet=SHEET if is_workbook else None))
    if not isinstance(document, Delimited | Workbook):
        raise InputError(f"{path} is neither a review workbook nor its list as CSV.")
    grid = document.grid()
    header = [name.lower() for name in grid.row(0)]
    if absent := [name for name in FIELDS[:-1] if name not in header]:
        raise InputError(f"{path} has no column {absent[0]!r} in its first row, as a review has.")
    check_spelling(header)
    columns = {"corrected": [""] * len(grid.lengths)}
    for name in set(FIELDS) & set(header):
        cells = grid.texts[j := header.index(name)].to_pylist()
        if grid.numbers is not None and name != "column":
            pairs = zip(cells, grid.numbers[:, j].tolist(), strict=True)
            cells = [text if np.isnan(number) else number for text, number in pairs]
        columns[name] = cells
    lines = [dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)]
    return [line for line in lines[1:] if line["decision"] != "" or line["corrected"] != ""]


def _number(entry: float | str, style: Style) -> float | str | None:
    """Text is read in its column's style, or else with the only decimal mark that fits it."""
    if not isinstance(entry, str) or not entry:
        return None if entry == "" else entry
    for own in (style, Style("," if decimal_marks([entry])[","] else ".")):
        if np.isfinite(number := own.read(pa.array([entry]))[0]):
            return float(number)
    return entry  # The library says what is wrong with it.
