"""The bootstrap, as the user calls it."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from crm_xp._core.backends import allowed_threads, backend_of, move_like, select_backend, to_numpy
from crm_xp._core.errors import InputError, warn
from crm_xp._data.inputs.limits import check_memory
from crm_xp._data.inputs.options import Seed, check_count, check_flag, make_generator
from crm_xp._data.inputs.table import Table
from crm_xp._data.reading import Inputs, Roles
from crm_xp._methods.conditional.result import terms_of
from crm_xp._methods.pipeline import Regression
from crm_xp._results.cells import schema_of
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.fits import RegressionFit, estimated_coefficients, family_of

from .resamples import ONE_OUTCOME, Refit, Resampler
from .result import BootstrapResult

_BYTES_A_RESAMPLE = 200  # for its seed and its array of coefficients
#: A coefficient that is lost in this share of the resamples rests on one or two rows.
_FRAGILE = 0.1


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    n_resamples: int = 200,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool | None = None,
) -> BootstrapResult:
    """Estimate standard errors, and the stability of the flags, by refitting on resampled rows.

    Each resample repeats the standardising, the robust start, the detection and the imputation.
    Only the start's global search is skipped: it begins at the fit to the whole data. The rows,
    or else their groups, must be independent.

    Parameters
    ----------
    estimator : any of crm-xp's regressors, or its classifier
        Its options are used. It is not changed, and need not be fitted.
    X : array or data frame of shape (n, p)
    y : array of shape (n,)
    n_resamples : int, default 200
    sample_weight : array of shape (n,), optional
        Rows are drawn with equal chances, and keep their weights.
    groups : array of shape (n,), or a column's name, optional
        As in `crm`, but of one kind. Whole groups are drawn, and the degrees of freedom come from
        their number.
    offset : array of shape (n,), or a column's name, optional
        For a family, as in `conditional_regression`. Each row that is drawn keeps its own. It is
        needed if the estimator was fitted with one.
    n_jobs : int, optional
        The number of processes; -1 for one on each core. By default, as many as the thread
        limit allows if there are seconds of work, and one on a GPU. It does not change the result.
    random_state : int, numpy.random.Generator or None, default 0
    progress : bool, optional
        Show a progress bar. By default, one appears after two seconds.

    Returns
    -------
    BootstrapResult

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 3, random_state=0)
    >>> result = crm_xp.bootstrap(crm_xp.CRMRegressor(), data.X, data.y, n_resamples=50)
    >>> bool((result.std_error < 0.1).all())
    True
    """
    from crm_xp._integrations.sklearn.supervised import read_for  # It loads scikit-learn.

    n_resamples = check_count("n_resamples", n_resamples, 2)
    shown = progress is None or check_flag("progress", progress)
    _check_offset(estimator, offset)
    roles = Roles(sample_weight=sample_weight, groups=groups, offset=offset)
    regression, inputs = read_for(estimator, X, y, roles)
    if len(inputs.responses) > 1:
        raise InputError("The bootstrap takes one response: pass one column of y at a time.")
    _check_one_way(inputs.responses[0].groups)
    table = inputs.table
    if table.schema.factors:
        raise InputError(
            "The bootstrap takes neither units, times nor absorbed effects. Use the fit's own "
            "standard errors, with any units as its groups."
        )
    n_bytes = n_resamples * (_BYTES_A_RESAMPLE + 24 * table.values.shape[1])
    check_memory(
        n_bytes, f"n_resamples={n_resamples:,}", "A few thousand are enough for any interval."
    )
    seeds = make_generator(random_state).integers(2**62, size=n_resamples).tolist()
    processes = _processes(n_jobs, table, regression)

    fit = regression.fit(inputs)
    # The resamples keep the whole data's knots and centres, so that their slopes mean the same.
    terms = None if inputs.terms is None else terms_of(fit)
    inputs = Inputs(Table(table.values, schema_of(fit)), inputs.responses, terms)
    resampler = Resampler(
        regression, inputs, (fit.intercept, fit.coef), estimated_coefficients(fit)
    )
    refits = resampler.run(seeds, processes, must_pay=n_jobs is None)
    refits = tqdm(refits, "bootstrap", n_resamples, disable=not shown, delay=0 if progress else 2)
    samples, stability, failures, n_unconverged = _tally(zip(refits, seeds, strict=True), resampler)
    _report_failures(failures, n_resamples)
    stability = move_like(stability, table.values)
    return BootstrapResult(
        fit=fit,
        samples=move_like(samples, table.values),
        cell_stability=table.like_cells(stability) if isinstance(fit, CellwiseFit) else None,
        failures=dict(failures.most_common()),
        n_unconverged=n_unconverged,
        _stability=stability,
        _std_error=_std_error(samples, fit, failures, resampler.n_groups),
        _n_groups=resampler.n_groups,
    )


def _check_one_way(groups: Any) -> None:
    if groups is not None and groups.ndim == 2:
        raise InputError(
            "The bootstrap draws whole groups, which it cannot do for two kinds at once. Pass one "
            "column as groups, or use the fit's own standard errors, which allow for both."
        )


def _check_offset(estimator: Any, offset: Any) -> None:
    """An offset is no option of the estimator, so leaving it out would resample another model."""
    own = family_of(getattr(estimator, "result_", None))
    if own and own.has_offset and offset is None:
        raise InputError(
            "This estimator was fitted with an offset: pass offset= to bootstrap too. To resample "
            "a model with none, pass an estimator that is not fitted."
        )


def _processes(n_jobs: int | None, table: Table, regression: Regression) -> int:
    if n_jobs is not None:
        return -1 if n_jobs == -1 else check_count("n_jobs", n_jobs)
    home = backend_of(table.values)
    on_host = (
        home.on_host
        and select_backend(regression.execution.backend, regression.execution.device, home).on_host
    )
    return allowed_threads() if on_host else 1


def _tally(
    refits: Iterable[tuple[Refit | str, int]], resampler: Resampler
) -> tuple[np.ndarray, np.ndarray, Counter[str], int]:
    """The coefficients, each cell's share of flags, the failures and the unconverged count."""
    n, p = resampler.inputs.table.values.shape
    samples, n_unconverged, drawn, flags = [], 0, np.zeros(n), np.zeros(n * p)
    failures: Counter[str] = Counter()
    for refit, seed in refits:
        if isinstance(refit, str):
            failures[refit] += 1
            continue
        samples.append(refit.coef)
        n_unconverged += not refit.converged
        drawn += np.bincount(resampler.draw(seed), minlength=n) > 0
        flags[refit.cells] += 1
    stability = flags.reshape(n, p) / np.maximum(drawn, 1)[:, None]
    return np.array(samples, dtype=float), stability, failures, n_unconverged


