"""Dask arrays and data frames in, as a list of partitions with their responses."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import isnan
from operator import getitem
from typing import Any

import dask.array as da
import dask.dataframe as dd
from dask.task_spec import TaskRef

from .._errors import InputError, InputTypeError
from .._inputs.schema import Schema
from .._inputs.table import as_vector, check_shape
from .graph import Graph
from .labels import collect_labels, describe_columns
from .partition import Partition, read_and_apply


@dataclass(frozen=True)
class Source:
    X: Any  # the Dask collection
    graph: Graph  # the tasks that make X and y
    schema: Schema
    lengths: list[int]  # of all of its partitions
    partitions: list[Partition]  # those that have rows

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)

    def apply(
        self, graph: Graph, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]
    ) -> list[TaskRef]:
        """Add the task ``function(table, y, *its_arguments)`` for each partition."""
        schema, pairs = graph.share(self.schema), zip(self.partitions, arguments, strict=False)
        calls = ((function, schema, *partition.inputs, *more) for partition, more in pairs)
        return graph.map(read_and_apply, calls, function.__name__)


def open_source(X: Any, y: Any, intercept: bool) -> Source:
    """Learn the lengths of the partitions and the columns' levels, in at most one pass."""
    X, y, graph = check_predictors(X), _check_response(y), Graph()
    xs, ys = _include(graph, X, y)
    census = graph.copy()
    labels = collect_labels(census, X, xs) if isinstance(X, dd.DataFrame) else None
    labels, *lengths = census.compute(labels, *_lengths(census, X, xs), *_lengths(census, y, ys))
    lengths, y_lengths = lengths[: len(xs)], lengths[len(xs) :]
    check_shape((sum(lengths), X.shape[1]), "X")
    if sum(lengths) != sum(y_lengths):
        raise InputError(
            f"X has {sum(lengths)} rows but y has {sum(y_lengths)}: "
            "give y the same length, one value for each row."
        )
    if labels is None:
        schema = Schema.unnamed(X.shape[1])
    else:
        schema = Schema.of_columns(describe_columns(X, labels), intercept)
    return Source(X, graph, schema, lengths, _partitions(xs, lengths, ys, y_lengths))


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


def _check_response(y: Any) -> Any:
    if y is None or isinstance(y, str):
        raise InputError(f"y must hold the response itself, such as frame['target']; got {y!r}.")
    if not isinstance(y, da.Array | dd.Series | dd.DataFrame):
        return da.from_array(as_vector(y, "y"))
    if not (y.ndim == 1 or (y.ndim == 2 and y.shape[1] == 1)):
        raise InputError("y must be a vector or one column. Pass one column at a time.")
    return y


def _include(graph: Graph, X: Any, y: Any) -> tuple[list[TaskRef], list[TaskRef]]:
    """The partitions of both. Columns of one frame are simplified together, and so read once."""
    if isinstance(X, da.Array) or isinstance(y, da.Array) or X.npartitions != y.npartitions:
        return graph.include(_simplified(X)), graph.include(_simplified(y))
    options = {"align_dataframes": False, "enforce_metadata": False, "transform_divisions": False}
    pairs = graph.include(_simplified(dd.map_partitions(_pair, X, y, meta=X._meta, **options)))
    xs, ys = (graph.map(getitem, ((pair, side) for pair in pairs)) for side in (0, 1))
    return xs, ys


def _pair(X: Any, y: Any) -> tuple[Any, Any]:
    return X, y


def _simplified(data: Any) -> Any:
    """Dask's full optimisation would also merge Parquet files, but results must be cut as X is."""
    return data if isinstance(data, da.Array) else data.simplify()


def _lengths(graph: Graph, data: Any, pieces: list[TaskRef]) -> Sequence[Any]:
    known = isinstance(data, da.Array) and not isnan(data.shape[0])
    return data.chunks[0] if known else graph.map(len, zip(pieces))


def _partitions(
    xs: list[TaskRef], lengths: list[int], ys: list[TaskRef], y_lengths: list[int]
) -> list[Partition]:
    """Each partition of X that has rows, with the stretch of y that goes with it."""
    starts, partitions = [0, *accumulate(y_lengths)], []
    for X, (first, end) in zip(xs, pairwise([0, *accumulate(lengths)]), strict=True):
        if first == end:
            continue
        spanned = range(bisect_right(starts, first) - 1, bisect_left(starts, end))
        held = [j for j in spanned if y_lengths[j]]
        y_rows = [slice(max(first - starts[j], 0), end - starts[j]) for j in held]
        partitions.append(Partition(range(first, end), X, [ys[j] for j in held], y_rows))
    return partitions
