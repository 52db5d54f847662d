"""Predicting and cleaning the rows of a Dask collection, lazily, partition by partition."""

from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import delayed

from crm_xp._core.backends import Array, backend_of, to_numpy
from crm_xp._data.inputs.arrays import as_float_array
from crm_xp._data.inputs.frames import as_frame, float_type
from crm_xp._data.inputs.options import check_number
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import check_columns
from crm_xp._methods.cell_model.result import CellFit
from crm_xp._results.cells import schema_of
from crm_xp._results.fits import RegressionFit

from .lazy import table_meta
from .source import check_predictors


def predict_lazily(model: RegressionFit, X: Any, **options: Any) -> Any:
    X, shared = _checked(X, model), delayed(model, traverse=False)
    if isinstance(X, dd.DataFrame):
        meta = pd.Series(index=X._meta.index, dtype=to_numpy(model.coef).dtype, name="predicted")
        return X.map_partitions(_predict_frame, shared, meta.dtype, meta=meta, **options)
    meta = as_float_array(X._meta, "X").reshape(0)
    return X.map_blocks(_predict_block, shared, drop_axis=1, meta=meta, **options)


def clean_lazily(model: CellFit, X: Any) -> tuple[Any, Any]:
    """The imputed table and the flags. Computed together, they clean each partition once."""
    X, shared = _checked(X, model), delayed(model, traverse=False)
    if isinstance(X, dd.DataFrame):
        floats = float_type(as_frame(X._meta, "X"), schema_of(model))
        kinds = {"imputed": floats, "cell_outliers": np.dtype(bool)}
        metas = [table_meta(X._meta, schema_of(model), *kind) for kind in kinds.items()]
        pairs = X.map_partitions(_clean, shared, meta=X._meta, enforce_metadata=False)
        imputed, flags = (
            pairs.map_partitions(_Side(i, meta), meta=meta) for i, meta in enumerate(metas)
        )
        return imputed, flags
    meta = as_float_array(X._meta, "X")
    pairs = X.map_blocks(_clean, shared, meta=meta)
    metas = [meta, backend_of(meta).xp.isnan(meta)]
    imputed, flags = (pairs.map_blocks(_Side(i, meta), meta=meta) for i, meta in enumerate(metas))
    return imputed, flags


def explain_lazily(model: CellFit, X: Any, min_probability: float) -> Any:
    """The most certain first within each partition. An array's rows are named by position."""
    X, least = _checked(X, model), check_number("min_probability", min_probability, 0, 1)
    if not isinstance(X, dd.DataFrame):
        X = dd.from_dask_array(X, columns=schema_of(model).names)
    numbers = dict.fromkeys(("value", "imputed", "lower", "upper", "probability"), float)
    kinds = {"row": X.index.dtype, "column": object, **numbers, "cause": object, "because": object}
    meta = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})
    shared = delayed(model, traverse=False)
    return X.map_partitions(_Explain(least, meta), shared, meta=meta, clear_divisions=True)


class _Explain:
    def __init__(self, least: float, meta: Any) -> None:
        self.least, self.meta = least, meta

    def __call__(self, X: Any, model: CellFit) -> Any:
        return model.explain(X, self.least).astype(self.meta.dtypes) if len(X) else self.meta


def _checked(X: Any, model: Any) -> Any:
    X = check_predictors(X)
    given = (
        Schema.of_names(X.columns) if isinstance(X, dd.DataFrame) else Schema.unnamed(X.shape[1])
    )
    check_columns(given, schema_of(model), "the fit")
    return X


def _predict_block(X: Array, model: RegressionFit, **options: Any) -> Array:
    return model.predict(X, **options) if len(X) else as_float_array(X, "X").reshape(0)


def _predict_frame(X: Any, model: RegressionFit, dtype: np.dtype, **options: Any) -> Any:
    return pd.Series(
        model.predict(X, **options) if len(X) else [], X.index, dtype, name="predicted"
    )


def _clean(X: Any, model: CellFit) -> tuple[Any, ...]:
    return model.clean(X) if len(X) else (X,)


class _Side:
    """Picks one of a partition's two tables, in the dtypes that all partitions share."""

    def __init__(self, side: int, meta: Any) -> None:
        self.side, self.meta = side, meta

    def __call__(self, pair: tuple[Any, ...]) -> Any:
        framed = isinstance(self.meta, pd.DataFrame)
        if len(pair) == 1:
            return self.meta if framed else pair[0].astype(self.meta.dtype)
        return pair[self.side].astype(self.meta.dtypes) if framed else pair[self.side]
