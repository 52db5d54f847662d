"""The coefficients from which CRM starts."""

from math import isfinite
from typing import Any

import numpy as np

from .._backends import Array, backend_of
from .._casewise.lts import lts_estimate
from .._casewise.regression import Regression
from .._errors import InputError
from .._inputs.table import as_vector
from .._problem.problem import Problem
from .._results.fits import RegressionFit
from .variants import Paper

Start = str | tuple[float, Array]

_METHODS = ("mm", "lts")


def check_start(start: Any, n_features: int, fit_intercept: bool) -> Start:
    """The name of a method, or an intercept and slopes."""
    if isinstance(start, str) and start in _METHODS:
        return start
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


def starting_coef(
    start: Start, problem: Problem, variant: Paper, rng: np.random.Generator
) -> tuple[Array, float]:
    """Standardised coefficients, intercept first, and a floor for the scale if y is rounded."""
    if not isinstance(start, str):
        return problem.scaling.to_standard(*start), 0.0
    regression = Regression.of(problem)
    if regression.response_is_tied:
        # The constant fits over half of the rows exactly, so it is the S and the LTS estimate.
        return regression.whole(regression.constant[None, :]), 0.0
    found = (
        lts_estimate(regression, rng)[0] if start == "lts" else variant.mm_start(regression, rng)
    )
    return found.coef, found.least_scale