def _std_error(
    samples: np.ndarray, fit: RegressionFit, failures: Counter[str], n_groups: int
) -> tuple[float, ...]:
    """Unlike the sandwich, resampling cannot see the noise of a row or group that fits itself."""
    drawn = np.ma.masked_invalid(samples)
    errors = np.ma.filled(drawn.std(axis=0, ddof=1), np.inf)
    fragile = drawn.count(axis=0).min() < (1 - _FRAGILE) * (len(samples) + failures.total())
    if n_groups:  # Resampling falls short of a variance by one group's share.
        errors *= (n_groups / (n_groups - 1)) ** 0.5
    if (fragile or n_groups) and hasattr(fit, "std_error"):
        errors = np.maximum(errors, to_numpy(fit.std_error))
    if family_of(fit) and hasattr(fit, "std_error"):
        # A separating slope rests on its prior, which is the same in every resample.
        errors[np.isinf(to_numpy(fit.std_error))] = np.inf
    return tuple(errors.tolist())


def _report_failures(failures: Counter[str], n_resamples: int) -> None:
    if not failures:
        return
    reason = failures.most_common(1)[0][0]
    remedy = (
        "The outcome is too rare to resample: use the fit's own standard errors."
        if reason == ONE_OUTCOME
        else "Merge rare levels, drop such columns, or set unseen_levels='missing'."
    )
    message = (
        f"{failures.total()} of {n_resamples} resamples failed and are left out. Most often: "
        f"{reason.rstrip('.')}. {remedy}"
    )
    if n_resamples - failures.total() < 2:
        raise InputError(message)
    warn(message)
