"""What the driver holds, for either method: a sample, posed under the census of all rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from crm_xp._core.backends import HOST, current_budget
from crm_xp._core.progress import Announce, stages
from crm_xp._data.inputs.options import check_count, check_flag, make_generator
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table, Workplace, read_table
from crm_xp._data.reading import Roles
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
from .result import DistributedFit
from .sample import draw_sample
from .source import open_source
from .worker import PartitionRows, Plan

_ROWS_PER_COEFFICIENT = 20  # in the sample: twice what the robust search looks at


@dataclass(frozen=True)
class Driver:
    table: Table
    response: Response
    problem: Problem
    pool: DonorPool
    passes: Passes
    rng: np.random.Generator
    announce: Announce

    @property
    def has_more_rows(self) -> bool:
        return bool(self.passes.source.n_rows > self.table.values.shape[0])

    def result(
        self, model: RegressionFit, found: Totals, graph: Graph, results: list[TaskRef]
    ) -> DistributedFit:
        """From the sample's fit and the partitions' outcome."""
        shared = {field.name: getattr(model, field.name) for field in fields(RegressionFit)}
        source, with_odds = self.passes.source, self.passes.plan.settings is None
        lazy = row_collections(source, graph, results, model.coef.dtype, with_odds)
        return replace(
            DistributedFit(**shared | lazy, model=model, _totals=found),
            r_squared=found.variation.r_squared(centered=self.problem.user.fit_intercept),
            _n_left_out=source.n_rows - found.n_rows,
        )


@contextmanager
def driving(
    run: Regression,
    X: Any,
    y: Any,
    roles: Roles,
    size: int,
    settings: Settings | None = None,
) -> Iterator[Driver]:
    """Draw a sample of ``size`` rows and count the others. ``settings`` are CRM's."""
    options, donors = run.method.scaling, settings.max_donors if settings else 0
    rng, size = make_generator(run.execution.random_state), check_count("sample_size", size)
    with (
        stages(run.method.name, check_flag("progress", run.execution.progress)) as announce,
        HOST.computing(),
    ):
        announce("sampling")
        source = open_source(X, y, roles, run.reading, options.fit_intercept)
        n_coef = len(source.schema.features) + options.fit_intercept
        check_size(source.n_rows, n_coef)
        drawn, pool = draw_sample(source, max(size, _ROWS_PER_COEFFICIENT * n_coef), donors, rng)
        table = read_table(Table(drawn.X, source.schema))
        response = replace(drawn.response, name=source.y_name)
        announce("standardising")
        data = standardize(Workplace(table.values, HOST), response, source.schema, options)
        if response.weights is not None:
            pool = DonorPool.draw(data.sample.design.shape[0], rng, donors)
        plan = Plan(
            data.user,
            settings,
            run.execution.backend,
            run.execution.device,
            current_budget(),
            data.per_weight,
        )
        passes = Passes(source, plan)
        problem = Problem.of(data, passes.total(PartitionRows.census), table)
        yield Driver(table, response, problem, pool, passes, rng, announce)
