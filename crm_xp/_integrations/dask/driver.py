"""What the driver holds, for either method: a sample, posed under the census of all rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from crm_xp._core.backends import HOST, current_budget
from crm_xp._core.progress import Announce, stages
from crm_xp._data.formulas.reading import design_table
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.options import check_count, check_flag, make_generator
from crm_xp._data.inputs.table import Workplace
from crm_xp._data.reading import Inputs, Roles
from crm_xp._data.standardizing.census import RowCensus, check_groups, check_size
from crm_xp._data.standardizing.problem import Problem, Standardized, standardize
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.conditional.study import OnColumns, OnDerived, Study, keeping_both_values
from crm_xp._methods.crm.donors import DonorPool
from crm_xp._methods.crm.options import Settings
from crm_xp._methods.pipeline import Execution, Regression
from crm_xp._results.fits import RegressionFit

from .graph import Graph
from .lazy import row_collections
from .outcome import Totals
from .passes import Passes
from .result import DistributedFit
from .sample import Sample, draw_sample
from .source import Source, open_source
from .worker import PartitionRows, Plan


@dataclass(frozen=True)
class Driver:
    method: Any  # without an intercept, if the formula has none
    study: Study
    pool: DonorPool
    passes: Passes
    rng: np.random.Generator
    announce: Announce

    @property
    def has_more_rows(self) -> bool:
        return bool(self.passes.source.n_rows > self.study.inputs.table.values.shape[0])

    def result(
        self, model: RegressionFit, found: Totals, graph: Graph, results: list[TaskRef]
    ) -> DistributedFit:
        """From the sample's fit and the partitions' outcome."""
        shared = {field.name: getattr(model, field.name) for field in fields(RegressionFit)}
        source = self.passes.source
        lazy = row_collections(source, graph, results, model.coef.dtype, self.passes.plan)
        return replace(
            DistributedFit(**shared | lazy, model=model, _totals=found),
            r_squared=found.variation.r_squared(centered=self.study.raw.user.fit_intercept),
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
    execution, donors = run.execution, settings.max_donors if settings else 0
    rng, size = make_generator(execution.random_state), check_count("sample_size", size)
    with (
        stages(run.method.name, check_flag("progress", execution.progress)) as announce,
        HOST.computing(),
    ):
        announce("sampling")
        intercept = run.method.scaling.fit_intercept
        source = open_source(X, y, roles, run.reading, intercept=intercept, sample_size=size)
        sample, pool = draw_sample(source, size, donors, rng)
        source, inputs = _inputs(source, sample, raw=settings is None)
        announce("standardising")
        method = run.method_for(inputs.table)
        study, passes = _study(source, inputs, method.scaling, execution, settings)
        if inputs.responses[0].weights is not None:
            pool = DonorPool.draw(study.raw.sample.design.shape[0], rng, donors)
        yield Driver(method, study, pool, passes, rng, announce)


def _inputs(source: Source, sample: Sample, raw: bool) -> tuple[Source, Inputs]:
    """Unless ``raw``, the sample and the partitions are read as a formula's terms."""
    table = sample.table(source.schema)
    responses = [replace(sample.response, name=source.y_name, labels=source.labels)]
    if raw or source.terms is None:
        return source, Inputs(table, responses, source.terms)
    table = design_table(Terms.learn(source.terms, table), table)
    return replace(source, schema=table.schema, terms=None), Inputs(table, responses)


def _study(
    source: Source,
    inputs: Inputs,
    options: ScalingOptions,
    execution: Execution,
    settings: Settings | None,
) -> tuple[Study, Passes]:
    """The sample, standardised, with the census of all rows."""

    def count(data: Standardized) -> tuple[RowCensus, Passes]:
        backend, device, budget = execution.backend, execution.device, current_budget()
        passes = Passes(source, Plan(data.user, settings, backend, device, budget, data.per_weight))
        return passes.total(PartitionRows.census), passes

    table, place = inputs.table, Workplace(inputs.table.values, HOST)
    if inputs.terms is None:
        check_size(source.n_rows, table.values.shape[1] + options.fit_intercept)
        data = standardize(place, inputs.responses[0], table.schema, options)
        census, passes = count(data)
        problem = Problem.of(data, census, table, options.family)
        problem = problem if settings else keeping_both_values(problem, options)
        return OnColumns(inputs, problem, options.family), passes
    study = OnDerived.of(place, inputs, options)
    census, passes = count(study.raw)
    check_groups(census)
    return replace(study, census=census), passes
