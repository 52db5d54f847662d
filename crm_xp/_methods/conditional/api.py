"""The conditional method, as the user calls it."""

from typing import Any

from crm_xp._data.inputs.options import Seed
from crm_xp._data.reading import Reading, Roles
from crm_xp._methods.pipeline import Execution

from .method import Conditional
from .pipeline import CellModelRegression


def conditional_regression(
    X: Any,
    y: Any,
    *,
    family: str = "normal",
    offset: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    units: Any = None,
    absorb: Any = None,
    time: Any = None,
    false_alarms: float = 0.02,
    noise: str = "auto",
    fit_intercept: bool = True,
    protect: Any = "auto",
    decisions: Any = None,
    tol: float = 0.1,
    max_iter: int = 100,
    missing_values: Any = None,
    bounds: Any = None,
    circular: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> Any:
    """Fit a linear model that holds even when almost every row has a bad cell.

    Each cell gets odds of being bad, from what the rest of its row and its response predict,
    under a model that learns each column's skew and tails. A flagged cell counts as missing, and
    its row is discounted by what that leaves unknown. So no row has to be clean. The method is
    this library's own, and has no proven breakdown point.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The predictors. Missing cells are imputed, and categorical columns become dummies.
    y : array of shape (n,) or (n, k), column names, or a formula
        The responses, or a formula such as ``"np.log(y) ~ a + I(a**2)"``. It is the raw columns
        whose cells are flagged. A formula is code: use only one that you trust.
    family : {"normal", "binomial", "poisson"}, default "normal"
        "binomial" is a logistic fit, to booleans, to two labels of which the second in sorted order
        is the event, or to shares with their trials as ``sample_weight``. "poisson" fits the
        logarithm of the mean of a count, and allows for overdispersion.
    offset : array of shape (n,) or a column's name, optional
        Added to a family's linear predictor, such as the logarithm of a count's exposure.
    units : array of shape (n,) or a column's name, optional
        As in `find_cells`. The response then has no say in the flags.
    absorb : columns' names, or an array of shape (n,) or (n, k), optional
        Factors with an effect for each level, as after the bar in ``"y ~ x | firm + year"``. The
        first is the default ``units`` and ``groups``. Not for ``family="binomial"``.
    time : array of shape (n,) or a column's name, optional
        As in `find_cells`. Unless there are groups, the errors allow for serial correlation.
    false_alarms : float, default 0.02
        The expected number of flags in a clean normal row. In a skewed or heavy-tailed table, the
        odds of a row's first flag are multiplied by ``false_alarms / 0.02`` instead.
    noise : {"auto", "normal", "heavy"}, default "auto"
        "auto" learns how far the noise reaches, and rejects the rows that stand apart from it.
        "normal" rejects all beyond 4.7 times the scale of the best-fitting majority. "heavy" also
        fits a large group that stands apart, and rejects only a few far rows.
    sample_weight, groups
        As in `crm`.
    protect, decisions
        As in `find_cells`. A kept response is never rejected. One that is replaced with no
        corrected value leaves its row out.
    circular : dict, optional
        As in `find_cells`. The slope is along the circle, cut open where it is emptiest.
    fit_intercept, missing_values, bounds, missing_y, unseen_levels
        As in `crm`.
    tol : float, default 0.1
        Stop when the coefficients and the scale move by at most this many standard errors.
    max_iter : int, default 100
        Stop, with a `ConvergenceWarning`, after this many iterations. Up to three search for
        flags; the others only refit.
    backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    ConditionalFit
        A `CellwiseFit` that can also clean new rows; for several responses, a `MultiResponseFit`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(row_fraction=0, scattered=0.05, random_state=0)
    >>> fit = crm_xp.conditional_regression(data.X, data.y)
    >>> bool(fit.cell_outliers[data.cells].mean() > 0.98)
    True
    """
    method = Conditional(
        family=family,
        false_alarms=false_alarms,
        noise=noise,
        fit_intercept=fit_intercept,
        protect=protect,
        tol=tol,
        max_iter=max_iter,
    )
    reading = Reading(
        missing_values=missing_values,
        bounds=bounds,
        circular=circular,
        missing_y=missing_y,
        unseen_levels=unseen_levels,
        decisions=decisions,
        units=units,
        absorb=absorb,
        time=time,
    )
    execution = Execution(
        backend=backend, device=device, random_state=random_state, progress=progress
    )
    regression = CellModelRegression(method, reading, execution)
    return regression.run(X, y, Roles(sample_weight=sample_weight, groups=groups, offset=offset))
