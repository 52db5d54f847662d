"""One short sentence for each suspect cell."""

from collections import namedtuple
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from math import floor, isnan, log10
from typing import Any

import numpy as np

from crm_xp._data.inputs.schema import Schema
from crm_xp._results.faults import FACTORS, SWAP

from .factors import recurring_factors
from .suspects import Suspects

_Cell = namedtuple("_Cell", list(Suspects.__annotations__))  # type: ignore[misc]
_IN_TIME = {
    "spike": "{name} jumps by {error:+.3g} and straight back, and the other columns do not",
    "stuck": "{name} repeats {value} for far longer than its readings usually do",
    "offset": "{name} is off by {error:+.3g}, between two jumps that no other column shares",
    "drift": "{name} has drifted by {error:+.3g} from the other columns, and later jumps back",
}
_MOST_NAMED = 2  # columns that a range is said to rest on


def number(value: float) -> str:
    """As it was typed, as far as float32 keeps it."""
    return f"{value:.7g}"


def span(lower: float, upper: float) -> str:
    """A range, to a precision that suits its width."""
    if not abs(upper - lower) > 0:
        return number(lower)
    digits = 1 - floor(log10(abs(upper - lower)))
    return " to ".join(f"{round(end, digits) + 0.0:.10g}" for end in (lower, upper))


def listing(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@dataclass(frozen=True)
class Narrator:
    schema: Schema
    bounds: np.ndarray | None  # (2, p)
    relations: np.ndarray | None = None  # (k, p): their weights
    response: str | None = None  # its name, if it had a say in the flags

    def sentences(self, cells: Suspects, causes: np.ndarray) -> list[str]:
        shown = cells.wrapped(self.schema)
        entries = zip(*(field.tolist() for field in vars(shown).values()), strict=True)
        said = list(map(self._sentence, starmap(_Cell, entries), causes.tolist()))
        for found in recurring_factors(cells, np.isin(causes, ["extreme", "inconsistent"])):
            others = f"{len(found.cells) - 1:,} others in {self._names[found.feature]}"
            for i in found.cells.tolist():
                said[i] = f"{found}, like {others}: perhaps another unit; {said[i]}"
        return said

    @cached_property
    def _names(self) -> list[str]:
        return self.schema.features

    def _sentence(self, cell: Any, cause: str) -> str:
        name, value = self._names[cell.feature], number(cell.value)
        if cause in _IN_TIME:
            return _IN_TIME[cause].format(name=name, value=value, error=cell.value - cell.imputed)
        if cause == "decided":
            return f"it was reviewed, and found to be wrong; {self._expectation(cell)}"
        if cause == "swap":
            other = self._names[int(cell.fault) - SWAP]
            return f"{name} {value} and {other} {number(cell.imputed)} look swapped"
        if cause == "out of bounds" and self.bounds is not None:
            low, high = self.bounds[:, cell.feature].tolist()
            side, bound = ("below", low) if cell.value < low else ("above", high)
            return f"{name} {value} is {side} its bound of {number(bound)}"
        if cause == "code":
            return f"{name} {value} looks like a code for a missing value"
        if cause == "sign":
            return f"{name} {value} seems to have the wrong sign; {self._expectation(cell)}"
        if cause == "decimal slip":
            factor = FACTORS[int(cell.fault) - 1]
            slip = f"times {factor:g}" if factor > 1 else f"divided by {1 / factor:g}"
            return f"{value} looks like {number(cell.imputed)} {slip}; {self._expectation(cell)}"
        if self.response and cell.lower <= cell.value <= cell.upper and cell.probability >= 0.5:
            return f"{self.response} fits far better without it; {self._expectation(cell)}"
        return self._expectation(cell)

    def _expectation(self, cell: Any) -> str:
        if isnan(cell.lower):
            return (
                f"it makes its row outlying, and lies {cell.size:.3g} scale units "
                f"{'above' if cell.value > cell.imputed else 'below'} similar rows' "
                f"{self._names[cell.feature]}"
            )
        if cell.relation >= 0 and self.relations is not None:
            others = np.flatnonzero(self.relations[cell.relation]).tolist()
            names = [self._names[j] for j in others if j != cell.feature]
            return f"by an exact relation, {listing(names)} give {number(cell.imputed)}"
        if not isnan(cell.level):
            own = f"this {self.schema.factors.units.name}'s other rows have"
            if cell.lower == cell.upper:
                return f"{own} {number(cell.level)}"
            usual = span(cell.lower, cell.upper)
            return f"{own} about {cell.level:.4g} here; given its row, usually {usual}"
        conditions = list(dict(self._conditions(cell)).values())[:_MOST_NAMED]
        where = f"where {listing(conditions)}" if conditions else f"in {self._names[cell.feature]}"
        return f"usually {span(cell.lower, cell.upper)} {where}"

    def _conditions(self, cell: Any) -> Iterator[tuple[int, str]]:
        """By column, of which a label's own level comes last, and so is the one that is kept."""
        pairs = [(j, v) for j, v in zip(cell.basis, cell.basis_values, strict=True) if j >= 0]
        for j, value in [*pairs, *((j, v) for j, v in pairs if v == 1)]:
            source, level = self._levels[j]
            column = self.schema.columns[source]
            if column.levels is None:
                yield source, f"{self._names[j]} is {value:.5g}"
            elif value or len(column.levels) > 2:
                yield source, f"{column.name} is {'' if value else 'not '}{column.levels[level]}"
            else:
                yield source, f"{column.name} is {column.levels[1 - level]}"

    @cached_property
    def _levels(self) -> list[tuple[int, int]]:
        """For each feature, its column, and the position of its level if it is a dummy."""
        return [
            (source, column.baseline + k)
            for source, column in enumerate(self.schema.columns)
            for k in range(len(column.features))
        ]
