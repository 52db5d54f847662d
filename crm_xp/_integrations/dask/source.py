"""Dask arrays and data frames in, as partitions with their responses, and the columns' levels."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise, repeat
from math import isnan
from operator import getitem
from typing import Any

import dask.array as da
import dask.dataframe as dd
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from dask.task_spec import TaskRef

from crm_xp._core.backends import to_numpy
from crm_xp._core.errors import InputError, InputTypeError
from crm_xp._data.inputs.encoding import as_numbers, describe_column
from crm_xp._data.inputs.frames import as_frame
from crm_xp._data.inputs.groups import code_labels, list_labels, number_labels, read_groups
from crm_xp._data.inputs.response import check_length, response_name
from crm_xp._data.inputs.schema import Codes, Column, Schema
from crm_xp._data.inputs.table import as_vector, check_shape
from crm_xp._data.reading import Reading, Roles

from .graph import Graph
from .partition import Partition, Stretch, apply_to_partition

# The driver gets each column's distinct values, so an identifier's must be cut short.
_MOST_LEVELS = 10_000


@dataclass(frozen=True)
class Source:
    X: Any  # the Dask collection
    graph: Graph  # the tasks that make X and y
    schema: Schema
    drop_missing: bool  # whether rows with no y are left out
    lengths: list[int]  # of all of its partitions
    partitions: list[Partition]  # those that have rows
    y_name: str

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)

    def apply(
        self, graph: Graph, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]
    ) -> list[TaskRef]:
        """Add the task ``function(table, response, *its_arguments)`` for each partition."""
        schema, pairs = graph.share(self.schema), zip(self.partitions, arguments, strict=False)
        calls = (
            (*partition.call(function, schema, self.drop_missing), *more)
            for partition, more in pairs
        )
        return graph.map(apply_to_partition, calls, function.__name__)


def open_source(X: Any, y: Any, roles: Roles, reading: Reading, intercept: bool) -> Source:
    """Learn the lengths of the partitions and the columns' levels, in at most one pass."""
    X, graph = check_predictors(X), Graph()
    _check_one_response(X, y)
    X, roles = roles.split_off(X)
    weights, groups = roles.sample_weight, _as_collection(roles.groups, X)
    declared, y_codes = reading.declared.split_off(y)
    if isinstance(y, str) and isinstance(X, dd.DataFrame) and y in X.columns:
        X, y = X.drop(columns=y), X[y]
        y = y.map_partitions(_without_codes, y_codes, meta=(y.name, float)) if y_codes else y
    vectors = {"y": y} | ({} if weights is None else {"sample_weight": weights})
    vectors = {name: _check_vector(vector, name) for name, vector in vectors.items()}
    vectors |= {} if groups is None else {"groups": groups}
    framed = isinstance(X, dd.DataFrame)
    schema = Schema.of_names(X.columns.tolist()) if framed else Schema.unnamed(X.shape[1])
    schema, data = declared.added_to(schema), [X, *vectors.values()]
    pieces, census = _include(graph, data), graph.copy()
    labels = collect_labels(census, X, pieces[0]) if framed else None
    asked = [_lengths(census, *pair) for pair in zip(data, pieces, strict=True)]
    codes = (
        None
        if groups is None
        else census.combine(_merge_groups, census.map(_find_groups, zip(pieces[-1])))
    )
    labels, codes, *found = census.compute(labels, codes, *chain(*asked))
    if codes is not None:
        pieces[-1] = graph.map(_code_groups, zip(pieces[-1], repeat(graph.share(codes))))
    lengths = [found[a:b] for a, b in pairwise([0, *accumulate(map(len, pieces))])]
    check_shape((n := sum(lengths[0]), X.shape[1]), "X")
    for name, own in zip(vectors, lengths[1:], strict=True):
        check_length(name, sum(own), n)
    if framed:
        columns = describe_columns(X, schema, labels)
        schema = Schema.of_columns(columns, intercept, reading.lenient, "pandas")
    partitions, name = (
        _partitions(["X", *vectors], pieces, lengths),
        response_name(getattr(y, "_meta", y)),
    )
    return Source(X, graph, schema, reading.drops_missing_y, lengths[0], partitions, name)


def _check_one_response(X: Any, y: Any) -> None:
    if isinstance(y, str) and "~" in y and y not in getattr(X, "columns", ()):
        raise InputError(
            f"Formulas such as {y!r} cannot be used on Dask. Build the terms with assign first, "
            "keep only the columns of the model, and pass the response's name as y."
        )
    shape: Any = getattr(y._meta if isinstance(y, dd.DataFrame | dd.Series) else y, "shape", ())
    named = isinstance(y, list | tuple) and len(y) > 0 and isinstance(y[0], str)
    if named or (len(shape) == 2 and shape[1] > 1):
        raise InputError(
            "On Dask, y must be one column, or its name as text: fit one column at a time. Only "
            "the in-memory conditional_regression and penalized_regression take several responses."
        )


def _as_collection(groups: Any, X: Any) -> Any:
    if groups is None:
        return None
    if isinstance(groups, da.Array | dd.Series | dd.DataFrame):
        return _check_vector(groups, "groups")
    codes = to_numpy(read_groups(groups, list(getattr(X, "columns", ()))))
    return da.from_array(np.where(codes < 0, np.nan, codes))


