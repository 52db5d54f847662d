"""The value of a factor in some rows: numbers in one or more columns, or labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .columns import Rows
from .expressions import Labels, States, evaluate
from .parsing import Factor

#: The levels of each categorical factor, by its text.
Levels = Mapping[str, Sequence[Any]]


def value_of(factor: Factor, rows: Rows, states: States) -> Any:
    """Numbers, in a form that formulaic takes; or `Labels`, for any other values."""
    text, method = factor
    value = rows.values_of(text) if method == "lookup" else evaluate(text, rows, states)
    if isinstance(value, Labels | dict) or np.ndim(value) > 1:
        return value
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return np.asarray(value) if dtype.kind in "biuf" else Labels(value)


def as_table(value: Any) -> np.ndarray:
    """With a row for each row, and any labels as they are."""
    if isinstance(value, Labels):
        return np.atleast_1d(np.asarray(value.data, object))[:, None]
    parts = value.values() if isinstance(value, dict) else [value]
    return np.vstack([np.asarray(getattr(part, "__wrapped__", part)).T for part in parts]).T


def level_codes(factor: Factor, rows: Rows, states: States, levels: Sequence[Any]) -> np.ndarray:
    """The position of each row's label among the ``levels``, or -1."""
    import pandas as pd

    text, method = factor
    if method == "lookup":
        codes, labels = rows.numbers_of(text), rows.layout[text][0].levels or ()
    else:
        data = value_of(factor, rows, states).data
        codes, labels = pd.factorize(
            data.values if isinstance(data, pd.Series) else np.asarray(data)
        )
    position = {level: j for j, level in enumerate(levels)}
    return np.array([*(position.get(label, -1) for label in labels), -1])[codes]
