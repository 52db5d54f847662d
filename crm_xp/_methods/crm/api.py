"""Cellwise robust M regression, as the user calls it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crm_xp._core.backends import backend_of
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.weights import HAMPEL_LEVELS, hampel_cutoffs
from crm_xp._data.inputs.options import Seed
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.table import Table
from crm_xp._data.reading import Reading, Roles
from crm_xp._data.standardizing.census import warn_of_contamination
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.sampling_error import sandwich_errors
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._methods.mm_lts.mm import ROUGH, m_estimate
from crm_xp._methods.pipeline import Execution, Regression
from crm_xp._results.build import CellDetails, cellwise_fit
from crm_xp._results.cells import Replacements
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.counts import count_extreme_cells
from crm_xp._results.fits import RegressionFit

from .donors import DonorPool
from .loop import Loop
from .operations import in_memory
from .options import ETAS, Settings
from .start import find_start, mm_problem


def crm(
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    outlyingness_factor: float = 1.5,
    etas: Sequence[float] = ETAS,
    hampel: Sequence[float] = HAMPEL_LEVELS,
    start: Any = "mm",
    center: str = "median",
    scale: str | None = "qn",
    fit_intercept: bool = True,
    protect: Any = "auto",
    max_donors: int | str | None = "auto",
    tol: float = 0.01,
    max_iter: int = 100,
    variant: str = "guarded",
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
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
    y : array of shape (n,), or str
        The response, matched to the rows of ``X`` by position; or the name of its column in ``X``;
        or a formula such as ``"np.log(y) ~ a + I(a**2)"``, whose terms are then the columns that
        are flagged. A formula is code: use only one that you trust.
    sample_weight : array of shape (n,), optional
        Each multiplies its row's term in the estimating equations, and 0 leaves the row out.
        Only their ratios matter.
    groups : array of shape (n,) or (n, 2), or the names of one or two columns, optional
        A label for each row, where rows with one label are not independent. The standard errors
        are then clustered, and cross-validation keeps each group whole. A named column is not a
        predictor, unless a formula names it too. Two columns, such as firm and year, cluster the
        errors in two ways; penalised fits take only one.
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
    max_donors : int, "auto" or None, default "auto"
        Neighbours are sought in a random sample of this many trusted rows, which keeps the time
        linear in n. None searches them all. "auto" is 2,000 for the guarded variant, and 10,000
        for the two that reproduce published results.
    tol : float, default 0.01
        Stop when the standardised slopes change by at most this, on average.
    max_iter : int, default 100
        Stop, with a `ConvergenceWarning`, after this many refits.
    variant : {"guarded", "paper", "crmreg"}, default "guarded"
        "guarded" repairs a row only if it is outlying in ``X`` and the repair shrinks its
        residual. "paper" has neither condition. "crmreg" reproduces the numbers of the R
        package, where it departs from the paper.
    missing_values : number, str, list of those, or dict of those by column, optional
        Codes, such as -999 or "unknown", that count as missing, here and in new rows. A dict's
        keys are column names or positions. Codes for all columns do not apply to ``y``; if ``y``
        names a column, a dict can give that its own, and ``missing_y`` then decides.
    bounds : dict of (low, high) by column, optional
        The values that are possible, ends included; None leaves an end open. A cell outside them
        is flagged, even in a protected column, and no imputation leaves them. Where ``predict``
        takes cells as true, it warns of such a cell.
    missing_y : {"error", "drop"}, default "error"
        "drop" leaves the rows with no ``y`` out of the fit. The results still have all rows.
    unseen_levels : {"error", "missing"}, default "error"
        What a level that the fit has not seen is, in new rows and in the bootstrap.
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
    settings = Settings.checked(
        outlyingness_factor, etas, hampel, max_donors, tol, max_iter, variant
    )
    method = CRM(settings, start, center, scale, fit_intercept, protect)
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


class CRM:
    name = "CRM"

    def __init__(
        self,
        settings: Settings,
        start: Any,
        center: str,
        scale: str | None,
        fit_intercept: bool,
        protect: Any,
    ) -> None:
        self.start, self.settings, variant = start, settings, settings.variant
        self.scaling = ScalingOptions(
            fit_intercept,
            center,
            scale,
            protect,
            common_fallback=variant.common_fallback,
            exact_qn=variant.exact_qn,
        )

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, CellDetails]:
        rows, scaling, settings = problem.rows, problem.scaling, self.settings
        warn_of_contamination(problem.census)
        pool = DonorPool.draw(problem.sample.design.shape[0], rng, settings.max_donors)
        problem.fill_gaps()
        announce("robust start")
        start = find_start(self.start, problem, settings.variant, rng)
        if problem.weighted and self.is_mm(start):
            # The loop keeps much of its start's error.
            whole = mm_problem(problem, rows, settings.variant)
            start = replace(
                start, coef=m_estimate(whole, whole.batch(start.coef), start.scale, ROUGH).coef
            )
        fit = Loop(in_memory(problem, settings, pool), problem, settings).run(start, announce)
        score, n = settings.score(fit.scale), problem.census.n_effective
        errors = sandwich_errors(rows, fit.coef, score, problem.active, n, fit.gram)
        first, _, last = hampel_cutoffs(settings.hampel)
        cells = Replacements.of(table, rows.design, rows.flagged, problem.user.x)
        n_repaired = rows.count(backend_of(rows.flagged).xp.any(rows.flagged, axis=1))
        fit = replace(fit, errors=errors.biased_by(n_repaired))
        extreme = count_extreme_cells(rows, scaling.x, table.schema)
        return fit, CellDetails(cells, extreme, (first, last))

    def is_mm(self, start: StandardizedFit) -> bool:
        return isinstance(self.start, str) and self.start == "mm" and start.n_iter > 0

    def report(
        self, fit: RegressionFit, cells: CellDetails, table: Table, response: Response
    ) -> CellwiseFit:
        fit = self.settings.variant.report(fit, table.values, response, self.scaling)
        return cellwise_fit(fit, cells, table, response)
