"""Penalised regression, as the user calls it."""

from typing import Any

from crm_xp._data.inputs.options import Seed
from crm_xp._data.reading import Reading, Roles
from crm_xp._methods.conditional.pipeline import CellModelRegression
from crm_xp._methods.pipeline import Execution

from .method import Penalized


def penalized_regression(
    X: Any,
    y: Any,
    l1_ratio: float = 1.0,
    alpha: float | str = "auto",
    *,
    family: str = "normal",
    offset: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    units: Any = None,
    refit: bool | str = "auto",
    noise: str = "auto",
    fit_intercept: bool = True,
    protect: Any = "auto",
    decisions: Any = None,
    tol: float = 1e-4,
    max_iter: int = 5000,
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
    """Fit a lasso, an elastic net or a ridge that resists bad cells. ``X`` may have any shape.

    Bad cells are found and imputed as by `conditional_regression`, or in a wide table as by
    `find_cells`. The fit then minimises
    ``mean(w r²) / 2 + alpha * (l1_ratio * |b| + (1 - l1_ratio) * b'b / 2)``, with each column
    divided by its standard deviation, and with robust weights ``w`` of mean 1.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
    y : array of shape (n,) or (n, k), column names, or a formula
        As in `conditional_regression`. Each response gets its own penalty.
    l1_ratio : float, default 1
        From 0 for ridge to 1 for the lasso.
    alpha : float or "auto", default "auto"
        The penalty; by default it is chosen by robust five-fold cross-validation. ``l1_ratio``
        then applies to the standardised ``y``, so that the choice does not depend on its units.
    family, offset
        As in `conditional_regression`. Half the deviance then takes the place of ``r² / 2``, and
        the columns are refitted only if ``refit=True``.
    refit : bool or "auto", default "auto"
        Whether to choose few columns, by extended BIC, and refit them with no penalty. "auto"
        does so for a lasso with ``alpha="auto"``, unless cross-validation is clearly against it.
    noise : {"auto", "normal", "heavy"}, default "auto"
        As in `conditional_regression`.
    tol : float, default 1e-4
        Stop when the duality gap is this share of the variance of ``y``.
    max_iter : int, default 5000
        The most steps of the solver at one penalty. The chosen one warns if it needed more.
    sample_weight, groups
        As in `crm`.
    units, protect, decisions
        As in `conditional_regression`.
    circular : dict, optional
        As in `find_cells`. The slope is along the circle, cut open where it is emptiest.
    fit_intercept, missing_values, bounds, missing_y, unseen_levels
        As in `crm`.
    backend, device, random_state, progress
        As in `crm`.

    Returns
    -------
    PenalizedFit
        For several responses, a `MultiResponseFit` of those.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 300, scattered=0.03, random_state=0)
    >>> noise = np.random.default_rng(1).normal(size=100)
    >>> y = 3 * data.X_clean[:, 4] - 3 * data.X_clean[:, 40] + noise
    >>> crm_xp.penalized_regression(data.X, y).coef.nonzero()[0]
    array([ 4, 40])
    """
    method = Penalized(
        family=family,
        l1_ratio=l1_ratio,
        alpha=alpha,
        refit=refit,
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
    )
    execution = Execution(
        backend=backend, device=device, random_state=random_state, progress=progress
    )
    regression = CellModelRegression(method, reading, execution)
    return regression.run(X, y, Roles(sample_weight=sample_weight, groups=groups, offset=offset))
