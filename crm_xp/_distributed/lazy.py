"""The partitions' results as lazy Dask collections, cut as X is."""

from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from .._inputs.arrays import as_float_array
from .._inputs.schema import Column
from .source import Source
from .tasks import shared

_TABLES = ("imputed", "cell_outliers", "cell_deviations")
_VECTORS = ("weights", "residuals", "repaired_rows", "rejected_rows")
_MASKS = ("cell_outliers", "repaired_rows", "rejected_rows")


def row_collections(source: Source, results: list[Delayed], dtype: np.dtype) -> dict[str, Any]:
    """The row-sized fields of a fit, from a task for each partition that has rows."""
    dtypes = {name: np.dtype(bool) if name in _MASKS else dtype for name in _TABLES + _VECTORS}
    collect = _frames if isinstance(source.X, dd.DataFrame) else _arrays
    return collect(source, results, dtypes) | {"_flagged": _flagged(source, results, dtype)}


def _arrays(source: Source, results: list[Delayed], dtypes: dict[str, np.dtype]) -> dict[str, Any]:
    like = as_float_array(source.X._meta, "X")

    def collection(name: str, dtype: np.dtype) -> Any:
        width = source.X.shape[1:] if name in _TABLES else ()
        blocks = [
            da.from_delayed(result[name], (len(partition.rows), *width), dtype, like.astype(dtype))
            for result, partition in zip(results, source.partitions, strict=True)
        ]
        return da.concatenate(blocks)

    return {name: collection(name, dtype) for name, dtype in dtypes.items()}


def _frames(source: Source, results: list[Delayed], dtypes: dict[str, np.dtype]) -> dict[str, Any]:
    """All come from one collection, so that Dask joins them with no shuffle."""
    X, remaining = source.X._meta, iter(results)
    pieces = [next(remaining) if length else delayed(dict)() for length in source.lengths]
    root = dd.from_delayed(pieces, X[[]], source.X.divisions, "crm-results", verify_meta=False)
    metas = {name: pd.Series(index=X.index, dtype=dtypes[name], name=name) for name in _VECTORS}
    metas |= {
        name: pd.DataFrame(False, X.index, X.columns).astype(dtypes[name]) for name in _TABLES
    }
    for column in source.schema.columns:
        dtype = _imputed_dtype(X[column.name].dtype, column, dtypes["imputed"])
        metas["imputed"][column.name] = pd.Series(index=X.index, dtype=dtype)
    options = {"enforce_metadata": False, "transform_divisions": False, "align_dataframes": False}
    return {
        name: root.map_partitions(_Field(name, meta), meta=meta, **options)
        for name, meta in metas.items()
    }


def _imputed_dtype(given: Any, column: Column, floats: np.dtype) -> Any:
    if column.levels is None:
        return bool if pd.api.types.is_bool_dtype(given) else floats
    if isinstance(given, pd.CategoricalDtype):
        return pd.CategoricalDtype(column.levels, given.ordered)
    return given


class _Field:
    """Picks one result of a partition, in the dtypes that all partitions share."""

    def __init__(self, name: str, meta: Any) -> None:
        self.name, self.meta = name, meta

    def __call__(self, results: dict[str, Any]) -> Any:
        if not results:
            return self.meta
        if self.name in _TABLES:
            return results[self.name].astype(self.meta.dtypes)
        return pd.Series(results[self.name], results["imputed"].index, name=self.name)


def _flagged(source: Source, results: list[Delayed], dtype: np.dtype) -> Any:
    fields = {"row": np.int64, "column": np.int64, "value": dtype, "imputed": dtype}
    none = np.empty(0, list((fields | {"deviation": dtype}).items()))
    names = pd.Index(source.schema.names)[source.schema.sources]
    node = shared(names)
    pieces = [
        delayed(_cell_list)(result["flagged"], partition.rows.start, node)
        for result, partition in zip(results, source.partitions, strict=True)
    ]
    return dd.from_delayed(pieces, _cell_list(none, 0, names), prefix="crm-flagged-cells")


def _cell_list(cells: np.ndarray, first_row: int, names: Any) -> Any:
    return pd.DataFrame(cells).assign(row=first_row + cells["row"], column=names[cells["column"]])
