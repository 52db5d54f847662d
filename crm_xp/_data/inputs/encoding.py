"""One column of a data frame as numbers: itself, or the dummies of its levels."""

import re
from collections import defaultdict
from dataclasses import replace
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import InputError, InputTypeError

from .arrays import objects_as_floats, without_codes
from .labels import plain
from .schema import Codes, Column, numbers_among
from .tidiness import hint_for_text, warn_of_labels

_NUMBER = re.compile(
    r"\s*[<>~]?\s*[-+\u2212]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?\s*"
)
_MOST_TEXT_LEVELS = 100  # A text column with more is seldom meant as a factor.


def describe_column(series: Any, column: Column, n_present: int | None = None) -> Column:
    """Decide whether a column is numeric or categorical, and find the levels that it uses.

    ``column`` has its name and what the user declared. ``series`` may be just the distinct values
    of a column that has ``n_present`` in all.
    """
    if is_numeric(series):
        # A code of 0 for all columns does not mean False.
        return replace(column, codes=()) if series.dtype == nw.Boolean else column
    declared = series.dtype in (nw.Categorical, nw.Enum)
    if not declared and series.dtype not in (nw.String, nw.Object):
        raise InputTypeError(
            f"Column {series.name!r} has dtype {series.to_native().dtype}, which is neither real "
            "numbers nor text. Convert it (times to seconds since a start, say) or drop it."
        )
    present = series.drop_nulls()
    if (coded := _holds_code(present, column.codes)) is not None:
        present = present.filter(~coded)
    if is_numeric(present):
        return column
    labels = _distinct(present)
    if not declared:
        _refuse_numbers_as_text(series.name, labels)
    n_present = n_present or len(present)
    too_many = not declared and len(labels) > _MOST_TEXT_LEVELS
    if too_many or has_too_many_levels(len(labels), n_present):
        if hint := hint_for_text(labels):
            raise InputError(f"Column {series.name!r} holds {hint}, or drop the column.")
        raise InputError(
            f"Column {series.name!r} has {len(labels)} different labels in {n_present} rows, "
            f"such as {labels[0]!r}, so it looks like an identifier. Drop it or make it the index"
            + (
                "; if each label does need a coefficient, give it a categorical dtype."
                if too_many
                else "."
            )
        )
    warn_of_labels(series.name, labels, declared)
    return replace(column, levels=_in_order(series, labels), baseline=len(labels) > 1)


