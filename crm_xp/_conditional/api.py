"""The conditional method, as the user calls it."""

from dataclasses import replace
from typing import Any

from .._backends import move_like
from .._errors import ConvergenceWarning, InputError, warn
from .._inputs.options import Seed, check_count, check_flag, check_number, make_generator
from .._inputs.table import computing, read_table, read_vector
from .._problem.problem import pose_problem
from .._problem.scaling import ScalingOptions
from .._progress import stages
from .._results.build import cellwise_draft, cellwise_fields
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
    false_alarms = check_number("false_alarms", false_alarms, 1e-12, 0.5)
    tol, max_iter = check_number("tol", tol, 0), check_count("max_iter", max_iter)
    options, rng = ScalingOptions(fit_intercept, protect=protect), make_generator(random_state)
    table = read_table(X, intercept=fit_intercept)
    y = read_vector(y, "y", table)
    with (
        computing(table, backend, device) as X,
        stages("conditional", check_flag("progress", progress)) as announce,
    ):
        announce("standardising")
        problem = pose_problem(X, y, table, options)
        if not problem.active[1:].any():
            raise InputError(
                "Every column of X is constant, so there is no row to judge a cell by."
            )
        if not problem.active[1:].all():  # The model leaves redundant columns out.
            problem = problem.with_gaps_filled()
        layout = Layout.of(problem, false_alarms)
        outcome = fit_stages(problem, layout, tol, max_iter, rng, announce)

        announce("results")
        warn_if_unsuited(problem, layout, outcome)
        if not outcome.estimate.converged:
            warn(
                f"The conditional method did not converge in max_iter={max_iter} passes. Raise "
                "max_iter or tol, or use crm (CRM).",
                ConvergenceWarning,
            )
        cleaner = move_like(Cleaner.tuned(problem, layout, outcome, rng), table.values)
        problem = replace(problem, block=layout.write(problem.block, outcome.joint))
        draft = cellwise_draft("conditional", table, problem, outcome.estimate)
        del problem, outcome
        cutoff = layout.joint_rules.threshold**0.5
        fields = cellwise_fields(table, *draft)
        return ConditionalFit(**fields, _cutoffs=(cutoff, cutoff), _cleaner=cleaner)
