"""Cellwise robust M regression, as the user calls it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._inputs import options
from .._inputs.options import Seed
from .._inputs.table import computing, read_table, read_vector
from .._problem.donors import DonorPool
from .._problem.problem import Estimate, pose_problem
from .._problem.scaling import ScalingOptions
from .._problem.survey import warn_of_contamination
from .._progress import stages
from .._results.build import cellwise_draft, cellwise_fields
from .._results.fits import CellwiseFit
from .._robust.neighbors import MAX_DONORS
from .._robust.weights import HAMPEL_LEVELS, hampel_cutoffs
from .loop import Loop
from .rows import LocalRows
from .settings import ETAS, check_settings
from .start import check_start, starting_coef


def crm(
    X: Any,
    y: Any,
    *,
    outlyingness_factor: float = 1.5,
    etas: Sequence[float] = ETAS,
    hampel: Sequence[float] = HAMPEL_LEVELS,
    start: Any = "mm",
    center: str = "median",
    scale: str | None = "qn",
    fit_intercept: bool = True,
    protect: Any = "auto",
    max_donors: int | None = MAX_DONORS,
    tol: float = 0.01,
    max_iter: int = 100,
    variant: str = "guarded",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> CellwiseFit:
    """Fit a linear model that resists bad cells, and find and impute those cells.

    Cellwise robust M regression (Filzmoser, Höppner, Ortner, Serneels and Verdonck 2020) weighs
    rows by their residuals, asks which cells make each downweighted row outlying, imputes those
    from the two nearest trusted rows, and refits. At least half of the rows must be clean.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. NaN, masked and null cells are missing, and are imputed. A frame's text
        and categorical columns become dummies.
    y : array of shape (n,)
        The response, matched to the rows of ``X`` by position.
    outlyingness_factor : float, default 1.5
        A row is repaired only if leaving out its flagged cells divides its outlyingness by more
        than this. At 1, many good cells are rewritten.
    etas : sequence of float, default (0.9, 0.8, ..., 0.1)
        The sparsity levels that SPADIMO tries, from the highest.
    hampel : (float, float, float), default (0.95, 0.975, 0.999)
        The normal quantile levels at which a row's weight leaves 1, starts its final descent
        and reaches 0.
    start : {"mm", "lts"}, RegressionFit or (intercept, coef), default "mm"
        The first fit, in the units of the data.
    center : {"median", "l1_median", "mean"}, default "median"
        The centre for standardising.
    scale : {"qn", "mad", "std", None}, default "qn"
        The scale for standardising: the units of ``tol``, ``cell_deviations`` and the distance
        between neighbours.
    fit_intercept : bool, default True
        Whether the model has an intercept.
    protect : "auto", None, or column positions or names, default "auto"
        Columns that are never flagged. "auto" protects the two-valued ones. Categorical
        columns are always protected.
    max_donors : int or None, default 10_000
        Neighbours are sought in a random sample of this many trusted rows, which keeps the time
        linear in n. None searches them all.
    tol : float, default 0.01
        Stop when the standardised slopes change by at most this, on average.
    max_iter : int, default 100
        Stop, with a `ConvergenceWarning`, after this many refits.
    variant : {"guarded", "paper", "crmreg"}, default "guarded"
        "guarded" repairs a row only if it is outlying in ``X`` and the repair shrinks its
        residual. "paper" has neither condition. "crmreg" reproduces the numbers of the R
        package, where it departs from the paper.
    backend : {None, "auto", "numpy", "torch", "cupy"} or a registered name, default None
        Where to compute. None stays where ``X`` is, and "auto" takes a GPU if there is one.
        Results always come back in the library, device and float type of ``X``.
    device : str or device, optional
        The backend's device, such as "cuda:1".
    random_state : int, numpy.random.Generator or None, default 0
        The seed of the start's subsets and of the donor sample.
    progress : bool, default False
        Show the stage of the fit on standard error.

    Returns
    -------
    CellwiseFit
        The coefficients and weights, the flagged cells and the imputed data.

    Raises
    ------
    InputError
        If the data or an option cannot be used.
    BackendError
        If the backend or device is not usable.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 5, row_fraction=0, random_state=0)
    >>> X = data.X.copy()
    >>> X[7, 2] += 12
    >>> fit = crm_xp.crm(X, data.y)
    >>> bool(fit.cell_outliers[7, 2])
    True
    >>> bool(abs(fit.coef - data.coef).max() < 0.2)
    True
    """
    settings = check_settings(outlyingness_factor, etas, hampel, max_donors, tol, max_iter, variant)
    fallback = settings.variant.common_fallback
    scaling_options = ScalingOptions(
        fit_intercept, center, scale, protect, common_fallback=fallback
    )
    rng = options.make_generator(random_state)
    table = read_table(X, intercept=fit_intercept)
    y = read_vector(y, "y", table)
    start = check_start(start, table.values.shape[1], fit_intercept)
    with (
        computing(table, backend, device) as X,
        stages("CRM", options.check_flag("progress", progress)) as announce,
    ):
        announce("standardising")
        pool = DonorPool.draw(X.shape[0], rng, settings.max_donors)
        problem = pose_problem(X, y, table, scaling_options).with_gaps_filled()
        warn_of_contamination(problem.survey)

        announce("robust start")
        coef, least_scale = starting_coef(start, problem, settings.variant, rng)
        rows = LocalRows(problem.block, problem.scaling, settings, pool)
        coef, sigma, n_iter, converged = Loop(rows, problem, settings, least_scale).run(
            coef, announce
        )

        announce("results")
        estimate = Estimate(coef, sigma, rows.weights, n_iter, converged)
        draft = cellwise_draft("CRM", table, replace(problem, block=rows.block), estimate)
        del problem, rows
        first, _, last = hampel_cutoffs(settings.hampel)
        fit = CellwiseFit(**cellwise_fields(table, *draft), _cutoffs=(first, last))
        return settings.variant.report(fit, table.values, y, center) if fit_intercept else fit
