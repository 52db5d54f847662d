"""From what the user passed to the predictors, the responses and the terms of a regression."""

from dataclasses import dataclass, fields, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, is_array, is_partitioned, map_arrays, to_numpy
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.columns import take_rows
from crm_xp._core.statistics.families import Family

from .formulas.parsing import Term, label
from .formulas.reading import Formula, column_names, design_table, is_formula, is_plain
from .formulas.terms import Terms
from .inputs import frames
from .inputs.declarations import Declarations
from .inputs.groups import listed_names, with_groups
from .inputs.options import check_choice, is_lenient
from .inputs.outcomes import check_range, read_labels, read_offset, unlisted
from .inputs.response import Response, read_response, split_off_response
from .inputs.responses import as_columns, names_responses, split_off_responses
from .inputs.review import review
from .inputs.schema import Codes
from .inputs.table import Table, read_table
from .inputs.tidiness import warn_of_response_among
from .panels import (
    factor_names,
    for_absorbing,
    in_time_blocks,
    split_at_bar,
    with_factors,
    with_left_out,
)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options that say how a table is read."""

    missing_values: Any = None
    bounds: Any = None
    circular: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    formula: str | None = None  # an estimator's. A function takes it in place of y.
    family: Family | None = None
    decisions: Any = None
    protect: Any = None  # which is read here if it is a mask of cells
    units: Any = None
    absorb: Any = None
    time: Any = None
    may_absorb: bool = False  # whether the method can

    @property
    def declared(self) -> Declarations:
        return Declarations(self.missing_values, self.bounds, self.circular)

    @property
    def factor_names(self) -> list[str]:
        return factor_names(self.units, self.absorb, self.time)

    @property
    def drops_missing_y(self) -> bool:
        return bool(check_choice("missing_y", self.missing_y, ("error", "drop")) == "drop")

    @property
    def lenient(self) -> bool:
        return is_lenient(self.unseen_levels)


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What goes with each row and is no predictor: a vector, or the name of a column of X."""

    sample_weight: Any = None
    groups: Any = None
    offset: Any = None

    @property
    def given(self) -> dict[str, Any]:
        roles = {field.name: getattr(self, field.name) for field in fields(self)}
        return {role: value for role, value in roles.items() if value is not None}

    def check_for(self, family: Family | None) -> None:
        if self.offset is not None and family is None:
            raise InputError("offset needs a family. For a normal response, subtract it from y.")

    def named(self, X: Any) -> dict[str, str]:
        """The columns of the frame ``X`` that have a role, by role or as "second_groups"."""
        columns = column_names(X) or ()
        named = {role: n for role, n in self.given.items() if isinstance(n, str) and n in columns}
        listed = listed_names(self.groups, columns)
        return named | dict(zip(("groups", "second_groups"), listed, strict=False))

    def split_off(self, X: Any) -> tuple[Any, "Roles"]:
        """``X`` without those columns, and the roles with the columns in place of their names."""
        if not (named := self.named(X)):
            return X, self
        names, series = set(named.values()), {role: X[name] for role, name in named.items()}
        if series.pop("second_groups", None) is not None:
            pair = [named["groups"], named["second_groups"]]
            series["groups"] = X[pair] if is_partitioned(X) else nw.from_native(X)[pair].to_native()
        others = (
            X.drop(columns=list(names))
            if is_partitioned(X)
            else nw.from_native(X).drop(*names).to_native()
        )
        return others, replace(self, **series)


@dataclass(frozen=True)
class Inputs:
    table: Table  # the predictors, as they were recorded
    responses: list[Response]
    #: Those of a formula that does more than add columns, until they are made into the table.
    terms: tuple[Term, ...] | Terms | None = None

    def take(self, rows: Array) -> "Inputs":
        values, review = map_arrays(
            lambda a: take_rows(a, rows), (self.table.values, self.table.review)
        )
        table = Table(values, self.table.schema, review=review)
        return Inputs(table, [response.take(rows) for response in self.responses], self.terms)


def read_inputs(
    X: Any, y: Any, roles: Roles, reading: Reading, *, intercept: bool, raw: bool
) -> Inputs:
    """With ``raw``, the table keeps the columns that a formula uses. Otherwise it has its terms."""
    roles.check_for(reading.family)
    y, reading = _with_bar_read(X, y, reading)
    (others, vectors), y = roles.split_off(X), unlisted(y, reading.family)
    if (formula := find_formula(X, y, roles, reading, intercept)) is None:
        table, ys = _read_columns(_without(others, reading.factor_names), y, reading, intercept)
    else:
        table, ys = formula.read_predictors(X, reading.lenient), _responses(formula, X, y, reading)
    table = with_factors(table, X, reading.units, reading.absorb, reading.time)
    responses = [
        _read_response(*pair, table, vectors, reading, f"y{j}" * (len(ys) > 1))
        for j, pair in enumerate(ys)
    ]
    table = replace(table, schema=replace(table.schema, roles=tuple(roles.named(X).items())))
    uses = _other_uses(X, roles, formula)
    table, responses = review(X, table, reading.decisions, reading.protect, responses, uses)
    if reading.family is not None:
        for response in responses:
            check_range(response, reading.family, table)
    table = with_left_out(table, responses)
    responses = [for_absorbing(own, table, bool(reading.family)) for own in responses]
    responses = [in_time_blocks(own, table) for own in responses]
    if formula is None or is_plain(table.schema):
        return Inputs(table, responses)
    if raw:
        return Inputs(table, responses, formula.predictors.terms)
    return Inputs(design_table(Terms.learn(formula.predictors.terms, table), table), responses)


