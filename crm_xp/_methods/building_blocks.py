"""The pieces that CRM is made of, with the input handling that users get everywhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, map_chunks, move_like
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.location import sort_present, spatial_median
from crm_xp._core.statistics.neighbors import N_NEIGHBORS, fill_from_neighbors
from crm_xp._core.statistics.qn import sorted_qn
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._core.statistics.weights import HAMPEL_LEVELS, hampel
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.arrays import as_float_array, first_true
from crm_xp._data.inputs.options import check_count, check_levels, check_number
from crm_xp._data.inputs.table import Table, as_vector, computing, read_new_rows, read_table


def qn_scale(X: Any) -> Array:
    """Compute the Qn scale of Rousseeuw and Croux, exactly, in O(n log n) time a column.

    Parameters
    ----------
    X : array or data frame of shape (n,) or (n, p)
        Missing values are skipped.

    Returns
    -------
    array of shape () or (p,)
        Consistent for the standard deviation of normal data, with a small-sample correction.
        It is 0 when about a quarter of all pairs are ties.

    Examples
    --------
    >>> import crm_xp
    >>> round(float(crm_xp.qn_scale([1.0, 2.0, 3.0, 4.0, 1000.0])), 3)
    1.873
    """
    is_vector = len(X.shape if hasattr(X, "shape") else as_float_array(X, "X").shape) == 1
    with computing(read_table(as_vector(X, "X")[:, None] if is_vector else X)) as place:
        values = place.values
        xp, (n, p) = backend_of(values).xp, values.shape

        def scales(some: slice) -> Array:
            columns = values[:, some].T
            return sorted_qn(*sort_present(columns, ~xp.isnan(columns)))

        qn = xp.concat(list(map_chunks(scales, values, length=p, width=2 * n)))
    return qn[0] if is_vector else qn


def l1_median(X: Any) -> Array:
    """Find the point with the least summed Euclidean distance to the rows.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        It must have no missing cell.

    Returns
    -------
    array of shape (p,)

    Examples
    --------
    >>> import crm_xp
    >>> crm_xp.l1_median([[0, 0], [2, 0], [0, 2], [900, 900]]).round(3)
    array([1., 1.])
    """
    table = read_table(X)
    _refuse_missing(table, "X")
    with computing(table) as place:
        values = place.values
        return spatial_median(values)


def hampel_weights(
    r: Any, *, levels: Sequence[float] = HAMPEL_LEVELS, scale: float | None = None
) -> Array:
    """Weigh residuals with Hampel's redescending function.

    Parameters
    ----------
    r : array of shape (n,)
        The residuals.
    levels : (float, float, float), default (0.95, 0.975, 0.999)
        The normal quantile levels at which the weight leaves 1, starts its final descent and
        reaches 0.
    scale : float, optional
        By default ``1.4826 * median(abs(r))``. If that is 0, the zero residuals lie on an exact
        fit: they get weight 1 and the others 0.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import crm_xp
    >>> crm_xp.hampel_weights([0.5, -1.8, 2.5, 9.0], scale=1).round(2)
    array([1.  , 0.91, 0.34, 0.  ])
    """
    levels = check_levels(levels, "levels")
    table = read_table(as_vector(r, "r")[:, None], "r")
    _refuse_missing(table, "r")
    with computing(table) as place:
        values = place.values
        backend, r = backend_of(values), values[:, 0]
        sigma = float(residual_scale(r)) if scale is None else check_number("scale", scale, 0)
        return hampel(r, sigma, levels) if sigma > 0 else backend.xp.astype(r == 0, r.dtype)


def impute_nearest(X: Any, cells: Any, donors: Any, n_neighbors: int = N_NEIGHBORS) -> Any:
    """Fill cells with the mean of the donors that are nearest on the rest of their row.

    The distance is Euclidean, in the units given, so standardise first if those differ. Of
    donors that are equally near, the earlier is taken.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The rows to repair.
    cells : bool array of shape (n, p)
        The cells to fill. Missing cells are filled too.
    donors : array or data frame of shape (m, p), or bool array of shape (n,)
        Complete rows to take values from, or the mask of such rows in ``X``.
    n_neighbors : int, default 2
        The number of donors to average. A categorical cell takes the nearest one's level.

    Returns
    -------
    array or data frame of shape (n, p)
        A copy of ``X`` with the cells filled.

    Examples
    --------
    >>> import crm_xp
    >>> donors = [[0.0, 10.0], [1.0, 20.0], [9.0, 90.0]]
    >>> crm_xp.impute_nearest([[0.4, -999.0]], [[False, True]], donors)
    array([[ 0.4, 15. ]])
    """
    n_neighbors = check_count("n_neighbors", n_neighbors)
    table, pool = _read_rows_and_donors(X, donors)
    if pool.shape[0] < n_neighbors:
        raise InputError(f"donors has {pool.shape[0]} rows: n_neighbors={n_neighbors} needs more.")
    with computing(table) as place:
        values = place.values
        backend = backend_of(values)
        xp = backend.xp
        cells = _read_mask(cells, table) | xp.isnan(values)
        (rows,) = xp.nonzero(xp.any(cells, axis=1))
        old, cells = xp.take(values, rows, axis=0), xp.take(cells, rows, axis=0)
        discrete = backend.asarray(table.schema.categorical)
        new = fill_from_neighbors(old, cells, move_like(pool, values), n_neighbors, discrete)
        return table.like_values(backend.put_rows(xp.asarray(values, copy=True), rows, new))


def _read_rows_and_donors(X: Any, donors: Any) -> tuple[Table, Array]:
    if len(donors.shape if hasattr(donors, "shape") else np.shape(donors)) != 1:
        pool = read_table(donors, "donors")
        _refuse_missing(pool, "donors")
        return read_new_rows(X, pool.schema, source="donors")[0], pool.values
    table = read_table(X)
    with backend_of(table.values).current():
        return table, _donors_among(table, donors)


def _donors_among(table: Table, donors: Any) -> Array:
    xp = backend_of(table.values).xp
    mask = move_like(as_vector(donors, "donors"), table.values)
    if mask.shape[0] != table.values.shape[0] or bool(xp.any((mask != 0) & (mask != 1))):
        raise InputError("donors must be a table of rows, or one True or False for each row of X.")
    pool = Table(xp.take(table.values, xp.nonzero(mask)[0], axis=0), table.schema)
    _refuse_missing(pool, "donors")
    return pool.values


def _read_mask(cells: Any, table: Table) -> Array:
    backend = backend_of(table.values)
    framed = not is_array(cells) and frames.as_frame(cells, "cells") is not None
    mask = read_table(cells, "cells").values if framed else as_float_array(cells, "cells")
    shape = (table.values.shape[0], len(table.schema.columns))
    if tuple(mask.shape) != shape:
        raise InputError(f"cells must have the shape of X, {shape}, not {tuple(mask.shape)}.")
    mask = move_like(mask, table.values) != 0
    return backend.xp.take(mask, backend.asarray(table.schema.sources), axis=1)


def _refuse_missing(table: Table, name: str) -> None:
    backend = backend_of(table.values)
    with backend.current():
        missing = backend.xp.isnan(table.values)
        if not bool(backend.xp.any(missing)):
            return
        row, column = first_true(missing)
        raise InputError(
            f"{name} is missing (NaN) in {table.describe_row(row)}, "
            f"{table.schema.describe([column])}. Drop or fill the incomplete rows first."
        )
