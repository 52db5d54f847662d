"""The coefficients from which CRM starts."""

from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.table import as_vector
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.mm_lts.lts import lts_estimate
from crm_xp._methods.mm_lts.problem import CasewiseProblem
from crm_xp._results.fits import RegressionFit

from .variants import Paper

_METHODS = ("mm", "lts")


def find_start(
    start: Any, problem: Problem, variant: Paper, rng: np.random.Generator
) -> StandardizedFit:
    if not (isinstance(start, str) and start in _METHODS):
        given = _check_start(start, len(problem.estimated) - 1, problem.scaling.fit_intercept)
        return StandardizedFit(problem.to_standard(*given), 0.0, None, 0, True)
    if start == "lts":
        casewise = CasewiseProblem.of(problem)
        return casewise.majority_fit(lambda: lts_estimate(casewise, rng)[0])
    casewise = mm_problem(problem, problem.usable, variant)
    return casewise.majority_fit(lambda: variant.mm_start(casewise, rng))


def mm_problem(problem: Problem, rows: StandardizedRows, variant: Paper) -> CasewiseProblem:
    mass = variant.start_mass(rows, problem.scaling.x)
    return CasewiseProblem.of(problem, replace(rows, mass=mass))


def _check_start(start: Any, n_features: int, fit_intercept: bool) -> tuple[float, Array]:
    pair = (start.intercept, start.coef) if isinstance(start, RegressionFit) else start
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"start must be {', '.join(map(repr, _METHODS))}, a RegressionFit or a pair "
            f"(intercept, coef); got {start!r}."
        )
    try:
        intercept = float(pair[0])
    except (TypeError, ValueError) as error:
        raise InputError(f"The intercept of start must be one number; got {pair[0]!r}.") from error
    slopes = as_vector(pair[1], "The coef of start")
    xp = backend_of(slopes).xp
    if slopes.shape[0] != n_features:
        raise InputError(f"start has {slopes.shape[0]} slopes, but X needs {n_features}.")
    if not (isfinite(intercept) and bool(xp.all(xp.isfinite(slopes)))):
        raise InputError("start holds NaN or infinity: give finite coefficients.")
    if intercept != 0 and not fit_intercept:
        raise InputError("start has an intercept, but fit_intercept=False: make it 0.")
    return intercept, slopes
