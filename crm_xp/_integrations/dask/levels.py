"""The levels of a Dask frame's columns, from all of its partitions."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import narwhals.stable.v2 as nw
from dask.dataframe.dispatch import concat
from dask.task_spec import TaskRef

from crm_xp._core.errors import InputError
from crm_xp._data.inputs.frames import as_frame
from crm_xp._data.inputs.schema import Column

from .graph import Graph

# The driver gets each column's distinct values, so an identifier's must be cut short.
_MOST_LEVELS = 10_000


@dataclass(frozen=True)
class Labels:
    distinct: Any  # a series
    n_present: int

    @classmethod
    def of(cls, values: Any, n_present: int) -> "Labels":
        distinct = values.dropna().drop_duplicates().head(_MOST_LEVELS + 1)
        return cls(distinct.reset_index(drop=True), n_present)


Found = dict[Hashable, Labels]


def collect_labels(
    graph: Graph, X: Any, pieces: list[TaskRef], as_labels: Sequence[Hashable]
) -> TaskRef | Found:
    """The distinct values of each column that holds no numbers, or is taken ``as_labels``."""
    dtypes = as_frame(X._meta, "X").schema.items()
    numbers = {name for name, dtype in dtypes if dtype.is_numeric() or dtype == nw.Boolean}
    names = [name for name in X.columns if name not in numbers or name in as_labels]
    return graph.combine(_merge, graph.map(_find, zip(pieces, repeat(names)))) if names else {}


def describe_columns(
    X: Any, given: Sequence[Column], found: Found, describe: Callable[[Any, Column, int], Column]
) -> Iterator[Column]:
    for declared in given:
        name = declared.name
        labels = found.get(name) or Labels(X._meta[name], 0)
        column = describe(as_frame(labels.distinct, "X"), declared, labels.n_present)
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
