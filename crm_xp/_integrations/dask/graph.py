"""Dask task graphs, written out plainly.

With a `dask.delayed` call for each partition, building a pass takes time quadratic in their number.
"""

from collections import UserDict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef

_FAN_IN = 8  # Partial sums that one task adds: a shallow tree, with few in memory at once.


class Graph(UserDict):
    """Tasks by key. Methods add tasks, and return references that later tasks take as arguments."""

    def include(self, collection: Any) -> list[TaskRef]:
        """The partitions of a Dask collection."""
        self.data.update(collection.__dask_graph__())
        return [TaskRef(key) for key in flatten(collection.__dask_keys__())]

    def share(self, value: Any) -> TaskRef:
        """One node for a value that many tasks need, so that it travels once to each worker."""
        key = _fresh("shared")
        self[key] = DataNode(key, value)
        return TaskRef(key)

    def map(
        self, function: Callable[..., Any], calls: Iterable[Sequence[Any]], label: str = ""
    ) -> list[TaskRef]:
        """A task for each tuple of arguments."""
        name = _fresh(label or function.__name__)
        tasks = {(name, i): Task((name, i), function, *call) for i, call in enumerate(calls)}
        self.data.update(tasks)
        return [TaskRef(key) for key in tasks]

    def combine(self, pair: Callable[[Any, Any], Any], parts: Sequence[TaskRef]) -> TaskRef:
        """Reduce in a tree on the workers. Its order is fixed, and so is its rounding."""
        while len(parts) > 1:
            firsts = range(0, len(parts), _FAN_IN)
            parts = self.map(_combine, ((pair, *parts[i : i + _FAN_IN]) for i in firsts))
        return parts[0]

    def gather(self, values: dict[str, Any] | list[Any]) -> TaskRef:
        """One task for a dict or a list, with the values of the references in it."""
        if isinstance(values, dict):
            return self.map(_as_dict, [(tuple(values), *values.values())])[0]
        return self.map(_as_list, [values])[0]

    def compute(self, *values: Any) -> tuple[Any, ...]:
        """The values of the references among ``values``; any other is passed through."""
        (gathered,) = self.map(_gather, [values])
        return Delayed(gathered.key, self.data).compute()

    def persist(self, parts: Sequence[TaskRef]) -> tuple["Graph", list[TaskRef]]:
        """Compute ``parts``, whose values stay on the workers while the new graph lives."""
        kept = self.map(_keep, zip(parts))
        holder = da.Array(self.data, kept[0].key[0], ((1,) * len(kept),), meta=np.empty(0, object))
        return Graph(holder.persist(optimize_graph=False).dask), kept

    def __dask_tokenize__(self) -> str:
        """The last key is unique, so there is no need to hash the data in the graph."""
        return str(next(reversed(self.data)))


def _fresh(label: str) -> str:
    return f"crm_{label.strip('_')}-{uuid4().hex}"


def _combine(pair: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(pair, parts)


def _gather(*values: Any) -> tuple[Any, ...]:
    return values


def _as_list(*values: Any) -> list[Any]:
    return list(values)


def _as_dict(names: tuple[str, ...], *values: Any) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


def _keep(value: Any) -> Any:
    return value
