"""The columns that pass through a cleaning as they came, since no model of numbers suits them."""

import re
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import warn

from .encoding import (
    are_numbers,
    as_numbers,
    describe_column,
    distinct,
    holds_labels,
    is_identifier,
    is_numeric,
    least_numeric,
    recorded,
)
from .schema import Column
from .tidiness import ROW_NUMBERS, are_dates, are_quantities

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_KEYS = {"id", "key", "code", "zip", "zipcode", "postcode", "uid", "uuid", "sku", "phone"}
_NUMBERS = {"no", "nr", "num", "number"}  # An account's, or else a count
#: Such a column may count up by one, and yet explain a trend in the others.
_TIMES = {"t", "time", "year", "month", "week", "day", "hour", "period", "age"}
_FEWEST_NUMBERED = 10  # rows. Fewer measurements can be consecutive by chance.


def describe_or_carry(series: Any, column: Column) -> Column:
    """As `describe_column`. A column with bounds or a period is meant to be examined."""
    if column.carried:
        return Column(column.name, carried=column.carried)
    if column.bounds or column.circle or not (reason := _reason(series, column)):
        return describe_column(series, column)
    return replace(column, carried=reason, codes=())


def _reason(series: Any, column: Column) -> str | None:
    if series.null_count() == len(series):
        return "empty"
    if series.dtype.is_temporal():
        return "dates or times"
    if not holds_labels(series) and not is_numeric(series):
        # Sparse and complex numbers are refused, with a remedy.
        kind = getattr(getattr(series.to_native(), "dtype", None), "kind", "O")
        return None if kind in "biufc" else "neither numbers nor labels"
    if series.dtype == nw.Boolean:
        return None
    if is_numeric(series) or is_numeric(recorded(series, column.codes)):
        return _reason_for_numbers(as_numbers(series, column.codes), column.name)
    return _reason_for_labels(recorded(series, column.codes), len(series))


def _reason_for_numbers(values: np.ndarray, name: Any) -> str | None:
    if not len(values := values[~np.isnan(values)]):
        return "empty"
    if not (np.isfinite(values).all() and (values == np.round(values)).all()):
        return None
    if _are_compact_dates(values):
        return "dates or times"
    # A name that only ends so, as "PID" and "caseid" do, may also be "paid" or "lipid".
    ends_so = str(name).lower().endswith(tuple(_KEYS)) or _NUMBERS.intersection(_words(name)[-1:])
    if _names_a_key(name) or (ends_so and len(np.unique(values)) == len(values)):
        return "identifiers"
    return "row numbers" if _numbers_the_rows(values, name) else None


def _reason_for_labels(present: Any, n_rows: int) -> str | None:
    try:
        labels = distinct(present)
    except TypeError:
        return "neither numbers nor labels"
    if present.dtype not in (nw.Categorical, nw.Enum):
        if are_dates(labels):
            return "dates or times"
        if are_numbers(labels) and _names_a_key(present.name):
            return "identifiers"
        if are_numbers(labels) or are_quantities(labels):
            warn(
                f"Column {present.name!r} is not examined, because it holds numbers saved as text, "
                f"such as {least_numeric(labels)!r}. Convert it to a numeric dtype; or, if the "
                "numbers are labels, to a categorical one."
            )
            return "numbers saved as text"
    too_many = is_identifier(present, labels, len(present), n_rows)
    return "identifiers or free text" if too_many else None


def _are_compact_dates(values: np.ndarray) -> bool:
    """Such as 20240131. Of other numbers of that size, under 4% have a possible month and day."""
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    possible = (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    return bool(np.mean(possible & (day <= 31)) > 0.9)


def _words(name: Any) -> list[str]:
    return [word.lower() for word in _WORD.findall(str(name))]


def _names_a_key(name: Any) -> bool:
    """As "order_id", "PassengerId" and "id_person" do, but not "humid" or "key_presses"."""
    words = _words(name)
    return bool(words) and (words[-1] in _KEYS or words[0] == "id")


def _numbers_the_rows(values: np.ndarray, name: Any) -> bool:
    if ROW_NUMBERS.fullmatch(str(name)):  # Rows may have been dropped since they were numbered.
        return len(np.unique(values)) == len(values)
    if len(values) < _FEWEST_NUMBERED or np.ptp(values) != len(values) - 1:
        return False
    return len(np.unique(values)) == len(values) and not _TIMES.intersection(_words(name))
