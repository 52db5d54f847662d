"""What the driver holds, for either method: a sample, posed under the census of all rows."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from crm_xp._core.backends import HOST, current_budget
from crm_xp._core.progress import Announce
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table, Workplace, read_table
from crm_xp._data.standardizing.census import check_size
from crm_xp._data.standardizing.problem import Problem, standardize
from crm_xp._methods.crm.donors import DonorPool
from crm_xp._methods.crm.options import Settings
from crm_xp._methods.pipeline import Regression
from crm_xp._results.fits import RegressionFit

from .graph import Graph
from .lazy import row_collections
from .outcome import Totals
from .passes import Passes
from .sample import draw_sample
from .source import Source
from .worker import PartitionRows, Plan

_ROWS_PER_COEFFICIENT = 20  # in the sample: twice what the robust search looks at


@dataclass(frozen=True)
class Driver:
    table: Table
    response: Response
    problem: Problem
    pool: DonorPool
    passes: Passes

    @classmethod
    def of(
        cls,
        source: Source,
        size: int,
        run: Regression,
        settings: Settings | None,
        rng: np.random.Generator,
        announce: Announce,
    ) -> "Driver":
        options, donors = run.method.scaling, settings.max_donors if settings else 0
        n_coef = len(source.schema.features) + options.fit_intercept
        check_size(source.n_rows, n_coef)
        drawn, pool = draw_sample(source, max(size, _ROWS_PER_COEFFICIENT * n_coef), donors, rng)
        table, response = read_table(Table(drawn.X, source.schema)), drawn.response
        announce("standardising")
        data = standardize(Workplace(table.values, HOST), response, source.schema, options)
        if response.weights is not None:
            pool = DonorPool.draw(data.sample.design.shape[0], rng, donors)
        plan = Plan(data.user, settings, run.backend, run.device, current_budget(), data.per_weight)
        passes = Passes(source, plan)
        return cls(
            table,
            response,
            Problem.of(data, passes.total(PartitionRows.census), table),
            pool,
            passes,
        )

    @property
    def has_more_rows(self) -> bool:
        return bool(self.passes.source.n_rows > self.table.values.shape[0])

    def result_fields(
        self, model: RegressionFit, found: Totals, graph: Graph, results: list[TaskRef]
    ) -> dict[str, Any]:
        """Those of a `DistributedFit`, from the sample's fit and the partitions' outcome."""
        shared = {field.name: getattr(model, field.name) for field in fields(RegressionFit)}
        source, with_odds = self.passes.source, self.passes.plan.settings is None
        return (
            shared
            | row_collections(source, graph, results, model.coef.dtype, with_odds)
            | {
                "r_squared": found.variation.r_squared(centered=self.problem.user.fit_intercept),
                "model": model,
                "_n_left_out": source.n_rows - found.n_rows,
                "_totals": found,
            }
        )
