"""What the user knows of the columns: their codes for "missing", their bounds and periods."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf, isnan
from numbers import Real
from typing import Any

from crm_xp._core.errors import InputError

from .circles import Circle
from .options import is_number
from .schema import Codes, Column, Schema


@dataclass(frozen=True)
class Declarations:
    """The arguments as they were given. They are checked once the columns are known."""

    missing_values: Any = None
    bounds: Any = None
    circular: Any = None
    carried: Mapping[Any, str] | None = None  # columns that have another role, with that

    def split_off(self, y: Any) -> tuple["Declarations", Codes]:
        """Those of the predictors, and the codes of the response if ``y`` is its column's name."""
        return self.split_off_column(y) if isinstance(y, str) else (self, ())

    def split_off_column(self, y: Hashable) -> tuple["Declarations", Codes]:
        if _is_by_column(self.bounds) and y in dict(self.bounds):
            raise InputError(
                f"bounds holds {y!r}, which is the response, and only cells of X are flagged. "
                "Leave it out, and drop any row whose response is impossible."
            )
        if _is_by_column(self.circular) and y in dict(self.circular):
            raise InputError(
                f"circular holds {y!r}, which is the response, and a linear model's response "
                "cannot wrap. Leave it out, and fit its sine and its cosine."
            )
        if not _is_by_column(self.missing_values):
            return self, ()
        others = dict(self.missing_values)
        codes = _check_codes(others.pop(y, None), f"missing_values for column {y!r}")
        return replace(self, missing_values=others), codes

    def added_to(self, schema: Schema) -> Schema:
        if self.carried:
            own = (replace(c, carried=self.carried.get(c.name)) for c in schema.columns)
            schema = replace(schema, columns=tuple(own))
        if self.missing_values is None and self.bounds is None and self.circular is None:
            return schema
        parts = zip(schema.columns, self._codes(schema), self._bounds(schema), strict=True)
        schema = replace(schema, columns=tuple(replace(c, codes=k, bounds=b) for c, k, b in parts))
        return schema if self.circular is None else replace(schema, columns=self._circles(schema))

    def _circles(self, schema: Schema) -> tuple[Column, ...]:
        """Where each is cut open is decided later, by its values."""
        if not _is_by_column(self.circular):
            raise InputError(
                "circular must be a dict of periods by column, such as "
                f"{{{schema.names[0]!r}: 360}}; got {self.circular!r}."
            )
        if not schema.named and len(self.circular):
            raise InputError("circular needs named columns: pass X as a data frame.")
        given = _by_column(self.circular, schema, "circular")
        return tuple(replace(c, circle=_check_period(period, c)) for c, period in given)

    def _codes(self, schema: Schema) -> list[Codes]:
        if not _is_by_column(self.missing_values):
            return [_check_codes(self.missing_values, "missing_values")] * len(schema.columns)
        given = _by_column(self.missing_values, schema, "missing_values")
        return [_check_codes(codes, f"missing_values for column {c.name!r}") for c, codes in given]

    def _bounds(self, schema: Schema) -> list[tuple[float, float] | None]:
        if self.bounds is None:
            return [None] * len(schema.columns)
        if not _is_by_column(self.bounds):
            raise InputError(
                "bounds must be a dict of (low, high) by column, such as "
                f"{{{schema.names[0]!r}: (0, 100)}}; got {self.bounds!r}."
            )
        return [_check_bounds(pair, c) for c, pair in _by_column(self.bounds, schema, "bounds")]


UNDECLARED = Declarations()


def _is_by_column(argument: Any) -> bool:
    """A pandas series counts, or its values would be taken for the codes of all columns."""
    return hasattr(argument, "keys")


def _by_column(argument: Any, schema: Schema, name: str) -> list[tuple[Column, Any]]:
    """Each column with its entry, or with None."""
    entries: dict[int, Any] = {}
    for key, entry in dict(argument).items():
        if (j := schema.position(key, name)) in entries:
            raise InputError(f"{name} holds column {schema.names[j]!r} twice: give it one entry.")
        entries[j] = entry
    return [(column, entries.get(j)) for j, column in enumerate(schema.columns)]


def _as_list(given: Any) -> list[Any]:
    """One value or several, as Python's own, which can be stored."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    given = plain(given)
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return list(map(plain, given)) if several else [given]


def _check_codes(given: Any, name: str) -> Codes:
    codes = [c for c in _as_list(given) if not (c is None or (isinstance(c, Real) and isnan(c)))]
    if not all(is_number(code) or isinstance(code, str) for code in codes):
        raise InputError(
            f"{name} must be a number, a text or a list of those, such as [-999, 'unknown']; got "
            f"{given!r}. For codes that differ between columns, pass a dict by column."
        )
    return tuple(codes)


def _check_period(given: Any, column: Column) -> Circle | None:
    if given is None:
        return None
    name = f"circular for column {column.name!r}"
    if not is_number(given) or not 0 < given < inf:
        raise InputError(f"{name} must be its period, a number such as 360 or 24; got {given!r}.")
    if column.bounds:
        raise InputError(f"{name} cannot go with bounds, as a circle has no ends: drop its bounds.")
    return Circle(float(given))


def _check_bounds(given: Any, column: Column) -> tuple[float, float] | None:
    if given is None:
        return None
    ends, name = _as_list(given), f"bounds for column {column.name!r}"
    if len(ends) != 2 or not all(e is None or (is_number(e) and not isnan(e)) for e in ends):
        raise InputError(
            f"{name} must be two numbers, (low, high), with None for an open end; got {given!r}."
        )
    low, high = (float(far if e is None else e) for e, far in zip(ends, (-inf, inf), strict=True))
    if low > high:
        raise InputError(f"{name} are reversed: give the lower one first; got {given!r}.")
    return low, high
