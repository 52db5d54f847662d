"""CSV and TSV. New text is spliced into the old, so every other byte stays."""

import codecs
import csv
import io
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from crm_xp._core.errors import InputError

from ..console import note
from ..reading.columns import read_table
from ..reading.grid import Grid
from ..reading.table import Change, Hints, Table

#: UTF-32 comes first, as its mark starts with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_SEPARATORS = ",;\t|"
_ROWS_SNIFFED = 500  # more than any preamble has


class Delimited:
    def __init__(self, path: Path, hints: Hints) -> None:
        self.path, self.hints, self.data = path, hints, path.read_bytes()
        self.bom, self.encoding = _find_encoding(self.data, hints.encoding, path)
        self.checksum = zlib.crc32(self.data)
        self.separator = hints.separator or self._find_separator()

    def grid(self) -> Grid:
        return Grid.of_rows(self._rows(), self.separator)

    def table(self) -> Table:
        table = read_table(self.grid(), self.hints)
        # The fit needs the room, and Arrow would keep that of the cells' text.
        self.data = b""
        pa.default_memory_pool().release_unused()
        return table

    def locked(self, changes: Sequence[Change]) -> set[tuple[int, int]]:
        return set()

    def write(self, changes: Sequence[Change], stream: BinaryIO) -> None:
        self.data = self.path.read_bytes()
        if zlib.crc32(self.data) != self.checksum:
            raise InputError(f"{self.path} changed while it was examined: run the command again.")
        by_row: dict[int, dict[int, str]] = defaultdict(dict)
        for change in changes:
            by_row[change.row][change.column.position] = change.text
        stream.write(self.bom)
        encoder = codecs.getincrementalencoder(self.encoding)()
        for row, text in enumerate(self._row_texts(), 1):
            new = _splice(text, by_row[row], self.separator) if row in by_row else text
            stream.write(encoder.encode(new))

    def _lines(self) -> Iterator[str]:
        stream = io.BytesIO(self.data)
        stream.seek(len(self.bom))
        return io.TextIOWrapper(stream, self.encoding, newline="")

    def _reader(self, separator: str, strict: bool = True) -> Any:
        return csv.reader(self._lines(), delimiter=separator, skipinitialspace=True, strict=strict)

    def _rows(self) -> Iterator[list[str]]:
        reader, line = self._reader(self.separator), 0
        try:
            for row in reader:
                line = reader.line_num
                yield row
        except csv.Error as error:
            raise InputError(
                f"Line {line + 1} of {self.path} has a quote that does not close its field, or a "
                f"field that is too long ({error})."
            ) from None

    def _row_texts(self) -> Iterator[str]:
        """Each row as it is written. It spans lines if a quoted cell does."""
        reader, lines, done = self._reader(self.separator), self._lines(), 0
        for _ in reader:
            yield "".join(islice(lines, reader.line_num - done))
            done = reader.line_num

    def _find_separator(self) -> str:
        """The one that gives the most rows one width."""
        if declared := re.fullmatch(r"sep=(.)\r?\n?", next(self._lines(), "")):
            return declared[1]
        scores = {}
        for separator in _SEPARATORS:
            widths: Counter[int] = Counter()
            with suppress(csv.Error):
                widths.update(map(len, islice(self._reader(separator, False), _ROWS_SNIFFED)))
            scores[separator] = max((n for width, n in widths.items() if width > 1), default=0)
        best = [separator for separator in scores if scores[separator] == max(scores.values())]
        if not scores[best[0]]:
            raise InputError(
                f"{self.path} has no comma, semicolon, tab or bar between columns: give "
                "--separator, if it is a table."
            )
        if len(best) > 1:
            raise InputError(
                f"Both {best[0]!r} and {best[1]!r} could separate the columns of {self.path}: say "
                "which with --separator."
            )
        return best[0]


def _find_encoding(data: bytes, given: str | None, path: Path) -> tuple[bytes, str]:
    """The byte order mark, if any, and an encoding that gives the same bytes back."""
    for encoding in _MARKED:
        if data.startswith(bom := "\ufeff".encode(encoding)):
            if not _survives(data, encoding):
                raise InputError(f"{path} starts as {encoding}, but is damaged further on.")
            return bom, encoding
    if given:
        if not _survives(data, given := given.removesuffix("-sig")):
            raise InputError(f"{path} is not in {given}: give another --encoding.")
        return b"", given
    if data.count(0, 0, 1000) > len(data[:1000]) / 4:
        raise InputError(f"{path} is not text, or needs an --encoding such as utf-16-le.")
    if data.isascii() or _survives(data, "utf-8"):
        return b"", "utf-8"
    # Either keeps every byte, so a wrong choice shows only in how names are printed.
    encoding = "cp1252" if _survives(data, "cp1252") else "latin-1"
    note(f"{path} is not UTF-8, and is read as {encoding}; give --encoding if names look wrong.")
    return b"", encoding


def _survives(data: bytes, encoding: str) -> bool:
    try:
        return data.decode(encoding).encode(encoding) == data
    except UnicodeError:
        return False


def _splice(row: str, cells: dict[int, str], separator: str) -> str:
    """The row with new text in some fields, inside their own quotes and padding."""
    field = re.compile(rf' *(?:"(?:[^"]|"")*+"|[^{re.escape(separator)}\r\n]*)')
    pieces, start, copied = [], 0, 0
    for j in range(max(cells) + 1):
        found = field.match(row, start)
        assert found  # The pattern matches an empty field too.
        if j in cells:
            pieces += [row[copied:start], _refill(found[0], cells[j], separator)]
            copied = found.end()
        start = found.end() + 1
    return "".join([*pieces, row[copied:]])


def _refill(field: str, text: str, separator: str) -> str:
    old = field.strip()
    if old.startswith('"') or any(mark in text for mark in f'{separator}"\r\n'):
        text = '"' + text.replace('"', '""') + '"'
        # Nothing may follow a closing quote.
        field = field.rstrip()
    return field.replace(old, text, 1) if old else field + text
