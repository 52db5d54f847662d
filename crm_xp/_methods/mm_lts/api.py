"""The casewise regressions as the user calls them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import ConvergenceWarning, warn
from crm_xp._core.progress import Announce
from crm_xp._data.inputs.options import Seed, check_number
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.reading import Reading, Roles
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import SamplingError
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.pipeline import Execution, Regression
from crm_xp._results.fits import LTSFit, RegressionFit, unrepaired_residuals

from .lts import lts_estimate
from .mm import mm_fit
from .problem import CasewiseProblem


def mm_regression(
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    fit_intercept: bool = True,
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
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
    missing_values, bounds
        As in `crm`, but no cell is flagged: a row with one out of bounds gets weight 0.
    sample_weight, groups
        As in `crm`.
    fit_intercept, missing_y, unseen_levels, backend, device, random_state, progress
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
    method = MM(fit_intercept)
    reading = Reading(
        missing_values=missing_values,
        bounds=bounds,
        missing_y=missing_y,
        unseen_levels=unseen_levels,
    )
    execution = Execution(
        backend=backend, device=device, random_state=random_state, progress=progress
    )
    regression = Regression(method, reading, execution)
    return regression.run(X, y, Roles(sample_weight=sample_weight, groups=groups))


def lts_regression(
    X: Any,
    y: Any,
    coverage: float = 0.5,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    fit_intercept: bool = True,
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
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
    missing_values, bounds
        As in `crm`, but no cell is flagged: a row with one out of bounds gets weight 0.
    sample_weight, groups
        As in `crm`.
    fit_intercept, missing_y, unseen_levels, backend, device, random_state, progress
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
    method = LTS(coverage, fit_intercept)
    reading = Reading(
        missing_values=missing_values,
        bounds=bounds,
        missing_y=missing_y,
        unseen_levels=unseen_levels,
    )
    execution = Execution(
        backend=backend, device=device, random_state=random_state, progress=progress
    )
    regression = Regression(method, reading, execution)
    return regression.run(X, y, Roles(sample_weight=sample_weight, groups=groups))


class MM:
    name = "MM"

    def __init__(self, fit_intercept: bool) -> None:
        self.scaling = ScalingOptions(fit_intercept, cellwise=False)

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Array]:
        """The fit, and the rows that an unusable cell has excluded."""
        problem.fill_gaps()
        announce("searching")
        estimate = mm_fit(problem, rng)
        _check_convergence(self.name, estimate)
        return estimate, move_like(problem.rows.lost, table.values)

    def report(
        self, fit: RegressionFit, lost: Array, table: Table, response: Response
    ) -> RegressionFit:
        return _with_true_residuals(fit, lost, table, response)


@dataclass(frozen=True)
class LTSDetails:
    lost: Array
    h: int
    objective: float
    raw_intercept: float
    raw_coef: Array


class LTS:
    name = "LTS"

    def __init__(self, coverage: float, fit_intercept: bool) -> None:
        self.scaling = ScalingOptions(fit_intercept, cellwise=False)
        self.coverage = check_number("coverage", coverage, 0.5, 1)

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, LTSDetails]:
        problem.fill_gaps()
        announce("searching")
        sample, rows, n = CasewiseProblem.of(problem), problem.rows, problem.census.n_effective
        whole = None if problem.is_all_usable else CasewiseProblem.of(problem, rows)
        estimate, raw = lts_estimate(sample, rng, self.coverage, whole)
        _check_convergence(self.name, estimate)
        caveat = "LTS has no reliable standard errors: use mm_regression."
        errors = SamplingError(n, problem.active.shape[0] / n, caveat=caveat)
        objective = raw.objective * problem.user.y_unit**2
        details = LTSDetails(rows.lost, raw.h, objective, *problem.user.to_user(raw.coef))
        return replace(estimate, errors=errors), move_like(details, table.values)

    def report(
        self, fit: RegressionFit, details: LTSDetails, table: Table, response: Response
    ) -> LTSFit:
        return LTSFit(
            **vars(_with_true_residuals(fit, details.lost, table, response)),
            h=details.h,
            objective=details.objective,
            raw_coef=details.raw_coef,
            raw_intercept=details.raw_intercept,
        )


def _check_convergence(name: str, estimate: StandardizedFit) -> None:
    if not estimate.converged:
        warn(
            f"The {name} regression had not converged after {estimate.n_iter} steps. "
            "Nearly collinear columns are the usual cause: drop some, or fit in float64.",
            ConvergenceWarning,
        )


def _with_true_residuals(
    fit: RegressionFit, lost: Array, table: Table, response: Response
) -> RegressionFit:
    """The ``lost`` rows were given an absurd response, so that the fit would reject them."""
    xp = backend_of(lost).xp
    if not bool(xp.any(lost)):
        return fit
    true = unrepaired_residuals(fit, table.values, response.values)
    return replace(fit, residuals=xp.where(lost & xp.isfinite(true), true, fit.residuals))
