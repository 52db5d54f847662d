"""The conditional method, as the user calls it."""

from typing import Any

import numpy as np

from .._backends import Array, move_like
from .._errors import ConvergenceWarning, InputError, warn
from .._inputs.options import Seed, check_count, check_number
from .._inputs.table import Table
from .._method import Fields, fit_regression
from .._problem.problem import Problem, StandardizedFit
from .._problem.scaling import ScalingOptions
from .._progress import Announce
from .._results.build import cell_fields, lay_out_cells
from .cleaner import Cleaner
from .fit import ConditionalFit
from .layout import Layout
from .limits import warn_if_unsuited
from .stages import fit_stages


def conditional_regression(
    X: Any,
    y: Any,
    *,
    false_alarms: float = 0.02,
    fit_intercept: bool = True,
    protect: Any = "auto",
    tol: float = 0.1,
    max_iter: int = 100,
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> ConditionalFit:
    """Fit a linear model that holds even when almost every row has a bad cell.

    Each cell is judged against what the rest of its row predicts under a normal model, and a
    flagged cell is treated as missing. So no row has to be clean, but the predictors must be
    roughly elliptical; where they are not, it warns, and `crm` is the better choice. The method
    is this library's own, related to cellMCD and cellLTS, and has no proven breakdown point.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. Missing cells are imputed, and categorical columns become dummies.
    y : array of shape (n,)
        The response.
    false_alarms : float, default 0.02
        The expected number of flags in a clean normal row.
    fit_intercept, protect
        As in `crm`.
    tol : float, default 0.1
        Stop when the coefficients and the scale move by at most this many standard errors.
    max_iter : int, default 100
        Stop, with a `ConvergenceWarning`, after this many passes with the response.
    backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    ConditionalFit
        A `CellwiseFit` that can also clean new rows.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(row_fraction=0, scattered=0.05, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, data.y)
    >>> bool(fit.cell_outliers[data.cells].mean() > 0.98)
    True
    """
    return fit_regression(Conditional, **locals())


class Conditional:
    name = "conditional"

    def __init__(
        self, false_alarms: float, fit_intercept: bool, protect: Any, tol: float, max_iter: int
    ) -> None:
        self.false_alarms = check_number("false_alarms", false_alarms, 1e-12, 0.5)
        self.tol, self.max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
        self.scaling = ScalingOptions(fit_intercept, protect=protect)

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Fields]:
        if not problem.estimated[1:].any():
            raise InputError(
                "Every column of X is constant, so there is no row to judge a cell by."
            )
        if not problem.estimated[1:].all():  # The model leaves redundant columns out.
            problem.filler.fill_gaps(problem.rows)
        layout = Layout.of(problem, self.false_alarms)
        outcome = fit_stages(problem, layout, self.tol, self.max_iter, rng, announce)
        warn_if_unsuited(problem, layout, outcome)
        if not outcome.estimate.converged:
            warn(
                f"The conditional method did not converge in max_iter={self.max_iter} passes. "
                "Raise max_iter or tol, or use crm (CRM).",
                ConvergenceWarning,
            )
        cleaner = move_like(Cleaner.tuned(problem, layout, outcome, rng), table.values)
        vars(problem.rows).update(vars(layout.write(problem.rows, outcome.joint)))
        cutoff = layout.joint_rules.threshold**0.5
        fields = cell_fields(table, problem.rows, problem.scaling.x)
        return outcome.estimate, fields | {"_cutoffs": (cutoff, cutoff), "_cleaner": cleaner}

    def report(self, fields: Fields, table: Table, y: Array) -> ConditionalFit:
        return ConditionalFit(**lay_out_cells(table, fields))
