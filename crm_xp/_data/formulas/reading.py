"""Reading the columns that a formula uses, and its responses, from a data frame."""

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_table

from .parsing import INTERCEPT, Parsed, Term, label, marked_as_labels, variables
from .terms import Terms


def is_formula(X: Any, y: Any) -> bool:
    """A column of that very name wins."""
    if not (isinstance(y, str) and "~" in y) or isinstance(X, str):
        return False
    frame = frames.as_frame(X, "X")
    return not (isinstance(frame, nw.DataFrame) and y in frame.columns)


@dataclass(frozen=True)
class FormulaTable:
    terms: tuple[Term, ...]
    raw: Table  # the columns that they use
    responses: list[Any]  # a series for each

    @classmethod
    def read(
        cls,
        X: Any,
        text: str,
        declared: Declarations,
        intercept: bool,
        lenient: bool,
        taken: list[str],
    ) -> "FormulaTable":
        """The ``taken`` columns, which have another role, are left out of "."."""
        frame = frames.as_frame(X, "X")
        if not isinstance(frame, nw.DataFrame):
            raise InputError("A formula names columns, so X must be a pandas or a Polars frame.")
        names = [name for name in frame.columns if isinstance(name, str)]
        parsed = Parsed.of(text, [n for n in names if n not in taken])
        _check_lookups(parsed, names)
        terms = tuple(term for term in parsed.terms if intercept or term != INTERCEPT)
        if not (used := variables(terms, names)):
            raise InputError(f"The formula {text!r} uses no column of X: add a predictor.")
        everything = declared.added_to(Schema.of_names(frame.columns))
        raw = _read_columns(frame, used, everything, marked_as_labels(terms), lenient)
        if not isinstance(declared.missing_values, dict):  # Codes for all columns spare y.
            everything = Schema.of_names(frame.columns)
        schema = replace(raw.schema, terms=(), intercept=INTERCEPT in terms)
        responses = [_response(frame, term, names, everything) for term in parsed.responses]
        return cls(terms, replace(raw, schema=schema), responses)

    @property
    def is_plain(self) -> bool:
        """Whether the design is just the raw features."""
        slopes = [term for term in self.terms if term != INTERCEPT]
        schema, plain = self.raw.schema, [((name, "lookup"),) for name in self.raw.schema.names]
        return slopes == plain and (schema.intercept or not schema.categorical.any())

    def as_plain(self) -> Table:
        """The raw table, with the formula's names for its coefficients."""
        names = Terms.learn(self.terms, self.raw).names
        return replace(self.raw, schema=replace(self.raw.schema, terms=names))

    def as_design(self) -> Table:
        """A table of the terms, which makes new raw rows into terms too."""
        if self.is_plain:
            return self.as_plain()
        terms = Terms.learn(self.terms, self.raw)
        design = terms.checked(self.raw)
        bounds = {c.name: c.bounds for c in self.raw.schema.columns if c.bounds}
        if unused := [name for name in bounds if name not in terms.names]:
            raise InputError(
                f"bounds holds {unused[0]!r}, which is not a term of its own, and this method "
                "works on the terms. Use conditional_regression, which cleans the raw columns."
            )
        table = read_table(terms.as_frame(design, self.raw), declared=Declarations(None, bounds))
        schema = replace(table.schema, terms=terms.names, intercept=terms.has_intercept)
        return replace(table, schema=replace(schema, formula=terms))


def _check_lookups(parsed: Parsed, names: list[str]) -> None:
    factors = (factor for term in (*parsed.responses, *parsed.terms) for factor in term)
    if absent := [text for text, method in factors if method == "lookup" and text not in names]:
        raise InputError(
            f"The formula names {absent[0]!r}, which is not a column of X. Its columns are "
            f"{names[:20]}; put backticks around a name that has spaces."
        )


def _read_columns(
    frame: Any, names: list[str], declared: Schema, as_labels: set[str], lenient: bool
) -> Table:
    columns = [declared.columns[declared.names.index(name)] for name in names]
    own = Declarations({c.name: c.codes for c in columns}, {c.name: c.bounds for c in columns})
    table = read_table(frame[names].to_native(), lenient=lenient, declared=own)
    if not any(c.name in as_labels and not c.levels for c in table.schema.columns):
        return table
    # Numbers that the formula takes for labels must not be imputed between their levels.
    columns = [
        replace(c, levels=_levels(frame[c.name], c.codes))
        if c.name in as_labels and not c.levels
        else c
        for c in table.schema.columns
    ]
    schema = replace(table.schema, columns=tuple(columns))
    return Table(frames.encode_frame(table.frame, schema), schema, table.frame)


def _levels(series: Any, codes: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(v for v in sorted(set(series.drop_nulls().to_list())) if v == v and v not in codes)


def _response(frame: Any, term: Term, names: list[str], declared: Schema) -> Any:
    if not (used := variables([term], names)):
        raise InputError(f"The response {label(term)} uses no column of X, which has {names[:20]}.")
    raw = _read_columns(frame, used, declared, set(), lenient=False)
    if any(column.bounds for column in raw.schema.columns):
        raise InputError(
            "bounds holds the response, and only predictors are flagged: leave it out."
        )
    terms = Terms.learn((term,), raw)
    if len(terms.names) != 1 or terms.levels:
        raise InputError(f"The response {label(term)} must be one column of numbers.")
    values = terms.checked(replace(raw, values=raw.values.astype(np.float64)))
    return terms.as_frame(values, raw)[terms.names[0]]
