"""The shape of every regression: inputs, backend, standardise, estimate, result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ._backends import Array, backend_of
from ._inputs.options import Seed, check_flag, make_generator
from ._inputs.table import Table, computing, read_response, read_table
from ._problem.problem import Problem, StandardizedFit, pose_problem
from ._problem.scaling import ScalingOptions
from ._progress import Announce, stages
from ._results.build import regression_fields
from ._results.fits import RegressionFit

Fields = dict[str, Any]


class Method(Protocol):
    """A regression method, with its options checked."""

    name: str
    scaling: ScalingOptions

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Fields]:
        """The fit, and the fields that its result has beyond those of a `RegressionFit`."""

    def report(self, fields: Fields, table: Table, y: Array) -> RegressionFit:
        """The result. By now the standardised rows are freed, which makes room for its tables."""


@dataclass(frozen=True)
class Regression:
    """A method, and where it runs."""

    method: Method
    backend: str | None
    device: Any
    random_state: Seed
    progress: bool

    @classmethod
    def of(cls, kind: Callable[..., Method], **options: Any) -> "Regression":
        """From the options of a public function, or the parameters of an estimator."""
        shared = [options.pop(name) for name in ("backend", "device", "random_state", "progress")]
        return cls(kind(**options), *shared)

    def read(self, X: Any, y: Any) -> tuple[Table, Array]:
        table = read_table(X, intercept=self.method.scaling.fit_intercept)
        return table, read_response(y, table)

    def fit(self, table: Table, y: Array, near: tuple[float, Array] | None = None) -> Any:
        """``near`` is the intercept and slopes of much the same data, to start the search from."""
        method, rng = self.method, make_generator(self.random_state)
        with (
            computing(table, self.backend, self.device) as place,
            stages(method.name, check_flag("progress", self.progress)) as announce,
        ):
            announce("standardising")
            problem = pose_problem(place, y, table, method.scaling)
            if near is not None:
                problem = replace(problem, near=problem.to_standard(*near))
            estimate, more = method.estimate(problem, table, rng, announce)
            announce("results")
            fields = regression_fields(method.name, table, problem, estimate) | more
            del problem, estimate, place
            with backend_of(table.values).current():
                return method.report(fields, table, y)


def fit_regression(kind: Callable[..., Method], X: Any, y: Any, **options: Any) -> Any:
    regression = Regression.of(kind, **options)
    return regression.fit(*regression.read(X, y))
