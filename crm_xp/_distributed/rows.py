"""The operations of the CRM loop, for rows that are spread over partitions."""

from collections.abc import Callable
from typing import Any

import dask
from dask.delayed import Delayed

from .._backends import Array, move_like
from .._cellwise.rows import LocalRows, Repair
from .._cellwise.spadimo import Moments
from .._problem.donors import fill_gaps, first_donors
from .partition import Partition
from .tasks import add, combine, shared
from .worker import PartitionRows, Plan, Step, sum_rows, take_steps


class DistributedRows:
    """Each step is taken at once on the driver's sample, and on the partitions in the next pass.

    A repair treats each row on its own, so the sample stays a true sample of the repaired rows.
    It gives the residual scale and the donors with no pass; only the exact sums need one.
    """

    def __init__(self, sample: LocalRows, partitions: list[Partition], plan: Plan) -> None:
        self.sample, self.partitions, self._plan = sample, partitions, shared(plan)
        self._patches: list[Delayed | None] = [None] * len(partitions)
        self._pending: list[Step] = []
        self._weighing: list[Step] = []  # Weights are not kept, so each pass makes them again.

    def fill_gaps(self) -> None:
        sample = self.sample
        donors = first_donors(sample.block, sample.pool)
        sample.block = fill_gaps(sample.block, sample.scaling, *donors)
        self._pending.append(Step(PartitionRows.fill_gaps, donors))

    def residual_sample(self, coef: Array) -> Array:
        return self.sample.residual_sample(coef)

    def weigh(self, coef: Array, scale: float) -> None:
        self.sample.weigh(coef, scale)
        self._weighing = [Step(LocalRows.weigh, (coef, scale))]

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.total(LocalRows.moments), self.sample.spread(), self.sample.donors()

    def repair(self, repair: Repair) -> None:
        self.sample.repair(repair)
        self._pending += [*self._weighing, Step(LocalRows.repair, (repair,))]

    def normal_equations(self, coef: Array) -> Array:
        return self.total(LocalRows.normal_equations, coef)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """One pass: the sum of ``function(rows, *arguments)`` over the partitions."""
        visits = dask.persist(*self._tasks(sum_rows, Step(function, arguments)))
        self._patches, self._pending = [visit[0] for visit in visits], []
        total = combine(add, [visit[1] for visit in visits]).compute()
        return move_like(total, self.sample.weights)

    def lazily(self, function: Callable[..., Any], *arguments: Any) -> list[Delayed]:
        """For each partition, the task ``function(rows, *arguments)``."""
        return [visit[1] for visit in self._tasks(take_steps, Step(function, arguments))]

    def _tasks(self, work: Callable[..., Any], last: Step) -> list[Delayed]:
        steps = shared([*self._pending, *self._weighing, last])
        pairs = zip(self.partitions, self._patches, strict=True)
        return [partition.apply(work, self._plan, patch, steps) for partition, patch in pairs]
