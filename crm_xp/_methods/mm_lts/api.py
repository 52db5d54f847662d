"""The casewise regressions as the user calls them."""

from dataclasses import replace
from typing import Any

import numpy as np

from crm_xp._core.backends import backend_of, move_like
from crm_xp._core.errors import ConvergenceWarning, warn
from crm_xp._core.progress import Announce
from crm_xp._data.inputs.options import Seed, check_number
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import Errors
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.pipeline import Fields, fit_regression
from crm_xp._results.fits import LTSFit, RegressionFit

from .lts import lts_estimate
from .mm import mm_fit
from .problem import CasewiseProblem


def mm_regression(
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = True,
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
    sample_weight, fit_intercept, missing_y, unseen_levels, backend, device, random_state, progress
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
    return fit_regression(MM, **locals())


def lts_regression(
    X: Any,
    y: Any,
    coverage: float = 0.5,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = True,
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
    sample_weight, fit_intercept, missing_y, unseen_levels, backend, device, random_state, progress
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
    return fit_regression(LTS, **locals())


class MM:
    name = "MM"
    result: type[RegressionFit] = RegressionFit

    def __init__(self, fit_intercept: bool) -> None:
        self.scaling = ScalingOptions(fit_intercept, cellwise=False)

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Fields]:
        problem.fill_gaps()
        announce("searching")
        estimate, fields = self._search(problem, table, rng)
        if not estimate.converged:
            warn(
                f"The {self.name} regression had not converged after {estimate.n_iter} steps. "
                "Nearly collinear columns are the usual cause: drop some, or fit in float64.",
                ConvergenceWarning,
            )
        return estimate, fields | {"lost": move_like(problem.rows.lost, table.values)}

    def _search(
        self, problem: Problem, table: Table, rng: np.random.Generator
    ) -> tuple[StandardizedFit, Fields]:
        return mm_fit(problem, rng), {}

    def report(self, fields: Fields, table: Table, response: Response) -> RegressionFit:
        xp, lost = backend_of(table.values).xp, fields.pop("lost")
        if bool(xp.any(lost)):  # These rows were fitted with a stand-in for their response.
            raw = move_like(response.values - fields["intercept"], table.values)
            raw = raw - fields["_filler"].fill(table.values) @ fields["coef"]
            fields["residuals"] = xp.where(lost & xp.isfinite(raw), raw, fields["residuals"])
        return self.result(**fields)


class LTS(MM):
    name, result = "LTS", LTSFit

    def __init__(self, coverage: float, fit_intercept: bool) -> None:
        super().__init__(fit_intercept)
        self.coverage = check_number("coverage", coverage, 0.5, 1)

    def _search(
        self, problem: Problem, table: Table, rng: np.random.Generator
    ) -> tuple[StandardizedFit, Fields]:
        sample, rows = CasewiseProblem.of(problem), problem.rows
        whole = None if rows is problem.sample else CasewiseProblem.of(problem, rows)
        estimate, raw = lts_estimate(sample, rng, self.coverage, whole)
        n, caveat = (
            problem.census.n_effective,
            "LTS has no reliable standard errors: use mm_regression.",
        )
        estimate = replace(estimate, errors=Errors(n, problem.active.shape[0] / n, caveat=caveat))
        intercept, slopes = problem.user.to_user(raw.coef)
        return estimate, {
            "h": raw.h,
            "objective": raw.objective * problem.user.y_unit**2,
            "raw_coef": move_like(slopes, table.values),
            "raw_intercept": intercept,
        }
