"""The distributed fits, as the user calls them."""

from collections.abc import Sequence
from typing import Any

from crm_xp._core.statistics.weights import HAMPEL_LEVELS
from crm_xp._data.inputs.options import Seed
from crm_xp._data.reading import Reading, Roles
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.crm.api import CRM
from crm_xp._methods.crm.options import ETAS, Settings
from crm_xp._methods.pipeline import Execution, Regression

from .conditional import fit_conditional
from .crm import fit_crm
from .driver import driving
from .result import DistributedConditionalFit, DistributedFit


def crm(
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    sample_size: int = 100_000,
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
) -> DistributedFit:
    """Fit `crm_xp.crm` to row partitions, on the current Dask client or the local scheduler.

    The centre, the scales, the scatter, the start and the donors come from a uniform sample. The
    refits are summed over all rows, and every row is weighed and repaired. The data are
    read about six times, and need not fit in memory.

    Parameters
    ----------
    X : Dask array or Dask data frame of shape (n, p)
        The predictors. They must give the same rows each time that they are computed.
    y : Dask array, Dask series or array of shape (n,)
        The response, matched to the rows of ``X`` by position. It may be cut differently. Or
        the name of a column of ``X``, or a formula with one response, as in `crm_xp.crm`.
    sample_weight : Dask array, Dask series or array of shape (n,), optional
        As in `crm_xp.crm`.
    groups : Dask collection or array of shape (n,) or (n, 2), or one or two names, optional
        As in `crm_xp.crm`. A group may span partitions.
    sample_size : int, default 100_000
        The rows that the driver holds; at least 20 for each coefficient are taken. With no more
        rows than this in all, the fit is that of `crm_xp.crm`.
    outlyingness_factor, etas, hampel, start, center, scale, fit_intercept, protect
        As in `crm_xp.crm`.
    max_donors : int, "auto" or None, default "auto"
        As in `crm_xp.crm`, but at most half of ``sample_size``.
    tol, max_iter, variant, missing_values, bounds, missing_y, unseen_levels, random_state, progress
        As in `crm_xp.crm`.
    backend, device
        Where each worker computes its partitions. The driver uses NumPy, and needs no GPU.

    Returns
    -------
    DistributedFit

    Examples
    --------
    >>> import dask.array as da
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(2000, 10, random_state=0)
    >>> X, y = da.from_array(data.X, chunks=(500, 10)), da.from_array(data.y, chunks=500)
    >>> fit = crm_xp.distributed.crm(X, y)
    >>> bool(abs(fit.coef - data.coef).max() < 0.1)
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
    with driving(
        regression, X, y, Roles(sample_weight=sample_weight, groups=groups), sample_size, settings
    ) as driver:
        return fit_crm(driver)


def conditional_regression(
    X: Any,
    y: Any,
    *,
    family: str = "normal",
    offset: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    sample_size: int = 100_000,
    false_alarms: float = 0.02,
    noise: str = "auto",
    fit_intercept: bool = True,
    protect: Any = "auto",
    tol: float = 0.1,
    max_iter: int = 100,
    missing_values: Any = None,
    bounds: Any = None,
    missing_y: str = "error",
    unseen_levels: str = "error",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
    progress: bool = False,
) -> DistributedConditionalFit:
    """Fit `crm_xp.conditional_regression` to row partitions.

    The cell model comes from a uniform sample. Every row is judged by it, and the regression and
    its standard errors are summed over all rows. The data are read about six times.

    Parameters
    ----------
    X : Dask array or Dask data frame of shape (n, p)
    y, sample_weight, groups, sample_size, backend, device
        As in `crm_xp.distributed.crm`.
    offset : Dask array, Dask series or array of shape (n,), or a column's name, optional
        As in `crm_xp.conditional_regression`. It may be cut differently from ``X``.
    family, false_alarms, noise, fit_intercept, protect, tol, max_iter, missing_y, unseen_levels
        As in `crm_xp.conditional_regression`.
    missing_values, bounds, random_state, progress
        As in `crm_xp.crm`.

    Returns
    -------
    DistributedConditionalFit

    Examples
    --------
    >>> import dask.array as da
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(2000, 10, scattered=0.05, random_state=0)
    >>> X = da.from_array(data.X, chunks=(500, 10))
    >>> fit = crm_xp.distributed.conditional_regression(X, data.y)
    >>> bool(abs(fit.coef - data.coef).max() < 0.2)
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
        missing_y=missing_y,
        unseen_levels=unseen_levels,
        family=method.family,
    )
    execution = Execution(
        backend=backend, device=device, random_state=random_state, progress=progress
    )
    regression = Regression(method, reading, execution)
    roles = Roles(sample_weight=sample_weight, groups=groups, offset=offset)
    with driving(regression, X, y, roles, sample_size) as driver:
        return fit_conditional(driver)
