"""The partitions' results as lazy Dask collections, cut as X is."""

from functools import partial
from itertools import product, repeat
from operator import getitem
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from crm_xp._core.backends import to_numpy
from crm_xp._data.inputs.arrays import LARGEST_EXACT, as_float_array
from crm_xp._data.inputs.labels import spelled_as
from crm_xp._data.inputs.schema import Column, Schema
from crm_xp._data.standardizing.units import Units

from .graph import Graph
from .source import Source
from .worker import Plan

_TABLES = ("imputed", "cell_outliers", "cell_deviations")
_VECTORS = ("weights", "residuals", "repaired_rows", "rejected_rows")
_MASKS = ("cell_outliers", "repaired_rows", "rejected_rows")


def row_collections(
    source: Source, graph: Graph, results: list[TaskRef], dtype: np.dtype, plan: Plan
) -> dict[str, Any]:
    """The row-sized fields of a fit, from a task for each partition that has rows."""
    dtypes = {name: np.dtype(bool) if name in _MASKS else dtype for name in _TABLES + _VECTORS}
    collect = _frames if isinstance(source.X, dd.DataFrame) else _arrays
    flagged = _flagged(source, graph.copy(), results, dtype, with_odds=plan.settings is None)
    return collect(source, graph, results, dtypes, plan.scaling.x) | {"_flagged": flagged}


def _arrays(
    source: Source, graph: Graph, results: list[TaskRef], dtypes: dict[str, np.dtype], units: Units
) -> dict[str, Any]:
    like, lengths = as_float_array(source.X._meta, "X"), tuple(filter(None, source.lengths))

    def collection(field: str, dtype: np.dtype) -> Any:
        name = f"crm_{field}-{tokenize(graph)}"
        chunks = (lengths, source.X.shape[1:]) if field in _TABLES else (lengths,)
        keys = product([name], *(range(len(sizes)) for sizes in chunks))
        blocks = {key: Task(key, getitem, r, field) for key, r in zip(keys, results, strict=True)}
        return da.Array(graph.data | blocks, name, chunks, dtype, like)

    fields = {field: collection(field, dtype) for field, dtype in dtypes.items()}
    if (meta := array_meta(source.X._meta, units)).dtype != like.dtype:
        fields["imputed"] = fields["imputed"].map_blocks(partial(in_types_of, meta=meta), meta=meta)
    return fields


def _frames(
    source: Source, graph: Graph, results: list[TaskRef], dtypes: dict[str, np.dtype], units: Units
) -> dict[str, Any]:
    """All come from one collection, so that Dask joins them with no shuffle."""
    X, remaining, nothing = source.X._meta, iter(results), graph.share({})
    keys = [(next(remaining) if length else nothing).key for length in source.lengths]
    root = dd.from_graph(graph, X[[]], source.X.divisions, keys, "crm_results")
    metas = {name: pd.Series(index=X.index, dtype=dtypes[name], name=name) for name in _VECTORS}
    X = X if source.schema.formula is None else pd.DataFrame(0.0, X.index, source.schema.names)
    metas |= {name: table_meta(X, source.schema, name, dtypes[name], units) for name in _TABLES}
    options = {"enforce_metadata": False, "transform_divisions": False, "align_dataframes": False}
    return {
        name: root.map_partitions(_Field(name, meta), meta=meta, **options)
        for name, meta in metas.items()
    }


def table_meta(X: Any, schema: Schema, name: str, dtype: np.dtype, units: Units) -> Any:
    """An empty example of one of a `CellMap`'s tables, for the empty frame ``X``."""
    meta = pd.DataFrame(False, X.index, X.columns).astype(dtype)
    long = set(schema.sources[_is_long(units)].tolist())
    for j, label in enumerate(X.columns if name == "imputed" else ()):
        given = X[label].dtype
        own = _imputed_dtype(given, schema.columns[j], dtype)
        if j in long and given.kind in "iu":
            own = given
        meta[label] = pd.Series(index=X.index, dtype=own)
    return meta


def array_meta(X: Any, units: Units) -> Any:
    """An empty example of the imputed table, for the empty array ``X``."""
    return X if X.dtype.kind in "iu" and _is_long(units).any() else as_float_array(X, "X")


def in_types_of(table: Any, meta: Any) -> Any:
    """A partition with no long integer comes in floats, though the others keep their integers."""
    if not isinstance(meta, pd.DataFrame):
        rounded = table.round() if meta.dtype.kind in "iu" else table
        return rounded.astype(meta.dtype, copy=False)
    whole = {name: 0 for name, dtype in meta.dtypes.items() if dtype.kind in "iu"}
    return (table.round(whole) if whole else table).astype(meta.dtypes)


def _is_long(units: Units) -> np.ndarray:
    """The features that float64 may round. The fit decides, as all partitions need one dtype."""
    ends = [to_numpy(units.columns.lowest), to_numpy(units.columns.highest)]
    return np.abs(ends).max(axis=0) >= LARGEST_EXACT


def _imputed_dtype(given: Any, column: Column, floats: np.dtype) -> Any:
    if column.carried:
        return given
    if column.levels is None:  # Integers hold the imputations only if the fit rounds those.
        return given if given.kind in "bf" or (column.grid and given.kind in "iuO") else floats
    if isinstance(given, pd.CategoricalDtype) and column.text_levels:
        levels = spelled_as(column.levels, given.categories)
        known = set(levels) <= set(given.categories)
        return pd.CategoricalDtype(levels, given.ordered) if known else object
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
            return in_types_of(results[self.name], self.meta)
        return pd.Series(results[self.name], results["imputed"].index, name=self.name)


def _flagged(
    source: Source, graph: Graph, results: list[TaskRef], dtype: np.dtype, with_odds: bool
) -> Any:
    fields = {"row": np.int64, "column": np.int64, "value": dtype, "imputed": dtype}
    fields |= {"deviation": dtype} | ({"probability": dtype} if with_odds else {})
    none = np.empty(0, list(fields.items()))
    names = pd.Index(source.schema.names)[source.schema.sources]
    starts = (partition.rows.start for partition in source.partitions)
    pieces = graph.map(_cell_list, zip(results, starts, repeat(graph.share(names))))
    meta, keys = _cell_list({"flagged": none}, 0, names), [piece.key for piece in pieces]
    return dd.from_graph(graph, meta, (None,) * (len(keys) + 1), keys, "crm_flagged_cells")


def _cell_list(results: dict[str, Any], first_row: int, names: Any) -> Any:
    cells = results["flagged"]
    return pd.DataFrame(cells).assign(row=first_row + cells["row"], column=names[cells["column"]])
