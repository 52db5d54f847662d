"""The review workbook: a list of the suspect cells to answer, and the table with them coloured."""

from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell

from .console import note
from .decisions import SHEET
from .reading.table import Table

#: More than anyone will answer, and few enough to write in seconds.
MOST_LINES = 50_000
#: A larger table is shown by its suspect rows alone.
MOST_CELLS = 500_000
_MOST_COLUMNS = 16_384  # of a sheet
#: The list's columns, and their widths in characters.
_WIDTHS = {
    "row": 8, "column": 18, "value": 12, "imputed": 12, "decision": 12, "corrected": 12,
    "lower": 11, "upper": 11, "probability": 14, "cause": 15, "because": 80,
}  # fmt: skip
_FORMATS = {
    "header": {"bold": True, "bg_color": "#E7E6E6", "bottom": 1, "align": "center"},
    "margin": {"bg_color": "#E7E6E6", "align": "center"},
    "answer": {"bg_color": "#FFF9DB", "border": 1, "border_color": "#D9D9D9"},
    "high": {"bg_color": "#F8B4AE"},
    "low": {"bg_color": "#B4D0F4"},
    "link": {"font_color": "#0563C1", "underline": 1, "align": "left"},
    "share": {"num_format": "0%", "align": "center"},
}
_PROMPT = "keep: the value is right. replace: it is wrong; the right one goes in 'corrected'."


def write_review(
    table: Table, suspects: Any, decisions: dict[str, list[Any]], stream: BinaryIO
) -> None:
    lines = _lines(table, suspects, decisions)
    rows = _rows_shown(table, lines)
    # In memory, it leaves no temporary files, and a full disk gives an ordinary OSError below.
    with xlsxwriter.Workbook(buffer := BytesIO(), {"in_memory": True}) as book:
        formats = {name: book.add_format(style) for name, style in _FORMATS.items()}
        listing, shown = book.add_worksheet(SHEET), book.add_worksheet("Table")
        places = _write_table(shown, table, rows, lines, formats)
        _write_list(listing, lines, places, formats)
    stream.write(buffer.getbuffer())


def _lines(table: Table, suspects: Any, decisions: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Earlier answers are carried over, so that the newest review holds them all."""
    if len(suspects) > MOST_LINES:
        note(f"The review lists the {MOST_LINES:,} most certain of {len(suspects):,} cells.")
    lines = {(own["row"], own["column"]): own for own in suspects[:MOST_LINES].to_dict("records")}
    for line in lines.values():
        if style := table[line["column"]].style:
            line |= {name: style.round(line[name]) for name in ("imputed", "lower", "upper")}
    for answer in pd.DataFrame(decisions).to_dict("records"):
        lines.setdefault((answer["row"], answer["column"]), {"cause": "decided"}).update(answer)
    return list(lines.values())


def _rows_shown(table: Table, lines: list[dict[str, Any]]) -> np.ndarray:
    """As positions in the table."""
    most = MOST_CELLS // len(table.columns)
    if len(table.rows) <= most:
        return np.arange(len(table.rows))
    rows = list(dict.fromkeys(line["row"] for line in lines))[:most]
    note(f"The table is large, so the review shows only {len(rows):,} rows with suspect cells.")
    return np.searchsorted(table.rows, sorted(rows))


def _write_table(
    sheet: Any, table: Table, rows: np.ndarray, lines: list[dict[str, Any]], formats: dict[str, Any]
) -> dict[tuple[int, str], str]:
    """Return the address of each listed cell."""
    colours = {(line["row"], line["column"]): formats.get(_side(line)) for line in lines}
    numbers, places = table.rows[rows].tolist(), {}
    _put(sheet, 0, 0, "row", formats["header"])
    sheet.write_column(1, 0, numbers, formats["margin"])
    for j, column in enumerate(table.columns[: _MOST_COLUMNS - 1], 1):
        _put(sheet, 0, j, column.name, formats["header"])
        sheet.set_column(j, j, np.clip(len(column.name) + 3, 12, 40))
        values = column.values[rows].tolist()
        for i, (row, value) in enumerate(zip(numbers, values, strict=True), 1):
            _put(sheet, i, j, column.strays.get(row, value), colours.get((row, column.name)))
            if (row, column.name) in colours:
                places[row, column.name] = xl_rowcol_to_cell(i, j)
    sheet.freeze_panes(1, 1)
    return places


def _side(line: dict[str, Any]) -> str:
    """Red is too high and blue too low, as in the library's figures. A kept cell is neither."""
    if "imputed" not in line:
        return ""
    return "low" if line["value"] < line["imputed"] else "high"


def _write_list(
    sheet: Any,
    lines: list[dict[str, Any]],
    places: dict[tuple[int, str], str],
    formats: dict[str, Any],
) -> None:
    for j, (name, width) in enumerate(_WIDTHS.items()):
        _put(sheet, 0, j, name, formats["header"])
        sheet.set_column(j, j, width)
    for i, line in enumerate(lines, 1):
        looks = {"value": _side(line), "decision": "answer", "corrected": "answer"}
        looks["probability"] = "share"
        if place := places.get((line["row"], line["column"])):
            sheet.write_url(i, 0, f"internal:Table!{place}", string=str(line["row"]))
            looks["row"] = "link"
        for j, name in enumerate(_WIDTHS):
            _put(sheet, i, j, line.get(name), formats.get(looks.get(name, "")))
    j, last = list(_WIDTHS).index("decision"), max(len(lines), 1)
    choice = {"validate": "list", "source": ["keep", "replace"], "input_message": _PROMPT}
    sheet.data_validation(1, j, last, j, choice)
    sheet.autofilter(0, 0, last, len(_WIDTHS) - 1)
    sheet.freeze_panes(1, 2)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _put(sheet: Any, i: int, j: int, value: Any, look: Any) -> None:
    """Text is written as text, so it never becomes a formula or a link."""
    if isinstance(value, str) and value:
        # XlsxWriter takes text between these tags for its own XML.
        sheet.write_string(i, j, f"{value} " if value.endswith("</r>") else value, look)
    elif isinstance(value, int | float) and np.isfinite(value):
        sheet.write_number(i, j, value, look)
    else:
        sheet.write_blank(i, j, None, look)
