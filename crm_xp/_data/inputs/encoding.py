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
from .circles import Circle
from .labels import plain
from .schema import Codes, Column, Grid, numbers_among
from .tidiness import advice_to_absorb, hint_for_text, warn_of_labels

#: Listed, since any three capitals would take in labels such as "ICD 10".
_CURRENCY = (
    "(?:[A-Z]{0,2}[$€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF"
    "|RON|BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|EGP|HKD|SGD|TWD|KRW|THB|IDR|MYR|PHP|VND|RUB|UAH|TRY|ILS"
    r"|AED|SAR|kr\.?|Fr\.|Rs\.?|zł|Kč)"
)
_NUMBER = re.compile(
    rf"\s*[<>~]?\s*(\()?[-+\u2212]?(?:{_CURRENCY}\s*)?(\()?[-\u2212]?\s*[.,]?\d[\d.,'\s]*"
    rf"(?:[eE][-+]?\d+)?(?(2)\))\s*(?:%|{_CURRENCY})?(?(1)\))\s*"
)
_MOST_TEXT_LEVELS = 100  # A text column with more is seldom meant as a factor.
_LABELS_CHECKED = 10_000  # These tell numbers from words as well as millions would.
#: A rating has few levels, of few words each, however seldom it is filled in.
_RATING_LEVELS, _RATING_WORDS = 10, 2


def describe_column(series: Any, column: Column, n_present: int | None = None) -> Column:
    """Decide whether a column is numeric or categorical, and find the levels that it uses.

    ``column`` has its name and what the user declared. ``series`` may be just the distinct values
    of a column that has ``n_present`` in all.
    """
    if is_numeric(series):
        return _describe_numbers(series, column)
    if not holds_labels(series):
        raise InputTypeError(
            f"Column {series.name!r} has dtype {series.to_native().dtype}, which is neither real "
            "numbers nor text. Convert it (times to seconds since a start, say) or drop it."
        )
    if is_numeric(present := recorded(series, column.codes)):
        return _describe_numbers(series, column)
    labels, declared = distinct(present), series.dtype in (nw.Categorical, nw.Enum)
    if not declared:
        _refuse_numbers_as_text(series.name, labels)
    if is_identifier(series, labels, n_present := n_present or len(present), len(series)):
        if hint := hint_for_text(labels):
            raise InputError(f"Column {series.name!r} holds {hint}, or drop the column.")
        raise InputError(
            f"Column {series.name!r} has {len(labels)} different labels in {n_present} rows, "
            f"such as {labels[0]!r}, so it looks like an identifier. Drop it or make it the index"
            + (
                "; if each label does need a coefficient, give it a categorical dtype."
                if not declared and len(labels) > _MOST_TEXT_LEVELS
                else "."
            )
            + f" If a regression should allow for each label, {advice_to_absorb(series.name)}."
            * (_MOST_TEXT_LEVELS < len(labels) < n_present)
        )
    warn_of_labels(series.name, labels, declared)
    return replace(column, levels=_in_order(series, labels), baseline=len(labels) > 1)


def _describe_numbers(series: Any, column: Column) -> Column:
    if series.dtype == nw.Boolean:  # A code of 0 for all columns does not mean False.
        return replace(column, codes=())
    circle = column.circle and Circle.of(as_numbers(series, column.codes), column.circle.period)
    return replace(column, grid=grid_of(series), circle=circle)


def grid_of(series: Any) -> Grid | None:
    """None unless the column holds integers or decimals. The limits are floats that it can hold."""
    dtype = series.dtype
    if dtype == nw.Decimal and hasattr(dtype, "scale"):
        end = 10.0 ** (dtype.precision - dtype.scale)
        most = min(end - 10.0**-dtype.scale, float(np.nextafter(end, 0)))
        return dtype.scale, -most, most
    if not dtype.is_integer():
        return None
    signed = dtype.is_signed_integer()
    end = 2.0 ** (int(str(dtype).partition("Int")[2]) - signed)
    return 0, -end if signed else 0.0, float(np.floor(np.nextafter(end, 0)))


def holds_labels(series: Any) -> bool:
    return series.dtype in (nw.Categorical, nw.Enum, nw.String, nw.Object)


def recorded(series: Any, codes: Codes) -> Any:
    """The labels that are neither null nor codes."""
    present = series.drop_nulls()
    return present if (coded := _holds_code(present, codes)) is None else present.filter(~coded)


