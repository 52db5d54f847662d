"""A person's answers to the table of ``explain``, matched to the cells of the data."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from math import isclose, isinf, isnan, nan
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, move_like, to_numpy
from crm_xp._core.errors import InputError, InputTypeError

from . import frames
from .labels import plain
from .table import Table

_NEEDED = ("row", "column", "value", "decision")
_SAME = 1e-6  # relative difference. The value may have gone through float32, or a text file.


@dataclass(frozen=True)
class Decision:
    row: Hashable  # as ``explain`` names it
    column: Hashable
    value: float  # as it was recorded when the decision was made
    keep: bool
    corrected: Any  # None, if a cell that is not kept is to be imputed

    def __str__(self) -> str:
        return f"The decision for row {self.row!r}, column {self.column!r}"

    def number(self, labels: Sequence[Any] = ()) -> float:
        """What the cell is to hold. A response's two ``labels`` stand for 0 and 1."""
        if self.corrected in labels:
            return float(labels.index(self.corrected))
        return _as_number(self.corrected, f"{self} has the corrected value")


def read_decisions(table: Any) -> list[Decision]:
    """One for each cell that has an answer."""
    columns = {str(name).strip().lower(): own for name, own in _as_columns(table).items()}
    found: dict[Hashable, Decision] = {}
    if absent := [name for name in _NEEDED if name not in columns]:
        raise InputError(
            f"decisions has no column {absent[0]!r}. Pass the table of explain(), with a column "
            "'decision' of 'keep', 'replace' or nothing, and perhaps one of 'corrected' values."
        )
    check_spelling(columns)
    corrected = columns.get("corrected", [None] * len(columns["row"]))
    for entries in zip(*(columns[name] for name in _NEEDED), corrected, strict=True):
        if (own := _decision(*entries)) is None:
            continue
        first = found.setdefault((own.row, own.column, repr(own.value)), own)
        if (first.keep, first.corrected) != (own.keep, own.corrected):
            raise InputError(f"{own} is given twice, with different answers: keep one.")
    return list(found.values())


def check_spelling(names: Collection[str]) -> None:
    """Corrections under another heading would be passed over, and their cells imputed."""
    for name in () if "corrected" in names else get_close_matches("corrected", names, 1):
        raise InputError(f"The decisions have a column {name!r}: name it 'corrected'.")


def _as_columns(table: Any) -> dict[Any, list[Any]]:
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table[name].tolist() for name in table.dtype.names}
    if isinstance(table, dict):
        return {name: list(column) for name, column in table.items()}
    if isinstance(frame := frames.as_frame(table, "decisions"), nw.DataFrame):
        return {series.name: series.to_list() for series in frame.iter_columns()}
    raise InputTypeError(
        "decisions must be a data frame, a structured array or a dict of columns; got "
        f"{type(table).__name__}. Read a file into one of those first."
    )


def _decision(row: Any, column: Any, value: Any, word: Any, corrected: Any) -> Decision | None:
    """A corrected value is an answer by itself."""
    word, corrected = _or_none(word), _or_none(corrected)
    if word is None and corrected is None:
        return None
    name = f"The decision for row {row!r}, column {column!r}"
    answer = str("replace" if word is None else word).strip().lower()
    if answer not in ("keep", "replace"):
        raise InputError(f"{name} is {word!r}: give 'keep', 'replace' or nothing.")
    if answer == "keep" and corrected is not None:
        raise InputError(f"{name} is 'keep', but it has a corrected value too: remove one of them.")
    value = _as_number(
        _or_none(value), f"{name} is for a label, which takes none, or has the value"
    )
    return Decision(plain(row), plain(column), value, answer == "keep", corrected)


def _or_none(entry: Any) -> Any:
    """None for an empty entry, however its library marks one."""
    is_empty = str(entry).strip() in ("", "None", "nan", "<NA>")
    return None if is_empty else plain(entry)


def _as_number(entry: Any, subject: str) -> float:
    try:
        if not isinf(number := nan if entry is None else float(entry)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{subject} {entry!r}, which is no finite number: write one such as 41.5.")


def find_rows(decisions: Sequence[Decision], table: Table, recorded: Array) -> np.ndarray:
    """The position of each one's row. ``recorded`` is the column that they are about."""
    positions = _positions([own.row for own in decisions], table)
    candidates = np.array([j for own in decisions for j in positions[own.row]], dtype=int)
    values = to_numpy(recorded[move_like(candidates, recorded)]).tolist()
    held = dict(zip(candidates.tolist(), values, strict=True))
    return np.array([_match(own, positions[own.row], held) for own in decisions], dtype=int)


def _positions(rows: list[Any], table: Table) -> dict[Any, list[int]]:
    """Those of the rows of each name. A label that has been through a file may be its text."""
    if (labels := frames.row_labels(table.frame)) is None:
        return {row: [int(row)] if row in range(table.values.shape[0]) else [] for row in rows}
    found, wanted = defaultdict(list), labels.isin(rows)
    if any(isinstance(row, str) for row in rows):
        wanted |= np.isin(list(map(str, labels)), list(map(str, rows)))
    for position, label in zip(np.flatnonzero(wanted).tolist(), labels[wanted], strict=True):
        for key in {plain(label), str(label)}:
            found[key].append(position)
    return found


def _match(decision: Decision, positions: list[int], held: dict[int, float]) -> int:
    """Rows that share a label are told apart by their values."""
    if not positions:
        raise InputError(f"{decision} names a row that X does not have. Remove that decision.")
    same = [j for j in positions if _are_same(held[j], decision.value)]
    if not same:
        raise InputError(
            f"{decision} was made for the value {decision.value:.10g}, but the cell now holds "
            f"{held[positions[0]]:.10g}. Review the cell again, or remove that decision."
        )
    if len(same) > 1:
        raise InputError(f"{decision} fits {len(same)} rows: give X an index with no repeats.")
    return same[0]


def _are_same(a: float, b: float) -> bool:
    return isclose(a, b, rel_tol=_SAME) or (isnan(a) and isnan(b))
