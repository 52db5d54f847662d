"""Predicting and cleaning the rows of a Dask collection, lazily, partition by partition."""

from itertools import repeat
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import delayed

from crm_xp._core.backends import Array, backend_of, is_partitioned, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.arrays import as_float_array
from crm_xp._data.inputs.frames import as_frame, float_type
from crm_xp._data.inputs.options import check_number
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, check_columns, is_raw, used_columns
from crm_xp._methods.cell_model.result import CellFit, cleaner_of
from crm_xp._results.cells import schema_of
from crm_xp._results.families import offset_of_new_rows
from crm_xp._results.fits import RegressionFit, family_of

from .graph import Graph
from .lazy import array_meta, in_types_of, table_meta
from .selection import as_collection, check_predictors
from .source import cut_like


def predict_lazily(model: RegressionFit, X: Any, offset: Any = None, **options: Any) -> Any:
    given, X, shared = X, _checked(X, model), delayed(model, traverse=False)
    offset = _offset(model, given, X, offset)
    if isinstance(X, dd.DataFrame):
        meta = pd.Series(index=X._meta.index, dtype=to_numpy(model.coef).dtype, name="predicted")
        own = {"meta": meta, "align_dataframes": False}
        return X.map_partitions(_predict_frame, shared, meta.dtype, offset, **own, **options)
    meta = as_float_array(X._meta, "X").reshape(0)
    offset = offset[:, None] if is_partitioned(offset) else offset
    return X.map_blocks(_predict_block, shared, offset, drop_axis=1, meta=meta, **options)


def _offset(model: RegressionFit, given: Any, X: Any, offset: Any) -> Any:
    """None, a number, or a collection that is cut as ``X`` is. It is ``given`` without roles."""
    family, schema = family_of(model), schema_of(model)
    if family and family.has_offset:
        offset = dict(schema.roles).get("offset") if offset is None else offset
        if isinstance(offset, str) and offset in getattr(given, "columns", ()):
            return given[offset]
        if offset is not None and not np.isscalar(offset):
            return cut_like(as_collection(offset, "offset", X), "offset", X)
    offset_of_new_rows(family, offset, None, Table(np.empty((0, 0)), schema))  # for its errors
    return offset


def clean_lazily(model: CellFit, X: Any) -> tuple[Any, Any]:
    """The imputed table and the flags. Computed together, they clean each partition once."""
    X, shared, units = _checked(X, model), delayed(model, traverse=False), cleaner_of(model).units
    if isinstance(X, dd.DataFrame):
        floats = float_type(as_frame(X._meta, "X"), schema_of(model))
        kinds = {"imputed": floats, "cell_outliers": np.dtype(bool)}
        metas = [table_meta(X._meta, schema_of(model), *kind, units) for kind in kinds.items()]
        pairs = X.map_partitions(_clean, shared, meta=X._meta, enforce_metadata=False)
        imputed, flags = (
            pairs.map_partitions(_Side(i, meta), meta=meta) for i, meta in enumerate(metas)
        )
        return imputed, flags
    meta = as_float_array(X._meta, "X")
    pairs = X.map_blocks(_clean, shared, meta=meta)
    metas = [array_meta(X._meta, units), backend_of(meta).xp.isnan(meta)]
    imputed, flags = (pairs.map_blocks(_Side(i, meta), meta=meta) for i, meta in enumerate(metas))
    return imputed, flags


def explain_lazily(model: CellFit, X: Any, min_probability: float) -> Any:
    """The most certain first within each partition. An array's rows are named by position."""
    X, least = _checked(X, model), check_number("min_probability", min_probability, 0, 1)
    if not isinstance(X, dd.DataFrame):
        X = _numbered_frame(X, schema_of(model).names)
    numbers = dict.fromkeys(("value", "imputed", "lower", "upper", "probability"), float)
    kinds = {"row": X.index.dtype, "column": object, **numbers, "cause": object, "because": object}
    meta = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})
    shared = delayed(model, traverse=False)
    return X.map_partitions(_Explain(least, meta), shared, meta=meta, clear_divisions=True)


def _numbered_frame(X: Any, names: list[Any]) -> Any:
    """An array as a frame that is indexed by position, also if its chunk sizes are unknown."""
    graph = Graph()
    blocks, starts = graph.include(X), [0]
    for block, length in zip(blocks[:-1], X.chunks[0], strict=False):
        unknown = np.isnan(X.shape[0])
        starts += graph.map(_end, [(starts[-1], block)]) if unknown else [starts[-1] + length]
    parts = graph.map(_as_frame, zip(blocks, starts, repeat(names)))
    meta, divisions = (
        _as_frame(X._meta.reshape(0, len(names)), 0, names),
        (None,) * (len(parts) + 1),
    )
    return dd.from_graph(graph, meta, divisions, [part.key for part in parts], "crm_numbered")


def _end(start: int, block: Array) -> int:
    return start + len(block)


def _as_frame(block: Array, start: int, names: list[Any]) -> Any:
    return pd.DataFrame(to_numpy(block), range(start, start + len(block)), names)


class _Explain:
    def __init__(self, least: float, meta: Any) -> None:
        self.least, self.meta = least, meta

    def __call__(self, X: Any, model: CellFit) -> Any:
        return model.explain(X, self.least).astype(self.meta.dtypes) if len(X) else self.meta


def _checked(X: Any, model: Any) -> Any:
    """Without the columns that had a role. After a formula, only the columns that it uses."""
    X, schema = check_predictors(X), schema_of(model)
    if schema.factors:
        raise InputError("A fit with units or times takes no Dask collection: pass it whole units.")
    if isinstance(X, dd.DataFrame) and schema.terms is None:
        X = X.drop(columns=list({name for _, name in schema.roles if name in X.columns}))
    names = X.columns.tolist() if isinstance(X, dd.DataFrame) else None
    schema = schema.formula.raw if is_raw(schema, names) else schema
    if names is not None and schema.terms is not None:
        X = X[names := used_columns(names, schema)]
    given = Schema.unnamed(X.shape[1]) if names is None else Schema.of_names(names)
    check_columns(given, schema, "the fit")
    return X


def _predict_block(X: Array, model: RegressionFit, offset: Any, **options: Any) -> Array:
    options |= {} if offset is None else {"offset": offset}
    return model.predict(X, **options) if len(X) else as_float_array(X, "X").reshape(0)


def _predict_frame(
    X: Any, model: RegressionFit, dtype: np.dtype, offset: Any, **options: Any
) -> Any:
    predicted = _predict_block(X, model, offset, **options) if len(X) else []
    return pd.Series(predicted, X.index, dtype, name="predicted")


def _clean(X: Any, model: CellFit) -> tuple[Any, ...]:
    return model.clean(X) if len(X) else (X,)


class _Side:
    """Picks one of a partition's two tables, in the dtypes that all partitions share."""

    def __init__(self, side: int, meta: Any) -> None:
        self.side, self.meta = side, meta

    def __call__(self, pair: tuple[Any, ...]) -> Any:
        if len(pair) > 1:
            return in_types_of(pair[self.side], self.meta)
        return self.meta if isinstance(self.meta, pd.DataFrame) else pair[0].astype(self.meta.dtype)