def is_identifier(series: Any, labels: list[Any], n_present: int, n_rows: int) -> bool:
    """Whether the distinct ``labels`` are too many for levels, as those of free text are too."""
    if len(labels) > _MOST_TEXT_LEVELS and series.dtype not in (nw.Categorical, nw.Enum):
        return True
    is_rating = (
        len(labels) <= min(_RATING_LEVELS, n_present - 1)
        and not has_too_many_levels(len(labels), n_rows)
        and all(len(str(label).split()) <= _RATING_WORDS for label in labels)
    )
    return has_too_many_levels(len(labels), n_present) and not is_rating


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
        numeric = np.array(numbers_among(codes))
        given = None if series.dtype.is_integer() else series.head(0).to_numpy()
        return np.asarray(without_codes(_as_floats(series), numeric, given))
    numbers = np.full(len(series), np.nan)  # A code such as "?" has kept it from being numeric.
    numbers[~coded.to_numpy()] = _as_floats(series.filter(~coded))
    return numbers


def _holds_code(series: Any, codes: Codes) -> Any:
    """A mask of the labels that are codes; None if none is."""
    # Polars refuses to look for values of another type than the column's.
    held = codes and [label for label in distinct(series.drop_nulls()) if label in codes]
    return series.is_in(held).fill_null(False) if held else None


def _as_floats(series: Any) -> np.ndarray:
    if series.null_count() == len(series):
        return np.full(len(series), np.nan)
    if not is_numeric(series):
        labels = distinct(series.drop_nulls())
        raise InputTypeError(
            f"Column {series.name!r} must hold numbers, but holds {least_numeric(labels)!r}. "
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
    if column.carried:
        return np.empty((len(series), 0), np.float32)
    if column.levels is None:
        numbers = as_numbers(series, column.codes)[:, None]
        return numbers if column.circle is None else column.circle.unwrap(numbers)
    codes = level_codes(series, column)[:, None]
    dummies = codes == np.arange(column.baseline, len(column.levels))
    return np.where(codes < 0, np.float32("nan"), dummies)


def decode(dummies: np.ndarray, column: Column) -> np.ndarray:
    """The level codes that complete dummies stand for."""
    return np.where(dummies.max(axis=1) > 0.5, dummies.argmax(axis=1) + column.baseline, 0)


def distinct(series: Any) -> list[Any]:
    try:
        return list(series.unique(maintain_order=True).to_list())
    except TypeError as error:
        raise InputTypeError(
            f"Column {series.name!r} holds {series[0]!r} and others, which are neither numbers "
            "nor labels. Give each cell one value, or drop the column."
        ) from error


def possible_labels(series: Any) -> list[Any] | None:
    """The categories of a column whose dtype lists them, in their order."""
    native = series.to_native()  # pandas' Arrow dictionaries are categorical, but list nothing.
    if series.dtype == nw.Enum:
        return list(series.dtype.categories)
    if (
        series.dtype == nw.Categorical
        and hasattr(getattr(native, "dtype", None), "categories")
        and (series.implementation.is_pandas_like())
    ):
        return list(series.cat.get_categories().to_list())
    return None


def _in_order(series: Any, labels: list[Any]) -> tuple[Any, ...]:
    """The declared order where there is one, else the alphabet's."""
    declared = possible_labels(series) or sorted(labels, key=str)
    used = set(labels)
    return tuple(label for label in declared if label in used)


def are_numbers(labels: list[Any]) -> bool:
    some = labels[:: 1 + len(labels) // _LABELS_CHECKED]
    return 2 * sum(bool(_NUMBER.fullmatch(str(label))) for label in some) > len(some)


def _refuse_numbers_as_text(name: Any, labels: list[Any]) -> None:
    if are_numbers(labels):
        raise InputTypeError(
            f"Column {name!r} holds numbers saved as text, such as {least_numeric(labels)!r}. "
            "Convert it to a numeric dtype (see the decimal and missing-value options of your "
            "CSV reader); if the numbers are labels, give it a categorical dtype."
        )


def least_numeric(labels: list[Any]) -> Any:
    """The label most likely to have kept a column from being read as numbers."""

    def likeness(label: Any) -> tuple[bool, bool]:
        return bool(_NUMBER.fullmatch(str(label))), bool(re.fullmatch(r"-?\d*\.?\d*", str(label)))

    return min(labels, key=likeness)
