"""The raw columns as a formula sees them: in the user's own types, made again from the features."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import InputError
from crm_xp._data.inputs.encoding import describe_column, has_too_many_levels, possible_labels
from crm_xp._data.inputs.labels import plain
from crm_xp._data.inputs.schema import Column

#: By the text of its name, each column and the positions of its features.
Layout = dict[str, tuple[Column, slice]]

_OBJECT = np.dtype(object)  # pandas would take time to convert text to a type of its own.


def describe(series: Any, column: Column, n_present: int | None, as_labels: bool) -> Column:
    """As `describe_column`, with the column's type.

    Numbers that the formula takes ``as_labels`` get levels, so as not to be imputed between those.
    """
    column = describe_column(series, column, n_present)
    column = replace(column, dtype=_dtype(series, column))
    if column.levels or not as_labels:
        return column
    present = [v for v in series.drop_nulls().to_list() if v == v and v not in column.codes]
    levels = tuple(sorted(set(present)))
    check_levels(f"Column {column.name!r}", len(levels), n_present or len(present))
    return replace(column, levels=levels or None, baseline=len(levels) > 1)


def _dtype(series: Any, column: Column) -> str | tuple[Any, ...]:
    if series.dtype in (nw.Categorical, nw.Enum) and column.levels:
        ordered = nw.is_ordered_categorical(series)
        return plain(tuple(possible_labels(series) or column.levels)) if ordered else "category"
    if column.levels:
        return "object"
    objects = series.drop_nulls().to_list() if series.dtype == nw.Object else []
    if series.dtype == nw.Boolean or {type(value) for value in objects} in ({bool}, {np.bool_}):
        return "bool"
    return "float32" if series.dtype == nw.Float32 else "number"


def check_levels(what: str, n_levels: int, n_rows: int) -> None:
    if has_too_many_levels(n_levels, n_rows):
        raise InputError(
            f"{what} has {n_levels:,} different values in {n_rows:,} rows, too many to take for "
            "labels: the limit is one for every two rows. Use it as a number, or merge its values."
        )


def layout_of(columns: Iterable[Column]) -> Layout:
    layout, end = {}, 0
    for column in columns:
        layout[str(column.name)] = column, slice(end, end := end + len(column.features))
    return layout


class Rows(Mapping[str, Any]):
    """Rows of features as a pandas series for each column, which is made when it is asked for."""

    def __init__(self, X: np.ndarray, layout: Layout) -> None:
        self.X, self.layout = X, layout

    def __getitem__(self, name: str) -> Any:
        import pandas as pd  # formulaic needs it in any case.

        values = self.values_of(name)
        return pd.Series(values, dtype=_OBJECT if values.dtype == _OBJECT else None, copy=False)

    def __contains__(self, name: object) -> bool:
        return name in self.layout

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout)

    def __len__(self) -> int:
        return len(self.layout)

    def take(self, rows: Any) -> "Rows":
        return Rows(self.X[rows], self.layout)

    def select(self, names: list[str]) -> "Rows":
        """Some columns, so that taking rows does not copy the others."""
        X = np.hstack([self.X[:, :0], *map(self.features_of, names)])
        return Rows(X, layout_of(self.layout[name][0] for name in names))

    def features_of(self, name: str) -> np.ndarray:
        return self.X[:, self.layout[name][1]]

    def numbers_of(self, name: str) -> np.ndarray:
        """For a label, the position of its level."""
        column, features = self.layout[name][0], self.features_of(name)
        return _likeliest_level(features, column) if column.levels else features[:, 0]

    def values_of(self, name: str) -> Any:
        """Integers come as floats, since an imputation has a fraction and a power may overflow."""
        column, numbers = self.layout[name][0], self.numbers_of(name)
        if column.levels:
            return _labels(numbers, column)
        if column.dtype == "bool":
            return numbers > 0.5
        return numbers.astype(np.float32 if column.dtype == "float32" else np.float64)


def _likeliest_level(shares: np.ndarray, column: Column) -> np.ndarray:
    """From dummies, or from their probabilities."""
    if not column.baseline:
        return shares.argmax(axis=1)
    return np.column_stack([1 - shares.sum(axis=1), shares]).argmax(axis=1)


def _labels(codes: np.ndarray, column: Column) -> Any:
    levels, dtype = column.levels or (), column.dtype
    if isinstance(dtype, tuple):  # A comparison may name a category that no row has.
        positions = np.array([dtype.index(level) for level in levels])
        return as_categorical(positions[codes], dtype, ordered=True)
    if dtype in (None, "category"):
        return as_categorical(codes, levels)
    if dtype == "object":
        return np.fromiter(levels, object)[codes]
    return np.array(levels, np.float32 if dtype == "float32" else None)[codes]


def as_categorical(codes: np.ndarray, levels: Sequence[Any], ordered: bool = False) -> Any:
    import pandas as pd

    return pd.Categorical.from_codes(codes, pd.Index(np.fromiter(levels, object), _OBJECT), ordered)
