"""The casewise regressions as the user calls them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import move_like
from .._errors import ConvergenceWarning, warn
from .._inputs.options import Seed, check_flag, make_generator
from .._inputs.table import computing, read_table, read_vector
from .._problem.problem import Estimate, pose_problem
from .._problem.scaling import ScalingOptions
from .._progress import stages
from .._results.build import regression_fields
from .._results.fits import RegressionFit
from .._robust.neighbors import MAX_DONORS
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
        The predictors. Missing cells are filled by the neighbour rule.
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
    return _fit("MM", mm_estimate, X, y, fit_intercept, backend, device, random_state, progress)


def _fit(
    method: str,
    estimator: Callable[[Regression, np.random.Generator], Estimate],
    X: Any,
    y: Any,
    fit_intercept: bool,
    backend: str | None,
    device: Any,
    random_state: Seed,
    progress: bool,
) -> RegressionFit:
    options = ScalingOptions(fit_intercept, cellwise=False)
    rng = make_generator(random_state)
    table = read_table(X, intercept=fit_intercept)
    y = read_vector(y, "y", table)
    with (
        computing(table, backend, device) as X,
        stages(method, check_flag("progress", progress)) as announce,
    ):
        announce("standardising")
        problem = pose_problem(X, move_like(y, X), table.schema, options)
        problem = problem.with_gaps_filled(MAX_DONORS, rng)
        announce("searching")
        estimate = estimator(Regression.of(problem), rng)
        if not estimate.converged:
            warn(
                f"The {method} regression had not converged after {estimate.n_iter} steps. Nearly "
                "collinear columns are the usual cause: drop some, or fit in float64.",
                ConvergenceWarning,
            )
        return RegressionFit(**regression_fields(method, table, problem, estimate, rng))
