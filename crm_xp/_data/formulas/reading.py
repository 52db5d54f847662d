"""Reading the columns that a formula uses, and its responses, from a data frame."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import is_partitioned
from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.schema import Codes, Column, Schema
from crm_xp._data.inputs.table import Table, check_shape, encode_table, read_table, select_columns
from crm_xp._data.inputs.tidiness import warn_of_columns

from .columns import describe
from .parsing import INTERCEPT, Parsed, Term, label, marked_as_labels, variables
from .terms import Terms


def column_names(X: Any) -> list[Hashable] | None:
    """Those of a data frame, in memory or on Dask; None for any other input."""
    frame = frames.as_frame(X._meta if is_partitioned(X) else X, "X")
    return list(frame.columns) if isinstance(frame, nw.DataFrame) else None


def is_formula(X: Any, y: Any) -> bool:
    """A column of that very name wins."""
    if not (isinstance(y, str) and "~" in y) or isinstance(X, str):
        return False
    return y not in (column_names(X) or ())


@dataclass(frozen=True)
class Side:
    """The right side of a formula, or one of its responses, before any row is read."""

    terms: tuple[Term, ...]
    columns: tuple[Column, ...]  # that they use, with what the user declared

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    @cached_property
    def as_labels(self) -> list[Hashable]:
        marked = marked_as_labels(self.terms)
        return [name for name in self.names if str(name) in marked]

    @property
    def only_lists_columns(self) -> bool:
        slopes = [term for term in self.terms if term != INTERCEPT]
        return slopes == [((str(name), "lookup"),) for name in self.names]

    def describe(self, series: Any, column: Column, n_present: int | None = None) -> Column:
        """As `describe_column`."""
        return describe(series, column, n_present, as_labels=column.name in self.as_labels)

    def schema(self, columns: Sequence[Column], lenient: bool, library: str) -> Schema:
        """Of the described ``columns``. If they are the design, it has the slopes' names."""
        schema = Schema.of_columns(columns, True, lenient, library)
        intercept = INTERCEPT in self.terms
        is_plain = self.only_lists_columns and (intercept or not schema.categorical.any())
        names = [name for column in columns for name in _slope_names(column)] if is_plain else []
        return replace(schema, terms=tuple(names), intercept=intercept)

    def read(self, X: Any, lenient: bool) -> Table:
        frame = select_columns(frames.as_frame(X, "X"), self.names)
        check_shape(frame.shape, "X")
        columns = list(map(self.describe, frame.iter_columns(), self.columns))
        schema = self.schema(columns, lenient, frame.implementation.name.lower())
        return read_table(encode_table(frame, schema, "X"))


@dataclass(frozen=True)
class Formula:
    predictors: Side
    responses: list[Side]

    @classmethod
    def of(
        cls, X: Any, text: str, declared: Declarations, intercept: bool, taken: Sequence[Hashable]
    ) -> "Formula":
        """The ``taken`` columns, which have another role, are left out of "."."""
        if (names := column_names(X)) is None:
            raise InputError("A formula names columns, so X must be a data frame.")
        by_text = _by_text(names)
        parsed = Parsed.of(text, list(by_text), set(map(str, taken)))
        terms = tuple(term for term in parsed.terms if intercept or term != INTERCEPT)
        sides = [terms, *((term,) for term in parsed.responses)]
        uses = [[by_text[name] for name in variables(side, by_text)] for side in sides]
        if not all(uses):
            raise InputError(
                f"A side of the formula {text!r} uses no column of X: add a "
                f"{'response' if uses[0] else 'predictor'}."
            )
        others = {*taken, *(name for own in uses[1:] for name in own)} - set(uses[0])
        columns = _declared_columns(declared, names, others)
        right, *left = (
            Side(side, tuple(columns[name] for name in own))
            for side, own in zip(sides, uses, strict=True)
        )
        return cls(right, left)

    def read_predictors(self, X: Any, lenient: bool) -> Table:
        table = self.predictors.read(X, lenient)
        warn_of_columns(table.values, table.schema, table.inapplicable(table.values))
        return table

    def read_responses(self, X: Any) -> list[tuple[Any, Codes]]:
        """Each as a series, with its declared codes. A plain column is the user's own."""
        return [_read_response(X, side) for side in self.responses]


def is_plain(schema: Schema) -> bool:
    """Whether the design of a formula with these raw columns is just their features."""
    return bool(schema.terms)


def design_table(terms: Terms, raw: Table) -> Table:
    """A table of the terms, whose schema makes new raw rows into terms too."""
    bounds = {str(c.name): c.bounds for c in raw.schema.columns if c.bounds}
    if unused := [name for name in bounds if name not in terms.names]:
        raise InputError(
            f"bounds holds {unused[0]!r}, which is not a term of its own, and this method "
            "works on the terms. Use conditional_regression, which cleans the raw columns."
        )
    columns = tuple(Column(name, bounds=bounds.get(name)) for name in terms.names)
    schema = replace(raw.schema, columns=columns, terms=terms.names, formula=terms)
    design = terms.checked(raw)
    frame = None if raw.frame is None else frames.as_frame(terms.as_frame(design, raw), "X")
    return read_table(replace(raw, values=design, schema=schema, frame=frame))


def learn_response(side: Side, raw: Table) -> Terms:
    terms = Terms.learn(side.terms, raw)
    if len(terms.names) != 1 or terms.levels:
        raise InputError(f"The response {label(side.terms[0])} must be one column of numbers.")
    return terms


def compute_response(terms: Terms, raw: Table) -> Any:
    """As a series, in float64 whatever the type of its columns."""
    values = terms.checked(replace(raw, values=raw.values.astype(np.float64)))
    return terms.as_frame(values, raw)[terms.names[0]]


def _read_response(X: Any, side: Side) -> tuple[Any, Codes]:
    if side.only_lists_columns:
        (series,) = select_columns(frames.as_frame(X, "X"), side.names).iter_columns()
        return series.to_native(), side.columns[0].codes
    raw = side.read(X, lenient=False)
    return compute_response(learn_response(side, raw), raw), ()


def _by_text(names: list[Hashable]) -> dict[str, Hashable]:
    """A formula calls a column by the text of its name, which may be a number or a date."""
    if alike := [text for text, count in Counter(map(str, names)).items() if count > 1]:
        raise InputError(f"X has two columns that a formula calls `{alike[0]}`: rename one.")
    return {str(name): name for name in names}


def _declared_columns(
    declared: Declarations, names: list[Hashable], others: set[Hashable]
) -> dict[Hashable, Column]:
    """As without a formula, positions and the codes for all columns pass over the ``others``."""
    columns = {}
    for name in (name for name in names if name in others):
        declared, codes = declared.split_off_column(name)
        columns[name] = Column(name, codes=codes)
    rest = declared.added_to(Schema.of_names(name for name in names if name not in others))
    return columns | {column.name: column for column in rest.columns}


def _slope_names(column: Column) -> list[str]:
    """As formulaic names them beside an intercept."""
    if column.levels is None:
        return [str(column.name)]
    return [f"{column.name}[T.{level}]" for level in column.levels[column.baseline :]]
