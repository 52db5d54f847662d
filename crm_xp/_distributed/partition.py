"""One partition: its place in the table, and how a worker reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed, delayed

from .._backends import Array, backend_of, single_thread
from .._errors import InputError
from .._inputs.schema import Schema
from .._inputs.table import Table, as_vector, read_new_rows, read_vector

UNSTABLE = (
    "X or y gave other rows when it was read again. A fit reads them several times, so seed any "
    "randomness behind them, and persist() or save the result of a shuffle or a join."
)


@dataclass(frozen=True)
class Partition:
    number: int
    rows: range  # in the whole table
    X: Delayed
    #: The partitions of y that overlap it, and the part of each that does.
    y: Sequence[tuple[Delayed, slice]]
    schema: Delayed

    def apply(self, work: Callable[..., Any], *arguments: Any) -> Delayed:
        """The task ``work(table, y, *arguments)``. It reads too, so that no copy is kept."""
        place = self.number, self.rows.start, len(self.rows)
        return delayed(_read_and_work)(work, place, self.X, list(self.y), self.schema, *arguments)


def _read_and_work(
    work: Callable[..., Any],
    place: tuple[int, int, int],
    X: Any,
    y: Sequence[tuple[Any, slice]],
    schema: Schema,
    *arguments: Any,
) -> Any:
    number, first_row, n_rows = place
    if len(X) != n_rows:
        raise InputError(UNSTABLE)
    try:
        table, _ = read_new_rows(X, schema, "its other partitions", first_row)
        response = _join(y, table)
    except InputError as error:
        raise type(error)(f"Partition {number}: {error}") from None
    with single_thread():
        return work(table, response, *arguments)


def _join(pieces: Sequence[tuple[Any, slice]], table: Table) -> Array:
    vectors = [as_vector(piece, "y")[rows] for piece, rows in pieces]
    return read_vector(backend_of(vectors[0]).xp.concat(vectors), "y", table)
