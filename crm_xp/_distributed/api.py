"""Distributed CRM, as the user calls it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._backends import HOST, current_budget
from .._cellwise.crm import CRM
from .._cellwise.loop import Loop
from .._cellwise.operations import LocalRows
from .._cellwise.options import ETAS
from .._cellwise.start import find_start
from .._inputs.options import Seed, check_count, check_flag, make_generator
from .._inputs.table import Table, Workplace, read_table
from .._method import Regression
from .._problem.census import check_size, warn_of_contamination
from .._problem.problem import Problem
from .._problem.rows import StandardizedRows
from .._problem.scaling import choose_scaling
from .._progress import stages
from .._results.build import regression_fields
from .._results.fits import RegressionFit
from .._robust.neighbors import MAX_DONORS
from .._robust.weights import HAMPEL_LEVELS
from .fit import DistributedFit
from .lazy import row_collections
from .operations import DistributedRows
from .outcome import row_results, totals
from .sample import draw_sample
from .source import open_source
from .start import polish_start
from .visit import PartitionRows, Plan

_ROWS_PER_COEFFICIENT = 20  # in the sample: twice what the robust search looks at


def crm(
    X: Any,
    y: Any,
    *,
    sample_size: int = 100_000,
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
) -> DistributedFit:
    """Fit `crm_xp.crm` to row partitions, on the current Dask client or the local scheduler.

    The centre, the scales, the start and the donors come from a uniform sample. The
    cross-products are summed over all rows, and every row is weighed and repaired. The data are
    read about eight times, and need not fit in memory.

    Parameters
    ----------
    X : Dask array or Dask data frame of shape (n, p)
        The predictors. They must give the same rows each time that they are computed.
    y : Dask array, Dask series or array of shape (n,)
        The response, matched to the rows of ``X`` by position. It may be cut differently.
    sample_size : int, default 100_000
        The rows that the driver holds; at least 20 for each coefficient are taken. With no more
        rows than this in all, the fit is that of `crm_xp.crm`.
    outlyingness_factor, etas, hampel, start, center, scale, fit_intercept, protect
        As in `crm_xp.crm`.
    max_donors : int or None, default 10_000
        As in `crm_xp.crm`, but at most half of ``sample_size``.
    tol, max_iter, variant, random_state, progress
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
    return _fit(**locals())


def _fit(X: Any, y: Any, sample_size: int, **options: Any) -> DistributedFit:
    run = Regression.of(CRM, **options)
    method, rng = cast(CRM, run.method), make_generator(run.random_state)
    settings, intercept = method.settings, method.scaling.fit_intercept
    sample_size = check_count("sample_size", sample_size)
    with stages("CRM", check_flag("progress", run.progress)) as announce, HOST.computing():
        announce("sampling")
        source = open_source(X, y, intercept)
        n_coef = len(source.schema.features) + intercept
        check_size(source.n_rows, n_coef)
        sample_size = max(sample_size, _ROWS_PER_COEFFICIENT * n_coef)
        drawn, pool = draw_sample(source, sample_size, settings.max_donors, rng)
        table, y = read_table(Table(drawn.X, source.schema)), drawn.y

        announce("standardising")
        user = choose_scaling(table.values, y, source.schema, method.scaling)
        scaling = user.at(Workplace(table.values, HOST))
        sample = LocalRows(StandardizedRows.of(table.values, y, user), scaling, settings, pool)
        plan = Plan(user, settings, run.backend, run.device, current_budget())
        rows = DistributedRows(sample, source, plan)
        problem = _pose(rows, table)

        announce("robust start")
        start = find_start(method.start, problem, settings.variant, rng)
        if start.n_iter and method.start == "mm" and source.n_rows > sample_size:
            start = replace(start, coef=polish_start(rows, problem, start.coef))
        estimate = Loop(rows, problem, settings).run(start, announce)

        announce("results")
        fields = regression_fields("CRM", table, problem, estimate)
        fields = settings.variant.report(fields, table.values, y, method.scaling)
        return _result(rows, estimate.coef, RegressionFit(**fields))


def _pose(rows: DistributedRows, sample: Table) -> Problem:
    """The sample's rows, under the census of all rows: that decides which columns are fitted."""
    census = rows.total(PartitionRows.census)
    problem = Problem.of(rows.sample.rows, rows.sample.scaling, rows.plan.scaling, census, sample)
    warn_of_contamination(census)
    if census.n_incomplete:
        rows.fill_gaps(problem.filler)
    return problem


def _result(rows: DistributedRows, coef: np.ndarray, model: RegressionFit) -> DistributedFit:
    scaling, found = rows.plan.scaling, rows.total(totals, coef)
    graph, results = rows.lazily(row_results, coef, model.intercept - scaling.to_user(coef)[0])
    fields = vars(model) | row_collections(rows.source, graph, results, coef.dtype)
    fields["r_squared"] = found.variation.r_squared(centered=scaling.fit_intercept)
    return DistributedFit(**fields, model=model, _totals=found)
