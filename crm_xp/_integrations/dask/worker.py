"""What a worker does with a partition: rebuild its rows, and repeat the driver's steps on them.

Between passes a partition leaves only its patch, the few cells that were replaced. So the data
need not fit in memory, and Dask can redo the work of a worker that is lost.
"""

import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from crm_xp._core.backends import (
    Array,
    backend_of,
    map_arrays,
    memory_budget,
    move,
    move_like,
    narrows,
    to_numpy,
)
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table, Workplace, computing
from crm_xp._data.standardizing.census import RowCensus, take_census
from crm_xp._data.standardizing.gaps import GapFiller
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import Scaling
from crm_xp._methods.crm.donors import DonorPool
from crm_xp._methods.crm.operations import LocalRows
from crm_xp._methods.crm.options import Settings

from .partition import UNSTABLE


@dataclass(frozen=True)
class Plan:
    """What stays the same through a fit."""

    scaling: Scaling
    settings: Settings | None  # CRM's, whose repairs are kept between passes
    backend: str | None
    device: Any
    budget: float | None
    per_weight: float = 1.0


@dataclass(frozen=True)
class Step:
    """A function of a partition's rows, and its other arguments."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Patch:
    """The cells of a partition that hold imputations, on the host."""

    cells: np.ndarray  # positions in the flattened predictors
    values: np.ndarray  # standardised
    flagged: np.ndarray
    checksum: int  # of the rows that it belongs to

    @classmethod
    def of(cls, rows: StandardizedRows, checksum: int) -> "Patch":
        xp, p = backend_of(rows.design).xp, rows.flagged.shape[1]
        replaced = rows.flagged if rows.gaps is None else rows.flagged | rows.gaps
        (cells,) = xp.nonzero(xp.reshape(replaced, (-1,)))
        values, flagged = (
            rows.design[cells // p, cells % p + 1],
            rows.flagged[cells // p, cells % p],
        )
        return cls(to_numpy(cells), to_numpy(values), to_numpy(flagged), checksum)

    def apply(self, rows: StandardizedRows) -> None:
        backend, p, patch = (
            backend_of(rows.design),
            rows.flagged.shape[1],
            move_like(self, rows.design),
        )
        row, column = patch.cells // p, patch.cells % p
        rows.design = backend.put_cells(rows.design, row, column + 1, patch.values)
        rows.flagged = backend.put_cells(rows.flagged, row, column, patch.flagged)

    def __sizeof__(self) -> int:
        """Dask spills and places results by their size."""
        return self.cells.nbytes + self.values.nbytes + self.flagged.nbytes


class PartitionRows(LocalRows):
    def __init__(self, table: Table, response: Response, place: Workplace, plan: Plan) -> None:
        X, y = place.values, response.values
        y = y if narrows(y, backend_of(X)) else move(y, backend_of(X))
        user = replace(plan.scaling, x=move_like(plan.scaling.x, X), y=move_like(plan.scaling.y, y))
        mass = (
            None if response.weights is None else move_like(response.weights, X) * plan.per_weight
        )
        rows = place.receive(StandardizedRows.of(X, y, user, mass, response))
        rows.positions = place.backend.arange(X.shape[0])
        # The driver gives the donors, and only CRM's steps read the settings.
        super().__init__(rows, user.at(place), cast(Settings, plan.settings), DonorPool(None, 0))
        self.table, self.response, self.user = table, response, user

    def census(self) -> RowCensus:
        return take_census(self.rows, self.scaling)

    def fill_gaps(self, filler: GapFiller) -> None:
        filler.fill_gaps(self.rows)


def take_steps(
    table: Table, response: Response, plan: Plan, patch: Patch | None, steps: Sequence[Step]
) -> tuple[Patch, Any]:
    """The new patch, and the result of the last step."""
    checksum = _checksum(table.values, response.values)
    if patch and patch.checksum != checksum:
        raise InputError(UNSTABLE)
    table = _in_float_type(table, plan.scaling.x.scale.dtype.name)
    budget = nullcontext() if plan.budget is None else memory_budget(plan.budget)
    with budget, computing(table, plan.backend, plan.device) as place:
        partition = PartitionRows(table, response, place, plan)
        if patch and plan.settings:
            patch.apply(partition.rows)
        for step in steps:
            result = step.function(partition, *place.receive(step.arguments))
        if plan.settings:
            return Patch.of(partition.rows, checksum), result
        return Patch(np.empty(0), np.empty(0), np.empty(0), checksum), result


def sum_rows(*arguments: Any) -> tuple[Patch, Any]:
    """`take_steps`, for a small result that goes to the driver."""
    patch, sums = take_steps(*arguments)
    return patch, map_arrays(to_numpy, sums)


def _in_float_type(table: Table, name: str) -> Table:
    """A frame's partitions can differ, as when a column is all null in one."""
    backend = backend_of(table.values)
    with backend.current():
        values = backend.xp.astype(table.values, getattr(backend.xp, name), copy=False)
    return replace(table, values=values)


def _checksum(X: Array, y: Array) -> int:
    """Of some hundreds of rows: enough to notice a shuffle, or fresh random numbers."""
    stride = max(1, y.shape[0] // 256)
    return zlib.crc32(to_numpy(X[::stride, :]).tobytes() + to_numpy(y[::stride]).tobytes())
