"""One partition: its place in the table, and how a worker reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import List, TaskRef

from .._backends import Array, backend_of, single_thread
from .._errors import InputError
from .._inputs.schema import Schema
from .._inputs.table import Table, as_vector, read_new_rows, read_response

UNSTABLE = (
    "X or y gave other rows when it was read again. A fit reads them several times, so seed any "
    "randomness behind them, and persist() or save the result of a shuffle or a join."
)


@dataclass(frozen=True)
class Partition:
    rows: range  # in the whole table
    X: TaskRef
    y: Sequence[TaskRef]  # the partitions of y that overlap it
    y_rows: Sequence[slice]  # the part of each that does

    @property
    def inputs(self) -> tuple[Any, ...]:
        """What `read_and_apply` needs to read it."""
        return self.rows, self.X, List(*self.y), self.y_rows


def read_and_apply(
    function: Callable[..., Any],
    schema: Schema,
    rows: range,
    X: Any,
    y: Sequence[Any],
    y_rows: Sequence[slice],
    *arguments: Any,
) -> Any:
    """``function(table, y, *arguments)``, in the task that reads them, so that no copy is kept."""
    if len(X) != len(rows):
        raise InputError(UNSTABLE)
    try:
        table, _ = read_new_rows(X, schema, "its other partitions", rows.start)
        response = _join(y, y_rows, table)
    except InputError as error:
        raise type(error)(f"In the partition of rows {rows[0]} to {rows[-1]}: {error}") from None
    with single_thread():
        return function(table, response, *arguments)


def _join(pieces: Sequence[Any], parts: Sequence[slice], table: Table) -> Array:
    vectors = [as_vector(piece, "y")[part] for piece, part in zip(pieces, parts, strict=True)]
    return read_response(backend_of(vectors[0]).xp.concat(vectors), table)
