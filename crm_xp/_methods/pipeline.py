"""The shape of every regression: inputs, backend, standardise, estimate, result."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import InputError
from crm_xp._core.progress import Announce, stages
from crm_xp._data.formulas.reading import FormulaTable, is_formula
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.groups import split_off_groups, with_groups
from crm_xp._data.inputs.options import Seed, check_choice, check_flag, is_lenient, make_generator
from crm_xp._data.inputs.response import Response, read_response, split_off_response
from crm_xp._data.inputs.responses import as_columns, names_responses, split_off_responses
from crm_xp._data.inputs.schema import Codes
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
class Inputs:
    table: Table  # the raw predictors
    responses: list[Response]
    formula: FormulaTable | None

    @property
    def several(self) -> bool:
        return len(self.responses) > 1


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
    formula: str | None = None  # an estimator's. A function takes it in place of y.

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
        """The design, and the one response."""
        given = self.read_all(X, y, sample_weight, groups)
        if given.several:
            raise InputError(
                f"y has {len(given.responses)} columns, and the {self.method.name} regression "
                "takes one. Pass one column at a time, or use conditional_regression or "
                "penalized_regression, which take several."
            )
        return given.table if given.formula is None else given.formula.as_design(), given.responses[
            0
        ]

    def read_all(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Inputs:
        others, labels = split_off_groups(X, groups)
        text, formula = self.formula or (y if is_formula(X, y) else None), None
        if text is not None and not isinstance(text, str):
            raise InputError(f"formula must be a text such as 'y ~ a + b', or None; got {text!r}.")
        if text is None:
            table, ys, codes = self._read_columns(others, y)
        else:
            intercept = self.method.scaling.fit_intercept
            formula = FormulaTable.read(X, text, self.declared, intercept, self.lenient, groups)
            table, ys = (
                formula.raw,
                formula.responses or as_columns(y) or [None if y is text else y],
            )
            codes = [()] * len(ys)
        responses = []
        for j, (own, own_codes) in enumerate(zip(ys, codes, strict=True)):
            response = read_response(own, sample_weight, table, self.drops_missing_y, own_codes)
            if table.frame is not None:
                warn_of_response_among(table.values, table.schema, response.values)
            if len(ys) > 1 and frames.as_frame(own, "y") is None:
                response = replace(response, name=f"y{j}")
            responses.append(with_groups(response, labels, table))
        return Inputs(table, responses, formula)

    def _read_columns(self, X: Any, y: Any) -> tuple[Table, list[Any], list[Codes]]:
        """The predictors, each response, and its declared codes."""
        declared, codes = self.declared, []
        for name in y if names_responses(y) else [y]:
            declared, own = declared.split_off(name)
            codes.append(own)
        if names_responses(y):
            X, ys = split_off_responses(X, y)
        else:
            X, y = split_off_response(X, y)
            ys = as_columns(y) or [y]
            codes *= len(ys)
        intercept = self.method.scaling.fit_intercept
        return (
            read_table(X, intercept=intercept, lenient=self.lenient, declared=declared),
            ys,
            codes,
        )

    def fit(self, table: Table, response: Response, near: tuple[float, Array] | None = None) -> Fit:
        """``near`` is the intercept and slopes of much the same data, to start the search from."""
        method, rng = self.method, make_generator(self.random_state)
        if method.scaling.fit_intercept and not table.schema.intercept:
            method = copy(method)
            method.scaling = replace(method.scaling, fit_intercept=False)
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