def _with_bar_read(X: Any, y: Any, reading: Reading) -> tuple[Any, Reading]:
    """With the factors after a formula's | as ``absorb``. Refuses what cannot be absorbed."""
    text = reading.formula or (y if is_formula(X, y) else None)
    formula, names = split_at_bar(text) if isinstance(text, str) else (text, [])
    if names and reading.absorb is not None:
        raise InputError("The formula names factors after a |, and so does absorb: use only one.")
    if names:
        y = formula if isinstance(y, str) and y == text else y
        reading = replace(reading, absorb=names, formula=reading.formula and formula)
    if reading.absorb is not None and not reading.may_absorb:
        raise InputError(
            "Only conditional_regression absorbs effects, and only for a normal or Poisson "
            "response. For a factor of few levels, add C(factor) to a formula instead."
        )
    return y, reading


def _without(X: Any, names: list[str]) -> Any:
    present = set(names) & set(column_names(X) or ())
    return nw.from_native(X).drop(*present).to_native() if present else X


def _other_uses(X: Any, roles: Roles, formula: Formula | None) -> dict[Any, str]:
    """The columns that were read as something other than a predictor or a plain response."""
    sides = [side for side in formula.responses if not side.only_lists_columns] if formula else []
    computed = {n: f"the response {label(side.terms[0])}" for side in sides for n in side.names}
    return {name: f"the {role}" for role, name in roles.named(X).items()} | computed


def find_formula(X: Any, y: Any, roles: Roles, reading: Reading, intercept: bool) -> Formula | None:
    """An estimator's, or one in place of ``y``."""
    text = reading.formula or (y if is_formula(X, y) else None)
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError(f"formula must be a text such as 'y ~ a + b', or None; got {text!r}.")
    if reading.circular is not None:
        raise InputError(
            "circular cannot go with a formula, whose terms would see shifted values. Name the "
            "response instead; or leave circular out, protect the column, and use its sine and "
            "cosine as terms."
        )
    taken = [*roles.named(X).values(), *reading.factor_names]
    return Formula.of(X, text, reading.declared, intercept, taken)


def _responses(formula: Formula, X: Any, y: Any, reading: Reading) -> list[tuple[Any, Codes]]:
    """Those of the left side; or if there is none, the ``y`` that was passed beside it."""
    y = None if isinstance(y, str) and y == (reading.formula or y) else y
    if not (own := formula.read_responses(X)):
        return [(column, ()) for column in as_columns(y) or [y]]
    if y is not None and not _are_same(y, [series for series, _ in own]):
        warn(
            f"The y that was passed is not used: it differs from the left side of "
            f"{reading.formula!r}, which is fitted. To fit y, leave the left side out."
        )
    return own


def _are_same(y: Any, responses: list[Any]) -> bool:
    if isinstance(y, str) or names_responses(y):
        names = [y] if isinstance(y, str) else list(y)
        return names == [series.name for series in responses]
    given = np.ravel(to_numpy(y) if is_array(y) else np.asarray(y))
    fitted = np.column_stack([np.asarray(series) for series in responses]).ravel()
    if given.shape != fitted.shape:
        return False
    if {given.dtype.kind, fitted.dtype.kind} <= set("biuf"):  # One may have gone through float32.
        return np.allclose(given, fitted, rtol=1e-6, atol=0, equal_nan=True)
    return np.array_equal(given.astype(str), fitted.astype(str))


def _read_response(
    y: Any, codes: Codes, table: Table, roles: Roles, reading: Reading, name: str
) -> Response:
    """``name`` is for one of several that has none of its own."""
    family, labels = reading.family, None
    if family is not None:
        y, labels = read_labels(y, family, codes)
    response = read_response(
        y, roles.sample_weight, table, reading.drops_missing_y, () if labels else codes
    )
    offset = None if roles.offset is None else read_offset(roles.offset, table)
    response = replace(response, offset=offset, labels=labels)
    if table.frame is not None:
        warn_of_response_among(table.values, table.schema, response.values)
    if name and frames.as_frame(y, "y") is None:
        response = replace(response, name=name)
    return with_groups(response, roles.groups, table)


def _read_columns(
    X: Any, y: Any, reading: Reading, intercept: bool
) -> tuple[Table, list[tuple[Any, Codes]]]:
    """The predictors, and each response with its declared codes."""
    declared, codes = reading.declared, []
    for name in y if names_responses(y) else [y]:
        declared, own = declared.split_off(name)
        codes.append(own)
    if names_responses(y):
        X, ys = split_off_responses(X, y)
    else:
        X, y = split_off_response(X, y)
        ys = as_columns(y) or [y]
        codes *= len(ys)
    table = read_table(X, intercept=intercept, lenient=reading.lenient, declared=declared)
    return table, list(zip(ys, codes, strict=True))
