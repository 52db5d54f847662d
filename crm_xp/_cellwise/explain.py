"""SPADIMO on its own: which variables make this row an outlier?"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backends import Array, backend_of, map_chunks, move_like
from .._errors import InputError, warn
from .._inputs import frames
from .._inputs.options import check_count, check_etas, check_positions
from .._inputs.schema import Schema
from .._inputs.table import Table, computing, read_table, read_vector
from .._linalg.columns import spread_columns, take_block, take_columns
from .._linalg.products import cross_product
from .._linalg.subsets import squared_distance_without
from .._linalg.systems import dependent_columns
from .._problem.block import with_ones
from .._problem.scaling import protected_columns
from .._robust.columns import summarize_columns
from .._robust.neighbors import MAX_DONORS, fill_from_neighbors
from .spadimo import Moments, Scatter, explain_rows, largest_cells
from .sparse_pls import sparse_direction

ETAS = tuple(round(0.9 - 0.05 * step, 2) for step in range(17))

# Scale units at which a fill value is cut, so that its square stays finite in float32.
_FARTHEST = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class SpadimoPath:
    """What each sparsity level gives, for m rows and e levels.

    Attributes
    ----------
    etas : tuple of float
        The levels, sparsest first.
    cells : bool array of shape (m, e, p)
        The cells that are left out.
    direction : array of shape (m, e, p)
    after : array of shape (m, e)
        The outlyingness without those cells.
    cutoff : array of shape (m, e)
        What ``after`` must fall below; 0 where no cell remains.
    """

    etas: tuple[float, ...]
    cells: Array
    direction: Array
    after: Array
    cutoff: Array


@dataclass(frozen=True)
class _Search:
    scatter: Scatter
    etas: tuple[float, ...]
    n_components: int
    columns: Array  # those that are examined
    width: int  # of all columns

    def direction(self, z: Array, eta: Array | float) -> Array:
        return sparse_direction(z, self.scatter.covariance, eta, self.n_components)

    def propose(self, z: Array, eta: float) -> Array:
        return largest_cells(z, eta) if self.n_components == 1 else self.direction(z, eta) != 0

    def explain(self, z: Array) -> tuple[Array, ...]:
        """The cells, direction, eta, and outlyingness before and after, of each row."""
        backend = backend_of(z)
        xp = backend.xp
        cells, after, stage = explain_rows(z, self.scatter, self.etas, self.propose)
        eta = xp.take(backend.asarray([*self.etas, 0.0], z.dtype), stage)
        direction = xp.where(eta[:, None] > 0, self.direction(z, eta[:, None]), 0.0)
        before = xp.sqrt(backend.clip(self.scatter.squared_distance(z), low=0.0))
        after = xp.where(eta > 0, xp.sqrt(after), before)
        return self.widen(cells), self.widen(direction), eta, before, after

    def path(self, z: Array) -> SpadimoPath:
        backend, steps = backend_of(z), []
        xp = backend.xp
        for eta in self.etas:
            cells = self.propose(z, eta)
            after = squared_distance_without(z, cells, self.scatter.precision)
            cutoff = backend.clip(self.scatter.cutoff(cells), low=0.0)
            direction = self.widen(self.direction(z, eta))
            steps.append((self.widen(cells), direction, xp.sqrt(after), xp.sqrt(cutoff)))
        return SpadimoPath(
            self.etas, *(xp.stack(part, axis=1) for part in zip(*steps, strict=True))
        )

    def widen(self, values: Array) -> Array:
        return spread_columns(values, self.columns, self.width)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpadimoResult:
    """The explanations of m rows. A row that no level explains has no cells and ``eta`` 0.

    Attributes
    ----------
    rows : int array of shape (m,)
        Their positions in ``X``.
    outlying : bool array of shape (m,)
        Whether the row is an outlier at all: ``before`` is past the 0.975 quantile. If it is
        not, its cells are merely its largest.
    cell_outliers : bool array or data frame of shape (m, p)
        The cells without which the row is not outlying.
    direction : array of shape (m, p)
        The sparse unit direction of greatest outlyingness, in Qn units.
    eta : array of shape (m,)
        The first sparsity level that explained the row.
    before, after : array of shape (m,)
        The Mahalanobis distance with and without those cells.
    """

    rows: Array
    outlying: Array
    cell_outliers: Any
    direction: Array
    eta: Array
    before: Array
    after: Array
    _z: Array
    _search: _Search
    _schema: Schema
    _labels: Any

    @cached_property
    def path(self) -> SpadimoPath:
        """The results at every level. They are computed on first use, as they can be large."""
        with backend_of(self._z).computing():
            return self._search.path(self._z)

    def __repr__(self) -> str:
        outlying = int(backend_of(self.rows).xp.count_nonzero(self.outlying))
        return f"<SpadimoResult: {self.rows.shape[0]:,} rows, {outlying:,} outlying>"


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
    most suspect cells, until the rest is no longer far from the weighted cloud of all rows.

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
    weights = _read_weights(weights, table)
    rows = _read_rows(rows, weights)
    with computing(table, backend, device) as values:
        xp = backend_of(values).xp
        Z, search = _prepare(values, move_like(weights, values), table, protect, etas, n_components)
        chosen = xp.take(Z, move_like(rows, Z), axis=0)
        z = search.scatter.standardize(take_columns(chosen, search.columns))
        parts = map_chunks(lambda some: search.explain(z[some, :]), z, width=8 * z.shape[1])
        found = [move_like(xp.concat(part), table.values) for part in zip(*parts, strict=True)]
        return _result(
            table, rows, move_like(z, table.values), move_like(search, table.values), *found
        )


def _read_weights(weights: Any, table: Table) -> Array:
    weights, (n, p) = read_vector(weights, "weights", table), table.values.shape
    xp = backend_of(weights).xp
    if bool(xp.any((weights < 0) | (weights > 1))):
        raise InputError("weights must lie from 0 to 1: divide them by their largest.")
    n_weighted = int(xp.count_nonzero(weights))
    if n_weighted <= p or float(xp.sum(weights)) <= 1:
        raise InputError(
            f"SPADIMO needs more rows than columns, but X has {n} rows ({n_weighted} with a "
            f"positive weight) and {p} columns. Add rows, raise the weights or drop columns."
        )
    return weights


def _read_rows(rows: Any, weights: Array) -> Array:
    backend = backend_of(weights)
    if rows is None:
        return backend.xp.nonzero(weights < 1)[0]
    return backend.asarray(check_positions("rows", rows, weights.shape[0]))


def _prepare(
    X: Array, weights: Array, table: Table, protect: Any, etas: tuple[float, ...], n_components: int
) -> tuple[Array, _Search]:
    """The complete data in Qn units, and the search in their weighted cloud."""
    backend, summary = backend_of(X), summarize_columns(X)
    xp = backend.xp
    Z = backend.clip((X - summary.median) / summary.spread, -_FARTHEST, _FARTHEST)
    Z = _fill_missing(Z, weights)
    moments = Moments(cross_product(with_ones(Z), weights))
    examined = np.flatnonzero(~protected_columns(protect, table.schema, summary))
    if len(examined) < 2:
        raise InputError("SPADIMO compares cells, so X needs two columns that protect leaves free.")
    redundant = dependent_columns(take_block(moments.covariance, backend.asarray(examined)))
    if redundant.any():
        warn(f"Redundant, so not examined: {table.schema.describe(examined[redundant])}.")
    columns = backend.asarray(examined[~redundant])
    mean = take_columns(moments.shift, columns)
    scatter = Scatter.of(mean, take_block(moments.covariance, columns), xp.ones_like(mean))
    return Z, _Search(scatter, etas, min(n_components, columns.shape[0]), columns, X.shape[1])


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
    search: _Search,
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
        outlying=before**2 >= search.scatter.cutoffs[0],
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
