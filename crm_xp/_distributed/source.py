"""Dask arrays and data frames in, as a list of partitions with their responses."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import isnan
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
from dask.delayed import Delayed, delayed

from .._errors import InputError, InputTypeError
from .._inputs.schema import Schema
from .._inputs.table import as_vector, check_shape
from .labels import collect_labels, describe_columns
from .partition import Partition
from .tasks import shared


@dataclass(frozen=True)
class Source:
    X: Any  # the Dask collection
    schema: Schema
    lengths: list[int]  # of all of its partitions
    partitions: list[Partition]  # those that have rows

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)


def open_source(X: Any, y: Any, intercept: bool) -> Source:
    """Learn the lengths of the partitions and the columns' levels, in at most one pass."""
    X, y = check_predictors(X), _check_response(y)
    xs, ys = _pieces_together(X, y)
    labels = collect_labels(X, xs) if isinstance(X, dd.DataFrame) else None
    lengths, y_lengths, labels = dask.compute(_lengths(X, xs), _lengths(y, ys), labels)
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
    node, y_starts = shared(schema), np.array([0, *accumulate(y_lengths)])
    partitions = [
        Partition(number, rows, xs[number], _overlaps(rows, ys, y_starts), node)
        for number, rows in enumerate(range(*ends) for ends in pairwise([0, *accumulate(lengths)]))
        if rows
    ]
    return Source(X, schema, lengths, partitions)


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


def _pieces_together(X: Any, y: Any) -> tuple[list[Delayed], list[Delayed]]:
    """The partitions of both. Columns of one frame are optimised together, and so read once."""
    if isinstance(X, da.Array) or isinstance(y, da.Array) or X.npartitions != y.npartitions:
        return _pieces(X), _pieces(y)
    options = {"meta": X._meta, "align_dataframes": False, "enforce_metadata": False}
    pairs = _pieces(dd.map_partitions(_pair, X, y, transform_divisions=False, **options))
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _pair(X: Any, y: Any) -> tuple[Any, Any]:
    return X, y


def _pieces(data: Any) -> list[Delayed]:
    # Dask's full optimisation merges Parquet files, and the results must be cut as X is.
    data = data if isinstance(data, da.Array) else data.simplify()
    pieces = data.to_delayed(optimize_graph=False)
    return list(pieces.flat) if isinstance(data, da.Array) else pieces


def _lengths(data: Any, pieces: list[Delayed]) -> list[Any]:
    if isinstance(data, da.Array) and not isnan(data.shape[0]):
        return list(data.chunks[0])
    return [delayed(len)(piece) for piece in pieces]


def _overlaps(
    rows: range, pieces: list[Delayed], starts: np.ndarray
) -> list[tuple[Delayed, slice]]:
    """The ``pieces`` that hold some of ``rows``, and where in each those are."""
    first, last = np.searchsorted(starts, [rows[0], rows[-1]], side="right") - 1
    return [
        (pieces[j], slice(max(rows.start - int(starts[j]), 0), rows.stop - int(starts[j])))
        for j in range(first, last + 1)
        if starts[j] < starts[j + 1]
    ]
