"""Excel workbooks. openpyxl reads them, but would lose charts and cached values in saving them.

So the changed cells are edited in their sheet's XML, and the other parts are copied.
"""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import openpyxl

from crm_xp._core.errors import CRMError, InputError

from ..console import note, some
from ..reading.columns import read_table
from ..reading.grid import Grid
from ..reading.table import Change, Hints, Table
from .sheet_xml import SheetXML, find_parts, with_recalculation

#: Each cell is an object in memory, twice. Larger tables belong in CSV or Parquet.
MOST_CELLS = 2_000_000
#: Unpacked XML. It is known without reading any, and a cell takes about 50 bytes.
MOST_BYTES = 200_000_000
#: A sheet of notes has fewer rows with two cells, among its first `_ROWS_SEEN`.
_FEWEST_ROWS, _ROWS_SEEN = 10, 300
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_CELL_END = re.compile(rb"</(?:\w+:)?c>")
#: What the readers of zip files and XML, and openpyxl, raise at a damaged workbook.
_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError, OSError)


class Workbook:
    def __init__(self, path: Path, hints: Hints) -> None:
        self.path, self.hints = path, hints
        with self._reading():
            self._check_size()
            self.data = path.read_bytes()
            book = openpyxl.load_workbook(BytesIO(self.data), read_only=True, data_only=True)
            with closing(book):
                sheet = _choose_sheet(book.worksheets, hints.sheet)
                self.sheet, self._grid = sheet.title, self._read(sheet)

    def grid(self) -> Grid:
        return self._grid

    def table(self) -> Table:
        return read_table(self._grid, self.hints)

    def locked(self, changes: Sequence[Change]) -> set[tuple[int, int]]:
        return self._xml.locked({(c.row, c.column.position) for c in changes}) if changes else set()

    def write(self, changes: Sequence[Change], stream: BinaryIO) -> None:
        if not changes:
            stream.write(self.data)
            return
        for change in changes:
            self._xml.put(change.row, change.column.position, self._content(change))
        book, sheet = self._parts
        with self._reading(), zipfile.ZipFile(BytesIO(self.data)) as old:
            parts = {part: old.read(part) for part in old.infolist()}
        edited = {sheet: self._xml.to_bytes()}
        if any(_FORMULA.search(data) for part, data in parts.items() if _is_sheet(part)):
            edited[book] = with_recalculation(parts[old.getinfo(book)])
            note("Formulas keep their old results until a spreadsheet program calculates them.")
        with zipfile.ZipFile(stream, "w") as new:
            for part, data in parts.items():
                new.writestr(part, edited.get(part.filename, data))

    def _content(self, change: Change) -> float | str:
        """A number is stored as text where most of its column is."""
        is_text = change.column.style is None or change.column.position in self._typed_columns
        return change.text if is_text else change.new

    @cached_property
    def _typed_columns(self) -> set[int]:
        assert self._grid.numbers is not None
        stored = np.isfinite(self._grid.numbers).sum(axis=0)
        filled = [np.count_nonzero(texts.to_numpy()) for texts in self._grid.texts]
        return set(np.flatnonzero(2 * stored < filled).tolist())

    @cached_property
    def _parts(self) -> tuple[str, str]:
        with self._reading(), zipfile.ZipFile(BytesIO(self.data)) as archive:
            return find_parts(archive, self.sheet)

    @cached_property
    def _xml(self) -> SheetXML:
        with self._reading(), zipfile.ZipFile(BytesIO(self.data)) as archive:
            return SheetXML(archive.read(self._parts[1]))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except CRMError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{self.path} cannot be read as an xlsx workbook ({error}).") from None

    def _check_size(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            parts = archive.infolist()
            if sum(part.file_size for part in parts if part.filename.endswith(".xml")) > MOST_BYTES:
                raise self._too_large(f"{MOST_BYTES / 1e6:.0f} MB when unpacked")
            sheets = (archive.read(part) for part in parts if _is_sheet(part))
            if sum(len(_CELL_END.findall(sheet)) for sheet in sheets) > MOST_CELLS:
                raise self._too_large(f"{MOST_CELLS:,} cells")

    def _too_large(self, limit: str) -> InputError:
        return InputError(
            f"{self.path} is over the limit for workbooks, {limit}: save the table as CSV."
        )

    def _read(self, sheet: Any) -> Grid:
        rows: dict[int, list[Any]] = {}
        width = 0
        for i, values in enumerate(_values(sheet)):
            if values:
                rows[i], width = values, max(width, len(values))
                if (i + 1) * width > MOST_CELLS:
                    raise self._too_large(f"{MOST_CELLS:,} cells with the empty ones between")
        height = max(rows, default=-1) + 1
        numbers = np.full((height, width), np.nan)
        for i, values in rows.items():
            numbers[i, : len(values)] = [v if type(v) in (int, float) else np.nan for v in values]
        texts = ([_text(value) for value in rows.get(i, ())] for i in range(height))
        return replace(Grid.of_rows(texts), numbers=numbers)


def _is_sheet(part: zipfile.ZipInfo) -> bool:
    return "worksheets/" in part.filename and part.filename.endswith(".xml")


def _values(sheet: Any) -> Iterator[list[Any]]:
    """Each row, up to its last value."""
    sheet.reset_dimensions()  # Many programs state the size wrongly.
    for cells in sheet.iter_rows():
        values = [_value(cell) for cell in cells]
        while values and values[-1] is None:
            values.pop()
        yield values


def _value(cell: Any) -> Any:
    """A whole number that is shown with leading zeros is a code, and so is text."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _text(value: Any) -> str:
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    names = some([repr(sheet.title) for sheet in sheets])
    if wanted is not None:
        choices = {str(i): s for i, s in enumerate(sheets, 1)} | {s.title: s for s in sheets}
        if wanted not in choices:
            raise InputError(f"The workbook has no sheet {wanted!r}, only {names}.")
        return choices[wanted]
    if len(sheets) == 1:
        return sheets[0]
    tables = [sheet for sheet in sheets if _holds_table(sheet)]
    if len(tables) != 1:
        raise InputError(f"The workbook has the sheets {names}: choose one with --sheet.")
    note(f"The table is read from the sheet {tables[0].title!r}.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    rows = islice(_values(sheet), _ROWS_SEEN)
    return sum(len(row) - row.count(None) > 1 for row in rows) >= _FEWEST_ROWS
