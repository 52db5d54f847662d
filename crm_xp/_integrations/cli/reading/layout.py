"""Which rows are the header and the data, among titles, units, totals and footnotes."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from crm_xp._core.errors import InputError

from ..console import note, some
from .grid import Grid, spread
from .numbers import GAPS, looks_like_number

_TOTAL = (
    r"(?i)^((sub|grand)[- ]?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|итого|合计|合計)"
)
_SUBTOTAL = rf"{_TOTAL}([ :].*)?$|. total$"
_FOOTER = rf"{_SUBTOTAL}|^(mean|average|median|count|min|max|std|mittelwert|moyenne):?$"
_LONGEST_PREAMBLE = 200  # rows. Some instruments write a hundred settings above their table.


@dataclass(frozen=True)
class Layout:
    names: dict[int, str]  # by position
    rows: np.ndarray  # the positions of the data


def find_layout(grid: Grid, header_row: int | None) -> Layout:
    rows = np.flatnonzero(grid.filled)
    if len(rows) < 2:
        raise InputError(f"The file has {'no rows of data' if len(rows) else 'nothing in it'}.")
    numeric = _numeric_columns(grid, rows)
    header = _find_header(grid, rows, numeric) if header_row is None else header_row - 1
    if header != -1 and header not in rows[:-1]:
        raise InputError(f"--header-row is {header_row}, but no table starts in that row.")
    body = _without_margins(grid, rows[rows > header], numeric, has_header=header >= 0)
    body = body[~_are_inserts(grid, body, header)]
    if not len(body):
        raise InputError("The file has no rows of data.")
    names = _names(grid, header, body)
    _check_lengths(grid, body, header, needed=max(names) + 1)
    if len(others := np.setdiff1d(rows, np.append(body, header), assume_unique=True)):
        note_no_data(others + 1)
    return Layout(names, body)


def note_no_data(rows: np.ndarray) -> None:
    note(f"Taken for titles, units, totals or notes, and not for data: row {some(rows.tolist())}.")


def _numeric_columns(grid: Grid, rows: np.ndarray) -> list[int]:
    # The lower half, as a long preamble may fill the upper one.
    sample, numeric = spread(rows[len(rows) // 2 :]), []
    for j, texts in enumerate(grid.texts):
        numbers, words = _count(texts.take(sample).to_pylist())
        numeric += [j] * (numbers > words)
    return numeric


def _count(cells: list[str]) -> tuple[int, int]:
    """How many are numbers, and how many are words."""
    numbers = sum(map(looks_like_number, cells))
    return numbers, sum(cell.lower() not in GAPS for cell in cells) - numbers


def _count_in_row(grid: Grid, i: int, numeric: list[int]) -> tuple[int, int]:
    cells = grid.row(i)
    return _count([cells[j] for j in numeric])


def _find_header(grid: Grid, rows: np.ndarray, numeric: list[int]) -> int:
    """Of the wide rows above the first numbers, the one with the most distinct names."""
    usual = np.median(grid.filled[rows])
    distinct: dict[int, int] = {}
    for i in rows[grid.filled[rows] > usual / 2][:_LONGEST_PREAMBLE]:
        numbers, words = _count_in_row(grid, i, numeric)
        if numbers > words or (distinct and not numeric):
            break
        if words or not numeric:
            distinct[int(i)] = len(set(grid.row(i)) - {""})
    best = [row for row, n in distinct.items() if n == max(distinct.values())]
    if len(best) > 1:
        raise InputError(
            f"Rows {best[0] + 1} and {best[1] + 1} could both hold the columns' names: say which "
            "with --header-row."
        )
    if not best:
        raise InputError(
            f"No names were found above the numbers in row {i + 1}: give their row with "
            "--header-row, or 0 if there is none."
        )
    return best[0]


def _without_margins(
    grid: Grid, rows: np.ndarray, numeric: list[int], has_header: bool
) -> np.ndarray:
    """Without the units below the header, and the totals and notes at the end."""
    start, stop = 0, len(rows)
    while has_header and start < stop:
        numbers, words = _count_in_row(grid, rows[start], numeric)
        if numbers or not words:
            break
        start += 1
    while start < stop and _is_footer(grid, rows[stop - 1], numeric):
        stop -= 1
    if stop == len(rows) - 1 and {"Max", "Min"} & set(grid.row(rows[stop])):
        stop += 1  # With no other statistic beside it, this is a person's name.
    return rows[start:stop]


def _is_footer(grid: Grid, i: int, numeric: list[int]) -> bool:
    cells = grid.row(i)
    j, first = next((j, cell) for j, cell in enumerate(cells) if cell)
    is_remark = grid.filled[i] == 1 and _count([first])[1] == 1 and len(cells) > 1 and numeric
    if not (is_remark or re.search(_FOOTER, first)):
        return False
    # A word that other rows have too is a label of the data, as a firm called Total is.
    return j in numeric or first == "```" or pc.sum(pc.equal(grid.texts[j], first)).as_py() == 1


def _are_inserts(grid: Grid, rows: np.ndarray, header: int) -> np.ndarray:
    """Subtotals, which leave some cells empty or say what they are, and repeats of the header."""
    found = np.zeros(len(grid.filled), bool)
    if not len(rows):
        return found[rows]
    is_sparse = grid.filled < np.median(grid.filled[rows])
    for texts in grid.texts[:2]:  # Their label is at the left.
        found |= is_sparse & pc.match_substring_regex(texts, _SUBTOTAL).to_numpy()
        found |= pc.match_substring_regex(texts, r"(?i)^(sub|grand)[- ]?total\b").to_numpy()
    if header >= 0:
        pairs = zip(grid.texts, grid.row(header), strict=True)
        found |= np.all([pc.equal(texts, name).to_numpy() for texts, name in pairs], axis=0)
    return found[rows]


def _check_lengths(grid: Grid, rows: np.ndarray, header: int, needed: int) -> None:
    """A separator too many or too few moves the cells after it into the wrong columns."""
    if grid.separator is None:
        return
    first = header if header >= 0 else rows[0]
    width = grid.lengths[first]
    is_odd = grid.lengths < min(needed, width)
    for texts in grid.texts[width:]:
        is_odd |= pc.not_equal(texts, "").to_numpy()
    if len(odd := rows[is_odd[rows]]):
        raise InputError(
            f"Row {odd[0] + 1} has {grid.lengths[odd[0]]} fields between {grid.separator!r}, but "
            f"row {first + 1} has {width}: mend it, or give --separator or --header-row."
        )


def _names(grid: Grid, header: int, rows: np.ndarray) -> dict[int, str]:
    """A column with no name, or with an earlier one's, is named by its place."""
    given, names = grid.row(header) if header >= 0 else [""] * len(grid.texts), {}
    for j, name in enumerate(" ".join(cell.split()) for cell in given):
        if name or pc.any(pc.not_equal(grid.texts[j].take(rows), "")).as_py():
            names[j] = name or f"column{j + 1}"
    return without_repeats(names)


def without_repeats(names: dict[int, str]) -> dict[int, str]:
    unique: dict[str, int] = {}
    for j, name in names.items():
        own = name
        while own in unique:
            own += f"_{j + 1}"
        if own != name:
            note(f"An earlier column is called {name!r} too, so column {j + 1} goes by {own!r}.")
        unique[own] = j
    return {j: name for name, j in unique.items()}
