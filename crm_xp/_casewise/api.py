"""The casewise regressions as the user calls them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._backends import Array, backend_of, move_like
from .._errors import ConvergenceWarning, warn
from .._inputs.options import Seed, check_flag, check_number, make_generator
from .._inputs.table import Table, computing, read_table, read_vector
from .._problem.problem import Estimate, Problem, pose_problem
from .._problem.scaling import ScalingOptions
from .._progress import stages
from .._results.build import regression_fields
from .._results.fits import LTSFit, RegressionFit
from .lts import lts_estimate
from .mm import mm_estimate
from .regression import Regression


def mm_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> RegressionFit:
    """Fit an MM regression, which resists up to half of the rows being outliers.

    An S-estimate finds the majority and its scale, and a bisquare M-step then reaches 95% of
    the efficiency of least squares. The constants are those of R's ``lmrob``.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. Missing cells are predicted from the rest of their row.
    y : array of shape (n,)
        The response.
    fit_intercept, backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    RegressionFit
        Its ``scale`` is the S-estimate's and its ``weights`` are the bisquare's.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 4, y_outliers=0.2, random_state=0)
    >>> fit = crm_xp.mm_regression(data.X, data.y)
    >>> bool(abs(fit.coef - data.coef).max() < 0.2)
    True
    """
    rng = make_generator(random_state)
    with _posed("MM", X, y, fit_intercept, backend, device, rng, progress) as (table, y, problem):
        estimate = mm_estimate(Regression.of(problem), rng)
        return RegressionFit(**_fields("MM", table, y, problem, estimate))


def lts_regression(
    X: Any,
    y: Any,
    coverage: float = 0.5,
    *,
    fit_intercept: bool = True,
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> LTSFit:
    """Fit least trimmed squares (Rousseeuw and Van Driessen 2006), then reweight.

    The raw fit minimises the sum of the ``h`` smallest squared residuals. The result is least
    squares on the rows within 2.2414 scale units of that.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. Missing cells are predicted from the rest of their row.
    y : array of shape (n,)
        The response.
    coverage : float, default 0.5
        From 0.5, where ``h = (n + d + 1) // 2`` for d coefficients, to 1, where ``h = n``.
    fit_intercept, backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    LTSFit
        A `RegressionFit` whose ``weights`` are 0 or 1.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 4, y_outliers=0.2, random_state=0)
    >>> fit = crm_xp.lts_regression(data.X, data.y)
    >>> bool(fit.weights[data.y_outliers].any())
    False
    """
    coverage, rng = check_number("coverage", coverage, 0.5, 1), make_generator(random_state)
    with _posed("LTS", X, y, fit_intercept, backend, device, rng, progress) as (table, y, problem):
        estimate, raw = lts_estimate(Regression.of(problem), rng, coverage)
        intercept, slopes = problem.scaling.to_user(raw.coef)
        return LTSFit(
            **_fields("LTS", table, y, problem, estimate),
            h=raw.h,
            objective=raw.objective * float(problem.scaling.y.scale[0]) ** 2,
            raw_coef=move_like(slopes, table.values),
            raw_intercept=intercept,
        )


@contextmanager
def _posed(
    method: str,
    X: Any,
    y: Any,
    fit_intercept: bool,
    backend: str | None,
    device: Any,
    rng: np.random.Generator,
    progress: bool,
) -> Iterator[tuple[Table, Array, Problem]]:
    options = ScalingOptions(fit_intercept, cellwise=False)
    table = read_table(X, intercept=fit_intercept)
    y = read_vector(y, "y", table)
    with (
        computing(table, backend, device) as X,
        stages(method, check_flag("progress", progress)) as announce,
    ):
        announce("standardising")
        problem = pose_problem(X, y, table, options).with_gaps_filled()
        announce("searching")
        yield table, y, problem


def _fields(
    method: str, table: Table, y: Array, problem: Problem, estimate: Estimate
) -> dict[str, Any]:
    if not estimate.converged:
        warn(
            f"The {method} regression had not converged after {estimate.n_iter} steps. Nearly "
            "collinear columns are the usual cause: drop some, or fit in float64.",
            ConvergenceWarning,
        )
    fields = regression_fields(method, table, problem, estimate)
    if problem.block.gaps is not None:
        # A row with a wild cell was given an absurd response to keep it out of the fit.
        backend = backend_of(y)
        fitted = fields["intercept"] + fields["_filler"].fill(table.values) @ fields["coef"]
        raw = backend.xp.where(backend.xp.isfinite(y - fitted), y - fitted, fields["residuals"])
        fields["residuals"] = backend.xp.where(fields["weights"] == 0, raw, fields["residuals"])
    return fields
