"""One partition: its place in the table, and how a worker reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from crm_xp._core.backends import Array, backend_of, single_thread
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.groups import with_codes
from crm_xp._data.inputs.response import Response, read_response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, as_vector, read_new_rows

UNSTABLE = (
    "X or y gave other rows when it was read again. A fit reads them several times, so seed any "
    "randomness behind them, and persist() or save the result of a shuffle or a join."
)


@dataclass(frozen=True)
class Stretch:
    """The part of a vector that goes with a partition of X."""

    pieces: Sequence[TaskRef] = ()  # its own partitions that overlap that one
    parts: Sequence[slice] = ()  # the part of each that does


@dataclass(frozen=True)
class Partition:
    rows: range  # in the whole table
    X: TaskRef
    y: Stretch
    weights: Stretch
    groups: Stretch  # their codes

    def call(
        self, function: Callable[..., Any], schema: TaskRef, drop_missing: bool
    ) -> tuple[Any, ...]:
        """The arguments of `apply_to_partition`, up to the function's own.

        Stored graphs fix their order, so the groups come by way of another function.
        """
        y, weights, groups = self.y, self.weights, self.groups
        vectors = List(*y.pieces), y.parts, List(*weights.pieces), weights.parts
        inputs = schema, drop_missing, self.rows, self.X, *vectors
        if not groups.pieces:
            return function, *inputs
        return _apply_in_groups, *inputs, List(*groups.pieces), groups.parts, function


def apply_to_partition(
    function: Callable[..., Any],
    schema: Schema,
    drop_missing: bool,
    rows: range,
    X: Any,
    y: Sequence[Any],
    y_parts: Sequence[slice],
    weights: Sequence[Any],
    weight_parts: Sequence[slice],
    *arguments: Any,
) -> Any:
    """``function(table, response, *arguments)``, in the task that reads them, to keep no copy."""
    if len(X) != len(rows):
        raise InputError(UNSTABLE)
    try:
        table, _ = read_new_rows(X, schema, "its other partitions", rows.start)
        vectors = _join(y, y_parts, "y"), _join(weights, weight_parts, "sample_weight")
        response = read_response(*vectors, table, drop_missing)
    except InputError as error:
        raise type(error)(f"In the partition of rows {rows[0]} to {rows[-1]}: {error}") from None
    with single_thread():
        return function(table, response, *arguments)


def _apply_in_groups(
    table: Table,
    response: Response,
    pieces: Sequence[np.ndarray],
    parts: Sequence[slice],
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    codes = np.concatenate([piece[part] for piece, part in zip(pieces, parts, strict=True)])
    return function(table, with_codes(response, codes, table), *arguments)


def _join(pieces: Sequence[Any], parts: Sequence[slice], name: str) -> Array:
    vectors = [as_vector(piece, name)[part] for piece, part in zip(pieces, parts, strict=True)]
    if not vectors:
        return None
    with backend_of(vectors[0]).current():
        return backend_of(vectors[0]).xp.concat(vectors)
