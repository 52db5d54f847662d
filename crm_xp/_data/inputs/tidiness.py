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

_ROW_NUMBERS = re.compile(r"Unnamed: \d+|level_\d+|index|rownames|__index_level_\d+__|")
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
_NEARLY_EMPTY = 0.8
_ROWS_CHECKED = 5000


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
    most, some = 0.9 * len(labels[:200]), labels[:200]
    dates = (isinstance(a, datetime.date | np.datetime64) or _DATE.fullmatch(str(a)) for a in some)
    if len(some) > 1 and sum(map(bool, dates)) >= most:
        return f"dates, such as {labels[0]!r}. Convert them to numbers, such as days since a start"
    units = [found[1].strip() for a in some if (found := _QUANTITY.fullmatch(str(a)))]
    if len(units) >= max(most, _FEWEST_QUANTITIES) and 2 * len(set(units)) < len(units):
        return f"numbers with units, such as {labels[0]!r}. Strip the units and convert them"
    return None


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


def warn_of_columns(values: np.ndarray, schema: Schema) -> None:
    """Of saved row numbers, and of columns that are nearly empty."""
    _, first = np.unique(schema.sources, return_index=True)
    for column, j in zip(schema.columns, first, strict=True):
        cells = values[:: -(-len(values) // _ROWS_CHECKED), j]
        if _ROW_NUMBERS.fullmatch(str(column.name)) and _could_number_rows(cells):
            warn(
                f"Column {column.name!r} looks like saved row numbers, and is used as a "
                "predictor. Drop it, or read the file with index_col=0."
            )
        if np.isnan(cells).mean() > _NEARLY_EMPTY and (share := np.isnan(values[:, j]).mean()) < 1:
            warn(
                f"Column {column.name!r} is missing in {share:.1%} of the rows, where its values "
                "are invented. Drop it; or, if missing means none, fill it with 0 or a label."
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
