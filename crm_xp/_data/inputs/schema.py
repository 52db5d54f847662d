"""What the user's columns are, and which numeric columns stand for them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from crm_xp._core.errors import InputError
from crm_xp._format import stored_as

from .circles import Circle
from .labels import plain

Codes: TypeAlias = tuple[float | str, ...]
#: The position of another column, one of its levels, and the value there: 0, or None for none.
Implied: TypeAlias = tuple[int, int, float | None]
#: The decimals that a dtype holds, and its least and greatest values.
Grid: TypeAlias = tuple[int, float, float]


@stored_as("column")
@dataclass(frozen=True)
class Column:
    name: Hashable
    #: The labels of a categorical column; None for a numeric one.
    levels: tuple[Any, ...] | None = None
    #: Whether the first level is the baseline, which gets no dummy.
    baseline: bool = True
    #: Whether a level that was not seen in the fit counts as missing.
    lenient: bool = False
    codes: Codes = ()  # the values that the user declared to mean missing
    bounds: tuple[float, float] | None = None  # infinite at an open end
    #: Whether some levels, such as intervals, are kept as their text, and matched by it.
    text_levels: bool = False
    #: The type in which a formula sees it: "number", "float32", "bool", "object", "category", or
    #: the categories of an ordered one. None without a formula, and before format 3.
    dtype: str | tuple[Any, ...] | None = None
    carried: str | None = None  # what it holds, if it is not examined. It then has no features.
    grid: Grid | None = None  # for integers and decimals
    circle: Circle | None = None  # if the user declared that it wraps
    #: For the first of a factor's ready-made dummies: their number, and whether each level has one.
    block: tuple[int, bool] | None = None
    implied: tuple[Implied, ...] = ()

    def __post_init__(self) -> None:
        if self.levels and (self.bounds or self.circle):
            raise InputError(
                f"{'bounds' if self.bounds else 'circular'} holds column {self.name!r}, whose "
                f"values are labels, such as {self.levels[0]!r}. Leave it out, or convert the "
                "column to numbers."
            )

    def plain(self) -> "Column":
        if self.levels is None:
            return replace(self, name=plain(self.name))
        levels = plain(self.levels)
        as_text = self.text_levels or levels != self.levels
        return replace(self, name=plain(self.name), levels=levels, text_levels=as_text)

    @property
    def features(self) -> list[str]:
        if self.levels is None:
            return [] if self.carried else [str(self.name)]
        return [f"{self.name}[{level}]" for level in self.levels[self.baseline :]]


@stored_as("schema")
@dataclass(frozen=True)
class Schema:
    """The user's columns. A feature is a numeric column or one dummy of a categorical one."""

    columns: tuple[Column, ...]
    named: bool
    library: str | None = None  # of the data frame
    #: After a formula, the names of its slopes. New rows may then have further columns.
    terms: tuple[str, ...] | None = None
    intercept: bool = True  # False if a formula leaves it out
    formula: Any = None  # the `Terms` that make these columns of raw ones, if they are terms
    #: Each role that a further column of the frame had, with its name. New rows may hold those too.
    roles: tuple[tuple[str, str], ...] = ()
    factors: Any = None  # the `Factors`, if the rows belong to units

    @classmethod
    def unnamed(cls, n_columns: int) -> "Schema":
        return cls(tuple(Column(j) for j in range(n_columns)), named=False)

    @classmethod
    def of_names(cls, names: Iterable[Hashable]) -> "Schema":
        return cls(tuple(Column(name) for name in names), named=True)

    @classmethod
    def of_columns(
        cls, described: Iterable[Column], intercept: bool, lenient: bool, library: str
    ) -> "Schema":
        columns = [replace(column, lenient=lenient) for column in described]
        first = next((j for j, column in enumerate(columns) if column.levels), None)
        if not intercept and first is not None:
            # With no intercept to stand for it, the baseline needs a dummy of its own.
            columns[first] = replace(columns[first], baseline=False)
        return cls(tuple(columns), True, library)

    def plain(self) -> "Schema":
        """With no object of pandas, Polars or NumPy among the names and levels."""
        return replace(self, columns=tuple(column.plain() for column in self.columns))

    def without_declarations(self) -> "Schema":
        """For values in which the codes and the cells out of bounds are replaced already."""
        return replace(self, columns=tuple(replace(c, codes=(), bounds=None) for c in self.columns))

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    @property
    def features(self) -> list[str]:
        prefix = "" if self.named else "x"
        return [prefix + feature for column in self.columns for feature in column.features]

    @property
    def coefficient_names(self) -> list[str]:
        """Intercept first. Those of a formula are as in statsmodels."""
        return ["(Intercept)", *self.features] if self.terms is None else ["Intercept", *self.terms]

    @property
    def sources(self) -> np.ndarray:
        """For each feature, the position of the column that it comes from."""
        return np.repeat(np.arange(len(self.columns)), [len(c.features) for c in self.columns])

    @property
    def spans(self) -> list[slice]:
        """For each column, the positions of its features."""
        ends = accumulate((len(column.features) for column in self.columns), initial=0)
        return list(starmap(slice, pairwise(ends)))

    @property
    def categorical(self) -> np.ndarray:
        """Which features are dummies."""
        return np.array([column.levels is not None for column in self.columns])[self.sources]

    @property
    def codes(self) -> np.ndarray:
        """Each feature's numeric codes, shape (p, k), padded with NaN. A dummy has none."""
        own = [[] if column.levels else numbers_among(column.codes) for column in self.columns]
        k = max(map(len, own))
        return np.array([codes + [np.nan] * (k - len(codes)) for codes in own])[self.sources]

    @property
    def bounds(self) -> np.ndarray | None:
        """Each feature's, shape (2, p), infinite where there is none. None if no column has any."""
        if not any(column.bounds for column in self.columns):
            return None
        return np.array([c.bounds or (-np.inf, np.inf) for c in self.columns])[self.sources].T

    def dummies(self) -> Iterator[tuple[Column, slice]]:
        """Each categorical column, and the positions of its features."""
        return (pair for pair in zip(self.columns, self.spans, strict=True) if pair[0].levels)

    def blocks(self) -> Iterator[tuple[slice, bool]]:
        """The features of each set of ready-made dummies, and whether each level has one."""
        for column, span in zip(self.columns, self.spans, strict=True):
            if column.block:
                yield slice(span.start, span.start + column.block[0]), column.block[1]

    def wrapped(self, values: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Cells of these ``features`` as the user records them, if their columns are circular."""
        for column, span in zip(self.columns, self.spans, strict=True):
            if column.circle:
                values = np.where(features == span.start, column.circle.wrap(values), values)
        return values

    def describe(self, features: Iterable[int]) -> str:
        """Features as a message names them: "column 3", "columns 'a', 'b'"."""
        names = self.features
        labels = [repr(names[j]) if self.named else str(j) for j in features]
        more = f" and {len(labels) - 20} more" if len(labels) > 20 else ""
        return f"column{'s' * (len(labels) > 1)} {', '.join(labels[:20])}{more}"

    def select(self, keys: Any, argument: str) -> np.ndarray:
        """The mask of the features of the columns with these names or positions."""
        if isinstance(keys, Mapping):
            raise InputError(f"{argument} is a dict: list the names or positions of columns.")
        if is_table(keys):
            raise InputError(
                f"{argument} is a table, but here takes the names or positions of columns. A mask "
                "of cells is for find_cells, conditional_regression and penalized_regression, on "
                "data in memory."
            )
        keys = keys.tolist() if hasattr(keys, "tolist") else keys
        keys = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
        if len(keys) == len(self.columns) and all(isinstance(key, bool) for key in keys):
            return np.array(keys)[self.sources]
        return np.isin(self.sources, [self.position(key, argument) for key in keys])

    def position(self, key: Any, argument: str) -> int:
        count = len(self.columns)
        if self.named and key in self.names:
            return self.names.index(key)
        if self.named and key in (plain_names := self.plain().names):
            return plain_names.index(key)
        if isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count:
            return int(key) % count
        names = f" or names from {self.names[:20]}" if self.named else ""
        raise InputError(
            f"{argument} holds {key!r}, which is not a column of X. "
            f"Give positions from 0 to {count - 1}{names}."
        )


def numbers_among(codes: Codes) -> list[float]:
    return [float(code) for code in codes if not isinstance(code, str)]


def is_table(keys: Any) -> bool:
    """Whether it has rows and columns. A list of tuples may be the names of columns."""
    if hasattr(keys, "shape"):
        return len(keys.shape) == 2
    return isinstance(keys, list) and bool(keys) and all(isinstance(key, list) for key in keys)
