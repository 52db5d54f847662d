"""SPADIMO on its own: which variables make this row an outlier?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_chunks, move_like, to_numpy
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.columns import take_block, take_columns
from crm_xp._core.linalg.sums import Moments, Scatter
from crm_xp._core.linalg.systems import dependent_columns
from crm_xp._core.statistics.neighbors import MAX_DONORS, fill_from_neighbors
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.options import check_count, check_etas, check_positions
from crm_xp._data.inputs.response import read_vector
from crm_xp._data.inputs.table import Table, Workplace, computing, read_table
from crm_xp._data.standardizing.scaling import describe_predictors
from crm_xp._methods.crm.spadimo import outlying_cutoff

from .spadimo_result import SpadimoResult
from .spadimo_search import Search

ETAS = tuple(round(0.9 - 0.05 * step, 2) for step in range(17))

# Scale units at which a fill value is cut, so that its square stays finite in float32.
_FARTHEST = 1e12


def spadimo(
    X: Any,
    weights: Any,
    rows: Any = None,
    n_components: int = 1,
    *,
    etas: Sequence[float] = ETAS,
    protect: Any = "auto",
    backend: str | None = None,
    device: Any = None,
) -> SpadimoResult:
    """Find the variables that make each of some rows an outlier.

    SPADIMO (Debruyne, Höppner, Serneels and Verdonck 2019) leaves out more and more of a row's
    most suspect cells, until the rest is no longer far from the weighted mean of all rows.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        Missing cells are filled by the neighbour rule, and never flagged.
    weights : array of shape (n,)
        Case weights from 0 to 1 that are low for outliers, such as a robust fit's.
    rows : int, sequence of int or bool mask, optional
        The positions of the rows to explain. By default, those with a weight below 1.
    n_components : int, default 1
        The components of the sparse PLS that gives the direction. One ranks the cells by their
        size; more take the correlations into account.
    etas : sequence of float, default (0.9, 0.85, ..., 0.1)
        The sparsity levels to try, from the highest.
    protect, backend, device
        As in `crm`.

    Returns
    -------
    SpadimoResult

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 5, row_fraction=0, random_state=0)
    >>> X = data.X.copy()
    >>> X[7, [1, 3]] = 9, -9
    >>> weights = crm_xp.mm_regression(X, data.y).weights
    >>> crm_xp.spadimo(X, weights, rows=[7]).cell_outliers
    array([[False,  True, False,  True, False]])
    """
    etas, n_components = check_etas(etas), check_count("n_components", n_components)
    table = read_table(X)
    home = backend_of(table.values)
    with home.current():
        weights = _read_weights(weights, table)
        rows = _read_rows(rows, weights)
    with computing(table, backend, device) as place:
        xp = place.backend.xp
        Z, search = _prepare(place, place.receive(weights), table, protect, etas, n_components)
        chosen = xp.take(Z, move_like(rows, Z), axis=0)
        z = take_columns(chosen, search.columns) - search.scatter.mean
        parts = map_chunks(lambda some: search.explain(z[some, :]), z, width=8 * z.shape[1])
        found = [move_like(xp.concat(part), table.values) for part in zip(*parts, strict=True)]
        z, search = move_like((z, search), table.values)
        with home.current():
            return _result(table, rows, z, search, *found)


def _read_weights(weights: Any, table: Table) -> Array:
    weights, (n, p) = read_vector(weights, "weights", table), table.values.shape
    xp = backend_of(weights).xp
    if bool(xp.any((weights < 0) | (weights > 1))):
        raise InputError("weights must lie from 0 to 1: divide them by their largest.")
    n_weighted = int(xp.count_nonzero(weights))
    if n_weighted <= p or float(xp.sum(weights)) <= 1:
        raise InputError(
            f"SPADIMO needs more rows than columns, but X has {n} rows ({n_weighted} with a "
            f"positive weight) and {p} columns. Add rows, raise the weights or drop columns; "
            "find_cells and penalized_regression take wide tables."
        )
    return weights


def _read_rows(rows: Any, weights: Array) -> Array:
    backend = backend_of(weights)
    if rows is None:
        return backend.xp.nonzero(weights < 1)[0]
    return backend.asarray(check_positions("rows", rows, weights.shape[0]))


def _prepare(
    place: Workplace,
    weights: Array,
    table: Table,
    protect: Any,
    etas: tuple[float, ...],
    n_components: int,
) -> tuple[Array, Search]:
    """The complete data in Qn units, and the search under their weighted mean and covariance."""
    backend, X = place.backend, place.values
    summary, flaggable = describe_predictors(X, table.schema, protect)
    Z = backend.clip(place.receive((X - summary.median) / summary.spread), -_FARTHEST, _FARTHEST)
    Z = _fill_missing(Z, weights)
    moments = Moments.of(Z, weights)
    examined = np.flatnonzero(to_numpy(flaggable))
    covariance = moments.covariance(lost=1)
    if len(examined) < 2:
        raise InputError("SPADIMO compares cells, so X needs two columns that protect leaves free.")
    redundant = dependent_columns(take_block(covariance, backend.asarray(examined)))
    if redundant.any():
        warn(
            f"Redundant, so not examined: {table.schema.describe(examined[redundant])}. "
            "Drop what is redundant to silence this."
        )
    columns = backend.asarray(examined[~redundant])
    scatter = Scatter.of(take_columns(moments.mean, columns), take_block(covariance, columns))
    return Z, Search(scatter, etas, min(n_components, columns.shape[0]), columns, X.shape[1])


def _fill_missing(Z: Array, weights: Array) -> Array:
    backend = backend_of(Z)
    xp, missing = backend.xp, backend.xp.isnan(Z)
    (rows,) = xp.nonzero(xp.any(missing, axis=1))
    if rows.shape[0] == 0:
        return Z
    Z = xp.where(missing, 0.0, Z)
    (trusted,) = xp.nonzero(weights >= xp.max(weights) / 2)
    trusted = trusted[:: -(-trusted.shape[0] // MAX_DONORS)]
    X, gaps, donors, lacking = (
        xp.take(a, i, axis=0) for i in (rows, trusted) for a in (Z, missing)
    )
    return backend.put_rows(Z, rows, fill_from_neighbors(X, gaps, donors, lacking=lacking))


def _result(
    table: Table,
    rows: Array,
    z: Array,
    search: Search,
    cells: Array,
    direction: Array,
    eta: Array,
    before: Array,
    after: Array,
) -> SpadimoResult:
    xp = backend_of(z).xp
    values = xp.take(table.values, rows, axis=0)
    part = Table(values, table.schema, None if table.frame is None else table.frame[rows])
    return SpadimoResult(
        rows=rows,
        outlying=before**2 >= outlying_cutoff(xp.zeros_like(z, dtype=xp.bool), z),
        cell_outliers=part.like_cells(cells & ~xp.isnan(values)),
        direction=direction,
        eta=eta,
        before=before,
        after=after,
        _z=z,
        _search=search,
        _schema=table.schema,
        _labels=frames.row_labels(part.frame),
    )
