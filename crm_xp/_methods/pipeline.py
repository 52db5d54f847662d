"""The shape of every regression: inputs, backend, standardise, estimate, result."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.progress import Announce, stages
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.groups import split_off_groups, with_groups
from crm_xp._data.inputs.options import Seed, check_choice, check_flag, is_lenient, make_generator
from crm_xp._data.inputs.response import Response, read_response, split_off_response
from crm_xp._data.inputs.table import Table, computing, read_table
from crm_xp._data.inputs.tidiness import warn_of_response_among
from crm_xp._data.standardizing.problem import Problem, StandardizedFit, pose_problem
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._results.build import regression_fit
from crm_xp._results.fits import RegressionFit

Details = TypeVar("Details")
Fit = TypeVar("Fit", bound=RegressionFit, covariant=True)


class Method(Protocol[Details, Fit]):
    """A regression method, with its options checked."""

    name: str
    scaling: ScalingOptions

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Details]:
        """The fit, and whatever else the method's own kind of result holds."""

    def report(self, fit: RegressionFit, details: Details, table: Table, response: Response) -> Fit:
        """That result. By now the standardised rows are freed, which makes room for its tables."""


@dataclass(frozen=True)
class Regression(Generic[Fit]):
    """A method, and the options that all methods share."""

    method: Method[Any, Fit]
    missing_y: str
    unseen_levels: str
    backend: str | None
    device: Any
    random_state: Seed
    progress: bool
    missing_values: Any = None
    bounds: Any = None

    @property
    def declared(self) -> Declarations:
        return Declarations(self.missing_values, self.bounds)

    @property
    def drops_missing_y(self) -> bool:
        return bool(check_choice("missing_y", self.missing_y, ("error", "drop")) == "drop")

    @property
    def lenient(self) -> bool:
        return is_lenient(self.unseen_levels)

    def run(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Fit:
        return self.fit(*self.read(X, y, sample_weight, groups))

    def read(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None
    ) -> tuple[Table, Response]:
        X, groups = split_off_groups(X, groups)
        declared, y_codes = self.declared.split_off(y)
        X, y = split_off_response(X, y)
        table = read_table(
            X, intercept=self.method.scaling.fit_intercept, lenient=self.lenient, declared=declared
        )
        response = read_response(y, sample_weight, table, self.drops_missing_y, y_codes)
        response = with_groups(response, groups, table)
        if table.frame is not None:
            warn_of_response_among(table.values, table.schema, response.values)
        return table, response

    def fit(self, table: Table, response: Response, near: tuple[float, Array] | None = None) -> Fit:
        """``near`` is the intercept and slopes of much the same data, to start the search from."""
        method, rng = self.method, make_generator(self.random_state)
        with (
            computing(table, self.backend, self.device) as place,
            stages(method.name, check_flag("progress", self.progress)) as announce,
        ):
            announce("standardising")
            problem = pose_problem(place, response, table, method.scaling)
            if near is not None:
                problem = replace(problem, near=problem.to_standard(*near))
            estimate, details = method.estimate(problem, table, rng, announce)
            announce("results")
            fit = regression_fit(method.name, table, response, problem, estimate)
            del problem, estimate, place
            with backend_of(table.values).current():
                return method.report(fit, details, table, response)
