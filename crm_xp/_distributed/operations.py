"""The operations of the CRM loop, for rows that are spread over partitions."""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from itertools import repeat
from operator import getitem
from typing import Any

from dask.task_spec import TaskRef

from .._backends import Array, move_like
from .._cellwise.operations import LocalRows, Repair
from .._linalg.sums import Moments, NormalEquations
from .._problem.gaps import GapFiller
from .graph import Graph
from .source import Source
from .visit import PartitionRows, Plan, Step, sum_rows, take_steps


class DistributedRows:
    """Each step is taken at once on the driver's sample, and on the partitions in the next pass.

    A repair treats each row on its own, so the sample stays a true sample of the repaired rows.
    It gives the residual scale and the donors with no pass; only the exact sums need one.
    """

    def __init__(self, sample: LocalRows, source: Source, plan: Plan) -> None:
        self.sample, self.source, self.plan = sample, source, plan
        self._kept = Graph()  # the patches' values, or the futures that hold them
        self._patches: Sequence[TaskRef | None] = [None] * len(source.partitions)
        self._pending: list[Step] = []
        self._weighing: list[Step] = []  # Weights are not kept, so each pass makes them again.

    def fill_gaps(self, filler: GapFiller) -> None:
        filler.fill_gaps(self.sample.rows)
        self._pending.append(Step(PartitionRows.fill_gaps, (filler,)))

    def residuals(self, coef: Array) -> Array:
        return self.sample.residuals(coef)

    @property
    def weights(self) -> Array:
        return self.sample.weights

    def weigh(self, coef: Array, scale: float) -> None:
        self.sample.weigh(coef, scale)
        self._weighing = [Step(LocalRows.weigh, (coef, scale))]

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.total(LocalRows.moments), self.sample.spread(), self.sample.donors()

    def repair(self, repair: Repair) -> None:
        self.sample.repair(repair)
        self._pending += [*self._weighing, Step(LocalRows.repair, (repair,))]

    def normal_equations(self, coef: Array) -> NormalEquations:
        return self.total(LocalRows.normal_equations, coef)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """One pass: the sum of ``function(rows, *arguments)`` over the partitions."""
        graph, patches, sums = self._visit(sum_rows, Step(function, arguments))
        self._kept, (total, *self._patches) = graph.persist([graph.combine(_add, sums), *patches])
        self._pending = []
        return move_like(self._kept.copy().compute(total)[0], self.sample.weights)

    def lazily(self, function: Callable[..., Any], *arguments: Any) -> tuple[Graph, list[TaskRef]]:
        """For each partition, the task ``function(rows, *arguments)``."""
        graph, _, results = self._visit(take_steps, Step(function, arguments))
        return graph, results

    def _visit(
        self, work: Callable[..., Any], last: Step
    ) -> tuple[Graph, list[TaskRef], list[TaskRef]]:
        """The tasks of a pass, which give each partition's new patch and its result."""
        graph = self.source.graph | self._kept
        plan, steps = graph.share(self.plan), graph.share([*self._pending, *self._weighing, last])
        visits = self.source.apply(graph, work, ((plan, patch, steps) for patch in self._patches))
        patches, results = (graph.map(getitem, zip(visits, repeat(side))) for side in (0, 1))
        return graph, patches, results


def _add(a: Any, b: Any) -> Any:
    """The sum of two numbers or arrays, or of two dataclasses or tuples of them."""
    if isinstance(a, tuple):
        return tuple(map(_add, a, b))
    if is_dataclass(a) and not isinstance(a, type):
        return type(a)(*map(_add, vars(a).values(), vars(b).values()))
    return a + b
