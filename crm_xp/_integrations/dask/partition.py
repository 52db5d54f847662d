"""One partition: its place in the table, and how a worker reads it."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from crm_xp._core.backends import Array, backend_of, single_thread
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.groups import with_codes
from crm_xp._data.inputs.response import Response, read_response, read_vector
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

    @classmethod
    def of(cls, rows: range, pieces: Sequence[TaskRef], edges: Sequence[int]) -> "Stretch":
        """Piece j of the vector holds the rows from ``edges[j]`` up to ``edges[j + 1]``."""
        spanned = range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))
        held = [j for j in spanned if edges[j] < edges[j + 1]]
        parts = [slice(max(rows.start - edges[j], 0), rows.stop - edges[j]) for j in held]
        return cls([pieces[j] for j in held], parts)

    @property
    def arguments(self) -> tuple[Any, Any]:
        return List(*self.pieces), self.parts


@dataclass(frozen=True)
class Partition:
    rows: range  # in the whole table
    X: TaskRef
    vectors: dict[str, Stretch]  # "y" and the roles that are given; for groups, their codes

    def call(
        self, function: Callable[..., Any], schema: TaskRef, drop_missing: bool
    ) -> tuple[Any, ...]:
        """The arguments of `apply_to_partition`, up to the function's own.

        Stored graphs fix their order, so each further role comes by way of `_apply_with_role`.
        """
        vectors = dict(self.vectors)
        y, weights = vectors.pop("y"), vectors.pop("sample_weight", Stretch())
        chain: list[Any] = [function]
        for role, stretch in vectors.items():
            chain = [_apply_with_role, *stretch.arguments, role, *chain]
        inputs = schema, drop_missing, self.rows, self.X, *y.arguments, *weights.arguments
        return chain[0], *inputs, *chain[1:]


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
        vectors = join(y, y_parts, "y"), join(weights, weight_parts, "sample_weight")
        response = read_response(*vectors, table, drop_missing)
    except InputError as error:
        raise type(error)(f"In the partition of rows {rows[0]} to {rows[-1]}: {error}") from None
    with single_thread():
        return function(table, response, *arguments)


def _apply_with_role(
    table: Table,
    response: Response,
    pieces: Sequence[Any],
    parts: Sequence[slice],
    role: str,
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    if role == "groups":
        codes = np.concatenate([np.asarray(p)[part] for p, part in zip(pieces, parts, strict=True)])
        return function(table, with_codes(response, codes, table), *arguments)
    offset = read_vector(join(pieces, parts, role), role, table)
    return function(table, replace(response, offset=offset), *arguments)


def _apply_in_groups(table: Table, response: Response, pieces: Any, parts: Any, *rest: Any) -> Any:
    """The graphs of format 2 name this."""
    return _apply_with_role(table, response, pieces, parts, "groups", *rest)


def join(pieces: Sequence[Any], parts: Sequence[slice], name: str) -> Array:
    vectors = [as_vector(piece, name)[part] for piece, part in zip(pieces, parts, strict=True)]
    if not vectors:
        return None
    with backend_of(vectors[0]).current():
        return backend_of(vectors[0]).xp.concat(vectors)
