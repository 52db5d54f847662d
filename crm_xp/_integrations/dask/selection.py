"""From the user's arguments to Dask collections: the predictors, the response and each role."""

from dataclasses import dataclass, field, replace
from math import isnan
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from crm_xp._core.backends import to_numpy
from crm_xp._core.errors import InputError, InputTypeError
from crm_xp._data.formulas.parsing import label
from crm_xp._data.formulas.reading import Formula, Side
from crm_xp._data.inputs.frames import as_frame
from crm_xp._data.inputs.groups import check_ways, read_groups
from crm_xp._data.inputs.outcomes import unlisted
from crm_xp._data.inputs.response import response_name
from crm_xp._data.inputs.responses import names_responses
from crm_xp._data.inputs.schema import Codes, Schema
from crm_xp._data.inputs.table import as_vector, check_shape
from crm_xp._data.reading import Reading, Roles, find_formula

_COLLECTIONS = (da.Array, dd.Series, dd.DataFrame)
_LABELS_A_PIECE = 1_000_000  # Dask cannot choose a size for texts.
_ONE_RESPONSE = (
    "On Dask, y must be one column, or its name as text: fit one column at a time. Only "
    "the in-memory conditional_regression and penalized_regression take several responses."
)


@dataclass(frozen=True)
class Selection:
    """Nothing is computed yet."""

    #: "X", "y" and the roles that are given. For a response that is computed, "y" has its columns.
    collections: dict[str, Any]
    declared: Schema  # of X, without its levels
    y_codes: Codes = ()
    sides: dict[str, Side] = field(default_factory=dict)  # of a formula, for "X" and a computed "y"
    roles: tuple[tuple[str, str], ...] = ()  # as in `Schema`

    @property
    def y_name(self) -> str:
        if "y" in self.sides:
            return label(self.sides["y"].terms[0])
        return response_name(self.collections["y"]._meta)


def select(X: Any, y: Any, roles: Roles, reading: Reading, intercept: bool) -> Selection:
    X = check_predictors(X)
    roles.check_for(reading.family)
    formula = find_formula(X, y, roles, reading, intercept)
    named, (others, roles) = roles.named(X), roles.split_off(X)
    own = _of_columns(others, y, reading) if formula is None else _of_formula(X, formula)
    vectors = {role: as_collection(value, role, others) for role, value in roles.given.items()}
    return replace(own, collections=own.collections | vectors, roles=tuple(named.items()))


def check_predictors(X: Any) -> Any:
    """A Dask frame, or a Dask array whose blocks hold whole rows."""
    if isinstance(X, dd.DataFrame):
        return X
    if not isinstance(X, da.Array):
        raise InputTypeError(
            f"X must be a Dask array or data frame, not {type(X).__name__}. For data that are in "
            "memory, use crm_xp.crm."
        )
    if X.ndim != 2 or not X.shape[1]:
        check_shape(X.shape, "X")
    if isnan(X.shape[1]):
        raise InputError("X has an unknown number of columns: call X.compute_chunk_sizes() first.")
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X


def _of_columns(X: Any, y: Any, reading: Reading) -> Selection:
    _check_one_response(y := unlisted(y, reading.family))
    (declared, codes), framed = reading.declared.split_off(y), isinstance(X, dd.DataFrame)
    if isinstance(y, str) and framed and y in X.columns:
        X, y = X.drop(columns=y), X[y]
    schema = Schema.of_names(X.columns.tolist()) if framed else Schema.unnamed(X.shape[1])
    may_be_labels = reading.family is not None and reading.family.has_labels
    y = _as_labels(y) if may_be_labels else y
    return Selection({"X": X, "y": as_collection(y, "y", X)}, declared.added_to(schema), codes)


def _as_labels(y: Any) -> Any:
    """A response on the host as a Dask array, which keeps its booleans or its texts."""
    if isinstance(y, _COLLECTIONS):
        return y
    if (frame := as_frame(y, "y")) is not None:
        y = frame.to_numpy()
    y = np.array(y, dtype=object) if isinstance(y, list | tuple | pd.Categorical) else y
    return da.from_array(y, _LABELS_A_PIECE, name=False) if isinstance(y, np.ndarray) else y


def _of_formula(X: Any, formula: Formula) -> Selection:
    if not formula.responses:
        raise InputError("The formula has no left side: name the response, as in 'y ~ a + b'.")
    if len(formula.responses) > 1:
        raise InputError(_ONE_RESPONSE)
    right, (left,) = formula.predictors, formula.responses
    predictors, declared = X[right.names], Schema(right.columns, named=True)
    if left.only_lists_columns:
        (y,) = left.columns
        return Selection({"X": predictors, "y": X[y.name]}, declared, y.codes, {"X": right})
    return Selection({"X": predictors, "y": X[left.names]}, declared, (), {"X": right, "y": left})


def _check_one_response(y: Any) -> None:
    shape: Any = getattr(y._meta if isinstance(y, dd.DataFrame | dd.Series) else y, "shape", ())
    named = names_responses(y)
    if named or (len(shape) == 2 and shape[1] > 1):
        raise InputError(_ONE_RESPONSE)


def as_collection(vector: Any, name: str, X: Any) -> Any:
    """One value for each row: a label or two for the groups, and otherwise a number."""
    if isinstance(vector, _COLLECTIONS):
        if name == "groups" and vector.ndim == 2:
            check_ways(("n", vector.shape[1]))
            return vector.rechunk({1: -1}) if isinstance(vector, da.Array) else vector
        if not (vector.ndim == 1 or (vector.ndim == 2 and vector.shape[1] == 1)):
            raise InputError(f"{name} must be a vector or one column. Pass one column at a time.")
        return vector
    if name == "groups":
        codes = to_numpy(read_groups(vector, list(getattr(X, "columns", ()))))
        return da.from_array(np.where(codes < 0, np.nan, codes), ("auto", -1)[: codes.ndim])
    if vector is None or isinstance(vector, str):
        content = "the response itself" if name == "y" else "a number for each row"
        raise InputError(
            f"{name} must hold {content}, such as frame['target'], or name a column of the frame "
            f"X; got {vector!r}."
        )
    return da.from_array(as_vector(vector, name))
