"""A file's table, whatever its format, and a change to one of its cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, BinaryIO, Protocol

import numpy as np
import pandas as pd

from crm_xp._core.errors import InputError

from ..console import some
from .numbers import Style


@dataclass(frozen=True)
class Column:
    name: str
    position: int  # in the file, from 0
    values: Any  # floats with NaN for gaps, or a pandas array of text
    style: Style | None = None  # None for text
    strays: dict[int, str] = field(default_factory=dict)  # text among numbers, by row

    def describe_strays(self) -> str:
        cells = some([f"{text!r} in row {row}" for row, text in self.strays.items()])
        return f"Column {self.name!r} holds numbers, but also {cells}"


@dataclass(frozen=True)
class Table:
    rows: np.ndarray  # their numbers in the file, from 1, as a spreadsheet shows them
    columns: list[Column]
    keys: Sequence[str] = ()  # the columns that the file marks as naming its rows

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    def __getitem__(self, name: str) -> Column:
        if name not in self._by_name:
            names = some([repr(name) for name in self._by_name])
            raise InputError(f"The table has no column {name!r}, only {names}.")
        return self._by_name[name]

    def frame(self, columns: Iterable[Column]) -> Any:
        """The library then names a row as the file does."""
        return pd.DataFrame({c.name: c.values for c in columns}, index=self.rows, copy=False)


@dataclass(frozen=True)
class Change:
    row: int
    column: Column
    old: float  # NaN for a gap
    new: float | str
    cause: str

    @property
    def text(self) -> str:
        style = self.column.style
        return style.write(float(self.new)) if style else str(self.new)


@dataclass(frozen=True)
class Hints:
    """What the user said about the file. None leaves it to be found out."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    missing_values: Sequence[str] = ()

    def codes(self, name: str, names: Sequence[str]) -> list[str]:
        """The codes for "missing" that apply to one of the columns ``names``."""
        entries = [entry.rpartition("=") for entry in self.missing_values]
        if unknown := [column for column, _, _ in entries if column and column not in names]:
            raise InputError(f"--missing-values names {unknown[0]!r}, which is no column.")
        return [code.strip() for column, _, code in entries if column in ("", name)]


class Document(Protocol):
    """An open file."""

    def table(self) -> Table: ...

    def locked(self, changes: Sequence[Change]) -> set[tuple[int, int]]:
        """The rows and positions of those cells that must not be written."""

    def write(self, changes: Sequence[Change], stream: BinaryIO) -> None:
        """The file as it was, but for the changes."""
