"""The shape of every regression: inputs, backend, standardise, estimate, result."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import InputError
from crm_xp._core.progress import Announce, stages
from crm_xp._data.inputs.options import Seed, check_flag, make_generator
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table, Workplace, computing
from crm_xp._data.inputs.tidiness import warn_of_many_levels
from crm_xp._data.reading import Inputs, Reading, Roles, read_inputs
from crm_xp._data.standardizing.problem import Problem, StandardizedFit, pose_problem
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._results.build import regression_fit
from crm_xp._results.fits import RegressionFit

Details = TypeVar("Details")
Fit = TypeVar("Fit", bound=RegressionFit, covariant=True)
#: The intercept and the slopes of much the same data, for a search to start from.
Near = tuple[float, Array] | None


class Method(Protocol[Details, Fit]):
    """A regression method that works on the columns as they are, with its options checked."""

    name: str
    scaling: ScalingOptions

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Details]:
        """The fit, and whatever else the method's own kind of result holds."""

    def report(self, fit: RegressionFit, details: Details, table: Table, response: Response) -> Fit:
        """That result. By now the standardised rows are freed, which makes room for its tables."""


@dataclass(frozen=True, kw_only=True)
class Execution:
    """The options that say where and how a fit runs."""

    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    @contextmanager
    def started(self, name: str, table: Table) -> Iterator[tuple[Workplace, Announce]]:
        with (
            computing(table, self.backend, self.device) as place,
            stages(name, check_flag("progress", self.progress)) as announce,
        ):
            announce("standardising")
            yield place, announce


@dataclass(frozen=True)
class Regression:
    """A method, and the options that all methods share."""

    method: Any
    reading: Reading
    execution: Execution

    def run(self, X: Any, y: Any, roles: Roles) -> Any:
        return self.fit(self.read(X, y, roles))

    def read(self, X: Any, y: Any, roles: Roles) -> Inputs:
        intercept = self.method.scaling.fit_intercept
        inputs = read_inputs(X, y, roles, self.reading, intercept=intercept, raw=False)
        if len(inputs.responses) > 1:
            raise InputError(
                f"y has {len(inputs.responses)} columns, and the {self.method.name} regression "
                "takes one. Pass one column at a time, or use conditional_regression or "
                "penalized_regression, which take several."
            )
        warn_of_many_levels(inputs.table.schema)
        return inputs

    def method_for(self, table: Table) -> Any:
        """Without an intercept, if the table's formula has none, or if effects stand for it."""
        method = copy(self.method)
        intercept = method.scaling.fit_intercept and table.schema.intercept
        intercept = intercept and not (table.schema.factors and table.schema.factors.absorbed)
        method.scaling = replace(method.scaling, fit_intercept=intercept)
        return method

    def fit(self, inputs: Inputs, near: Near = None) -> Any:
        table, (response,) = inputs.table, inputs.responses
        method: Method[Any, RegressionFit] = self.method_for(table)
        rng = make_generator(self.execution.random_state)
        with self.execution.started(method.name, table) as (place, announce):
            problem = pose_problem(place, response, table, method.scaling).starting_at(near)
            estimate, details = method.estimate(problem, table, rng, announce)
            announce("results")
            fit = regression_fit(method.name, table, response, problem, estimate)
            del problem, estimate
            with backend_of(table.values).current():
                return method.report(fit, details, table, response)
