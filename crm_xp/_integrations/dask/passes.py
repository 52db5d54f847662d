"""Passes over the partitions: for a sum at once, or for lazy results."""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from itertools import repeat
from operator import getitem
from typing import Any

from dask.task_spec import TaskRef

from crm_xp._core.backends import move_like
from crm_xp._core.linalg.groups import GroupSums

from .graph import Graph
from .source import Source
from .worker import Plan, Step, sum_rows, take_steps


class Passes:
    def __init__(self, source: Source, plan: Plan) -> None:
        self.source, self.plan = source, plan
        self.pending: list[Step] = []  # to be taken once, at the start of the next pass
        self.repeated: list[Step] = []  # after those, in every pass: their results are not kept
        self._kept = Graph()  # the patches' values, or the futures that hold them
        self._patches: Sequence[TaskRef | None] = [None] * len(source.partitions)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """One pass: the sum of ``function(rows, *arguments)`` over the partitions."""
        graph, patches, sums = self._visit(sum_rows, Step(function, arguments))
        self._kept, (total, *self._patches) = graph.persist([graph.combine(_add, sums), *patches])
        self.pending = []
        return move_like(self._kept.copy().compute(total)[0], self.plan.scaling.x.scale)

    def lazily(self, function: Callable[..., Any], *arguments: Any) -> tuple[Graph, list[TaskRef]]:
        """For each partition, the task ``function(rows, *arguments)``."""
        graph, _, results = self._visit(take_steps, Step(function, arguments))
        return graph, results

    def _visit(
        self, work: Callable[..., Any], last: Step
    ) -> tuple[Graph, list[TaskRef], list[TaskRef]]:
        """The tasks of a pass, which give each partition's new patch and its result."""
        graph = self.source.graph | self._kept
        plan, steps = graph.share(self.plan), graph.share([*self.pending, *self.repeated, last])
        visits = self.source.apply(graph, work, ((plan, patch, steps) for patch in self._patches))
        patches, results = (graph.map(getitem, zip(visits, repeat(side))) for side in (0, 1))
        return graph, patches, results


def _add(a: Any, b: Any) -> Any:
    """The sum of two numbers or arrays, or of dataclasses or tuples of them. Lists join."""
    if a is None:
        return None
    if isinstance(a, tuple):
        return tuple(map(_add, a, b))
    if is_dataclass(a) and not isinstance(a, type | GroupSums):
        return type(a)(*map(_add, vars(a).values(), vars(b).values()))
    return a + b