def _find_groups(piece: Any) -> dict[Hashable, int]:
    return number_labels(list_labels(piece))


def _merge_groups(first: dict[Hashable, int], second: dict[Hashable, int]) -> dict[Hashable, int]:
    return number_labels(first | second)


def _code_groups(piece: Any, codes: dict[Hashable, int]) -> np.ndarray:
    return code_labels(list_labels(piece), codes)


def _without_codes(y: Any, codes: Codes) -> Any:
    return pd.Series(as_numbers(as_frame(y, "y"), codes), y.index, name=y.name)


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


def _check_vector(vector: Any, name: str) -> Any:
    if vector is None or isinstance(vector, str):
        raise InputError(
            f"{name} must hold {'the response itself' if name == 'y' else 'the weights'}, such as "
            "frame['target']"
            + ", or name a column of the frame X" * (name == "y")
            + f"; got {vector!r}."
        )
    if not isinstance(vector, da.Array | dd.Series | dd.DataFrame):
        return da.from_array(as_vector(vector, name))
    if not (vector.ndim == 1 or (vector.ndim == 2 and vector.shape[1] == 1)):
        raise InputError(f"{name} must be a vector or one column. Pass one column at a time.")
    return vector


def _include(graph: Graph, data: list[Any]) -> list[list[TaskRef]]:
    """The partitions of each. Columns of one frame are simplified together, and so read once."""
    if any(isinstance(part, da.Array) or part.npartitions != data[0].npartitions for part in data):
        return [graph.include(_simplified(part)) for part in data]
    options = {"align_dataframes": False, "enforce_metadata": False, "transform_divisions": False}
    joint = graph.include(
        _simplified(dd.map_partitions(_pair, *data, meta=data[0]._meta, **options))
    )
    return [graph.map(getitem, ((parts, side) for parts in joint)) for side in range(len(data))]


def _pair(*parts: Any) -> tuple[Any, ...]:
    return parts


def _simplified(data: Any) -> Any:
    """Dask's full optimisation would also merge Parquet files, but results must be cut as X is."""
    return data if isinstance(data, da.Array) else data.simplify()


def _lengths(graph: Graph, data: Any, pieces: list[TaskRef]) -> Sequence[Any]:
    known = isinstance(data, da.Array) and not isnan(data.shape[0])
    return data.chunks[0] if known else graph.map(len, zip(pieces))


def _partitions(
    names: list[str], pieces: list[list[TaskRef]], lengths: list[list[int]]
) -> list[Partition]:
    """Each partition of X that has rows, with its stretches of y, the weights and the groups."""
    edges = [[0, *accumulate(own)] for own in lengths]

    def stretch(name: str, rows: range) -> Stretch:
        if name not in names:
            return Stretch()
        vector = names.index(name)
        starts = edges[vector]
        spanned = range(bisect_right(starts, rows.start) - 1, bisect_left(starts, rows.stop))
        held = [j for j in spanned if lengths[vector][j]]
        parts = [slice(max(rows.start - starts[j], 0), rows.stop - starts[j]) for j in held]
        return Stretch([pieces[vector][j] for j in held], parts)

    spans = zip(pieces[0], (range(*ends) for ends in pairwise(edges[0])), strict=True)
    vectors = "y", "sample_weight", "groups"
    return [Partition(rows, X, *map(stretch, vectors, repeat(rows))) for X, rows in spans if rows]


@dataclass(frozen=True)
class Labels:
    distinct: Any  # a series
    n_present: int

    @classmethod
    def of(cls, values: Any, n_present: int) -> "Labels":
        distinct = values.dropna().drop_duplicates().head(_MOST_LEVELS + 1)
        return cls(distinct.reset_index(drop=True), n_present)


Found = dict[Hashable, Labels]


def collect_labels(graph: Graph, X: Any, pieces: list[TaskRef]) -> TaskRef | Found:
    """The distinct values of each column whose dtype is not a number's."""
    dtypes = as_frame(X._meta, "X").schema.items()
    names = [name for name, dtype in dtypes if not (dtype.is_numeric() or dtype == nw.Boolean)]
    return graph.combine(_merge, graph.map(_find, zip(pieces, repeat(names)))) if names else {}


def describe_columns(X: Any, given: Schema, found: Found) -> Iterator[Column]:
    for declared in given.columns:
        name = declared.name
        labels = found.get(name) or Labels(X._meta[name], 0)
        column = describe_column(as_frame(labels.distinct, "X"), declared, labels.n_present)
        if len(column.levels or ()) > _MOST_LEVELS:
            raise InputError(
                f"Column {name!r} has over {_MOST_LEVELS} levels, too many for a coefficient "
                "each. Merge its rare levels, or drop it."
            )
        yield column


def _find(frame: Any, names: list[Hashable]) -> Found:
    return {name: Labels.of(frame[name], int(frame[name].count())) for name in names}


def _merge(first: Found, second: Found) -> Found:
    pairs = {name: (first[name], second[name]) for name in first}
    return {
        name: Labels.of(concat([a.distinct, b.distinct]), a.n_present + b.n_present)
        for name, (a, b) in pairs.items()
    }
