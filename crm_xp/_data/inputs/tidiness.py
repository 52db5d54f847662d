"""Ordinary mistakes in a data frame, which would otherwise be fitted in silence."""

import datetime
import re
import unicodedata
from collections import defaultdict
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import InputTypeError, warn

from .schema import Schema

ROW_NUMBERS = re.compile(r"Unnamed: \d+|level_\d+|index|rownames|__index_level_\d+__|")
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{2,4}|\d\d?[ -][^\W\d]{3,9}[ -]\d{2,4}"
    r"|[^\W\d]{3,9} \d\d?, \d{4})([T ]\d.*)?\s*"
)
_QUANTITY = re.compile(r"\s*[-+]?\d[\d.,]*\s*((?:[^\W\d]|°)\D{0,11}[23]?)")
#: Not what can carry meaning: a mark before a digit, or a sign such as that of "A-".
_PUNCTUATION = re.compile(
    r"""(?<=[^\W\d])\s*[-\u2013/]\s*(?=[^\W\d])|[.,:;_](?!\d)|(?<=[^\W\d])[!?"'\u2019]"""
)
#: With fewer labels than this, such as "2 doors" and "4 doors", they may well be meant as levels.
_FEWEST_QUANTITIES = 5
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64)
_LABELS_CHECKED, _MOST = 200, 0.9  # This share of them must agree, as a few may be mistyped.
_NEARLY_EMPTY = 0.8
_ROWS_CHECKED = 5000
#: From this many levels on, their dummies take most of a regression's time.
_MANY_LEVELS = 200


def refuse_one_text_column(frame: Any, name: str) -> None:
    (column, dtype), *others = frame.schema.items()
    if others or dtype not in (nw.String, nw.Object):
        return
    for separator in ";\t|,":
        if separator in str(column) and separator in str(frame.item(0, 0)):
            raise InputTypeError(
                f"{name} is one text column, {column!r}, so the file was probably read with the "
                f"wrong separator. Read it again with the separator {separator!r}."
            )


def hint_for_text(labels: list[Any]) -> str | None:
    """What the labels of a text column seem to be, if they are not levels, and the remedy."""
    if are_dates(labels):
        return f"dates, such as {labels[0]!r}. Convert them to numbers, such as days since a start"
    if are_quantities(labels):
        return f"numbers with units, such as {labels[0]!r}. Strip the units and convert them"
    return None


def are_dates(labels: list[Any]) -> bool:
    some = labels[:_LABELS_CHECKED]
    dates = (isinstance(a, _TIMES) or _DATE.fullmatch(str(a)) for a in some)
    return len(some) > 1 and sum(map(bool, dates)) >= _MOST * len(some)


def are_quantities(labels: list[Any]) -> bool:
    some = labels[:_LABELS_CHECKED]
    units = [found[1].strip() for a in some if (found := _QUANTITY.fullmatch(str(a)))]
    enough = len(units) >= max(_MOST * len(some), _FEWEST_QUANTITIES)
    return enough and 2 * len(set(units)) < len(units)


def warn_of_labels(name: Any, labels: list[Any], declared: bool) -> None:
    if not declared and (hint := hint_for_text(labels)):
        warn(
            f"Column {name!r} gets a dummy for each value, but holds {hint}; or give it a "
            "categorical dtype, if they are meant as levels."
        )
    spellings = defaultdict(list)
    for label in filter(lambda label: isinstance(label, str), labels):
        plain = _PUNCTUATION.sub("", unicodedata.normalize("NFKC", label).casefold())
        spellings["".join(plain.split())].append(label)
    if twins := [" and ".join(map(ascii, same)) for same in spellings.values() if len(same) > 1]:
        warn(
            f"Column {name!r} has labels that differ only in case, spaces, punctuation or Unicode "
            f"form, and each gets a level: {'; '.join(twins[:3])}. Give them one spelling."
        )


def advice_to_absorb(name: Any) -> str:
    term = name if str(name).isidentifier() else f"`{name}`"
    return f"absorb it in conditional_regression, by absorb={name!r} or the formula y ~ x | {term}"


def warn_of_many_levels(schema: Schema) -> None:
    """Of the predictors of a regression."""
    for column in (schema if schema.formula is None else schema.formula.raw).columns:
        if (n_levels := len(column.levels or ())) >= _MANY_LEVELS:
            warn(
                f"Column {column.name!r} has {n_levels:,} levels, and a dummy for each makes the "
                f"fit slow. If only the other slopes matter, {advice_to_absorb(column.name)}."
            )


def warn_of_columns(values: np.ndarray, schema: Schema, inapplicable: np.ndarray) -> None:
    """Of saved row numbers, and of columns that are nearly empty in the rows where they apply."""
    for source, j in zip(*np.unique(schema.sources, return_index=True), strict=True):
        column = schema.columns[source]
        cells = values[:: -(-len(values) // _ROWS_CHECKED), j]
        if ROW_NUMBERS.fullmatch(str(column.name)) and _could_number_rows(cells):
            warn(
                f"Column {column.name!r} looks like saved row numbers, and is used as a "
                "predictor. Drop it, or read the file with index_col=0."
            )
        missing = np.isnan(values[:, j])
        if _NEARLY_EMPTY < missing[~inapplicable[:, j]].mean() < 1:
            warn(
                f"Column {column.name!r} is missing in {missing.mean():.1%} of the rows, where "
                "its values are invented. Drop it; or, if missing means none, fill it with 0 or a "
                "label."
            )


def warn_of_response_among(values: np.ndarray, schema: Schema, y: np.ndarray) -> None:
    stride = -(-len(y) // _ROWS_CHECKED)
    values, y = values[::stride], y[::stride].astype(values.dtype)
    same = (values[~np.isnan(y)] == y[~np.isnan(y), None]).all(axis=0)
    if same.any() and not np.isnan(y).all() and np.nanmax(y) > np.nanmin(y):
        warn(
            f"X holds y itself, in {schema.describe(np.flatnonzero(same))}, so the fit is exact "
            "and useless. Drop it from X, or pass its name as y."
        )


def _could_number_rows(cells: np.ndarray) -> bool:
    return bool((cells == np.round(cells)).all() and len(np.unique(cells)) > 0.9 * len(cells))