def has_too_many_levels(n_levels: int, n_rows: int) -> bool:
    return n_levels > max(2, n_rows // 2)


def is_numeric(series: Any) -> bool:
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return True
    if series.dtype == nw.Object:
        return all(isinstance(value, Number | np.bool_) for value in series.drop_nulls().to_list())
    return bool(series.null_count() == len(series))


def as_numbers(series: Any, codes: Codes = ()) -> np.ndarray:
    """A numeric column as floats, with NaN for null and for the ``codes``."""
    if not codes:
        return _as_floats(series)
    if is_numeric(series) or (coded := _holds_code(series, codes)) is None:
        numeric, given = np.array(numbers_among(codes)), series.head(0).to_numpy()
        return np.asarray(without_codes(_as_floats(series), numeric, given))
    numbers = np.full(len(series), np.nan)  # A code such as "?" has kept it from being numeric.
    numbers[~coded.to_numpy()] = _as_floats(series.filter(~coded))
    return numbers


def _holds_code(series: Any, codes: Codes) -> Any:
    """A mask of the labels that are codes; None if none is."""
    # Polars refuses to look for values of another type than the column's.
    held = codes and [label for label in _distinct(series.drop_nulls()) if label in codes]
    return series.is_in(held).fill_null(False) if held else None


def _as_floats(series: Any) -> np.ndarray:
    if series.null_count() == len(series):
        return np.full(len(series), np.nan)
    if not is_numeric(series):
        labels = _distinct(series.drop_nulls())
        raise InputTypeError(
            f"Column {series.name!r} must hold numbers, but holds {_least_numeric(labels)!r}. "
            "Convert it to a numeric dtype, with null for a missing value."
        )
    if series.dtype == nw.Object:
        objects = np.where(series.is_null().to_numpy(), np.nan, series.to_numpy())
        return objects_as_floats(objects, f"Column {series.name!r}")
    floats = series.cast(nw.Float32 if series.dtype == nw.Float32 else nw.Float64).to_numpy()
    return np.asarray(floats)


def level_codes(series: Any, column: Column) -> np.ndarray:
    """Each row's position among the column's levels, with -1 for null or a declared code."""
    levels = column.levels or ()
    codes = np.full(len(series), -1)
    present = ~series.is_null().to_numpy()
    labels = series.drop_nulls().to_list()
    position = {level: code for code, level in enumerate(levels)} | dict.fromkeys(column.codes, -1)
    if column.text_levels:
        position |= {new: position[plain(new)] for new in set(labels) if plain(new) in position}
    if column.lenient:
        position = defaultdict(lambda: -1, position)
    try:
        codes[present] = np.fromiter(map(position.__getitem__, labels), int, len(labels))
    except KeyError as error:
        raise InputError(
            f"Column {series.name!r} holds the level {error.args[0]!r}, which the fit has not "
            f"seen; it knows {list(levels[:20])}. Set it to null, or refit with that level or "
            "with unseen_levels='missing'."
        ) from None
    return codes


def encode(series: Any, column: Column) -> np.ndarray:
    """The features of a column, shape (n, k). A null label is NaN in all of its dummies."""
    if column.levels is None:
        return as_numbers(series, column.codes)[:, None]
    codes = level_codes(series, column)[:, None]
    dummies = codes == np.arange(column.baseline, len(column.levels))
    return np.where(codes < 0, np.float32("nan"), dummies)


def decode(dummies: np.ndarray, column: Column) -> np.ndarray:
    """The level codes that complete dummies stand for."""
    return np.where(dummies.max(axis=1) > 0.5, dummies.argmax(axis=1) + column.baseline, 0)


def _distinct(series: Any) -> list[Any]:
    try:
        return list(series.unique(maintain_order=True).to_list())
    except TypeError as error:
        raise InputTypeError(
            f"Column {series.name!r} holds {series[0]!r} and others, which are neither numbers "
            "nor labels. Give each cell one value, or drop the column."
        ) from error


def possible_labels(series: Any) -> list[Any] | None:
    """The categories of a column whose dtype lists them, in their order."""
    if series.dtype == nw.Enum:
        return list(series.dtype.categories)
    if series.dtype == nw.Categorical and series.implementation.is_pandas_like():
        return list(series.cat.get_categories().to_list())
    return None


def _in_order(series: Any, labels: list[Any]) -> tuple[Any, ...]:
    """The declared order where there is one, else the alphabet's."""
    declared = possible_labels(series) or sorted(labels, key=str)
    used = set(labels)
    return tuple(label for label in declared if label in used)


def _refuse_numbers_as_text(name: Any, labels: list[Any]) -> None:
    numeric = sum(bool(_NUMBER.fullmatch(str(label))) for label in labels)
    if 2 * numeric > len(labels):
        raise InputTypeError(
            f"Column {name!r} holds numbers saved as text, such as {_least_numeric(labels)!r}. "
            "Convert it to a numeric dtype (see the decimal and missing-value options of your "
            "CSV reader); if the numbers are labels, give it a categorical dtype."
        )


def _least_numeric(labels: list[Any]) -> Any:
    """The label most likely to have kept a column from being read as numbers."""

    def likeness(label: Any) -> tuple[bool, bool]:
        return bool(_NUMBER.fullmatch(str(label))), bool(re.fullmatch(r"-?\d*\.?\d*", str(label)))

    return min(labels, key=likeness)
