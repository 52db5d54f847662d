"""The mean and scatter of the rows by EM, and each cell's residual under them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, cut, to_numpy
from crm_xp._core.linalg.like_rows import map_like_rows
from crm_xp._core.linalg.sums import Moments, NormalEquations, Scatter

from .densities import NORMAL_DOF
from .marginals import Marginals
from .rows import Examined, Row, RowModel
from .settings import SETTINGS

_ROWS_FOR_A_PRODUCT = 4  # for each column
_MOST_SPARSE = 8  # columns that get a regression of their own, at the cost of a product each

#: Improves on the conditional means and covariances of some rows, given their indices.
Sharpen = Callable[[Row, Array], tuple[Array, Array]]


def first_rows(marginals: Marginals, X: Array, unknown: Array, dof: float = NORMAL_DOF) -> RowModel:
    """With the unknown cells at their medians."""
    xp, n = backend_of(X).xp, X.shape[0]
    moments = Moments.of(mapped_table(marginals, X, unknown), xp.ones_like(X[:, 0]))
    counts = to_numpy(xp.count_nonzero(unknown, axis=0))
    most = np.argsort(-counts, kind="stable")[:_MOST_SPARSE]
    sparse = tuple(
        j for j in most.tolist() if SETTINGS.bad_shares[1] * n < counts[j] < n - 2 * X.shape[1]
    )
    covariance = moments.covariance()
    scatter = _scatter(marginals, moments.mean, covariance, SETTINGS.light_tail_ridges[0])
    return replace(RowModel.of(marginals, scatter, dof, n), sparse_columns=sparse)


def update_rows(
    model: RowModel,
    X: Array,
    unknown: Array,
    ridge: float | None,
    inflation: Array = None,
    sharpen: Sharpen | None = None,
) -> RowModel:
    """One EM step for the mean and scatter of a multivariate t, by default with the last ridge.

    A search under this model gives the complete rows' ``inflation``, which saves their product
    with the precision matrix. It is NaN for a row that must be conditioned again.
    """
    (n, p), unseen = X.shape, 0.0
    products: Array = 0.0
    # One product of many rows is much faster than one for each chunk of the E-step.
    for rows in cut(X, n, p, least_numbers=_ROWS_FOR_A_PRODUCT * p * p):
        own, uncertainty = _expect(model, X, unknown, rows, inflation, sharpen)
        products, unseen = products + own, unseen + uncertainty
    ridge, moments = ridge or SETTINGS.heavy_tail_ridges[-1], Moments(products[0, ...])
    mean, covariance = moments.mean, moments.covariance(unseen=unseen)
    for k, j in enumerate(model.sparse_columns):
        recorded = Moments(products[k + 1, ...])
        mean, covariance = _with_regression(mean, covariance, j, recorded, unseen / moments.total)
    scatter = _scatter(model.marginals, mean, covariance, ridge)
    updated = RowModel.of(model.marginals, scatter, model.dof, n, model.discrete_columns)
    return replace(updated, sparse_columns=model.sparse_columns)


def _with_regression(
    mean: Array, covariance: Array, j: int, recorded: Moments, unseen: Array
) -> tuple[Array, Array]:
    """With column j's regression on the others taken from the rows in which it is ``recorded``.

    EM converges to that regression too, but only at the rate of the share of cells that are known.
    """
    backend = backend_of(mean)
    own = backend.xp.astype(backend.arange(mean.shape[0]) == j, mean.dtype)
    others = (1 - own) * (1 - own[:, None])
    known = recorded.covariance() + unseen * others
    slopes = NormalEquations(known * others + own * own[:, None], known[j, :] * (1 - own)).solve()
    noise = backend.clip(known[j, j] - slopes @ known[j, :], low=0.0)
    level = recorded.mean[j] + slopes @ (mean - recorded.mean)
    change = backend.identity(mean.shape[0], mean.dtype) + own[:, None] * (slopes - own)
    changed = change @ covariance @ change.T + noise * own * own[:, None]
    # A loose relation may be curved, and must not be extended to where the gaps are.
    close, xp = noise < SETTINGS.tight_share * known[j, j], backend.xp
    return xp.where(close, mean + own * (level - mean), mean), xp.where(close, changed, covariance)


def _expect(
    model: RowModel,
    X: Array,
    unknown: Array,
    block: slice,
    inflation: Array,
    sharpen: Sharpen | None,
) -> tuple[Array, Array | float]:
    """The weighted products of a ``block`` of filled rows, and the fills' summed covariance.

    The products are of all rows, and then of those in which each sparse column is known.
    """
    X, unknown = X[block, :], unknown[block, :]
    backend, (n, p), unseen = backend_of(X), X.shape, 0.0
    xp = backend.xp

    def expect(some: Array, most: int) -> tuple[Array, Array, Array | float]:
        row = Row.at(model, X, unknown, some, most)
        if row.complete:
            return row.mapped, row.inflation, 0.0
        means, covariance = (
            sharpen(row, some + block.start) if sharpen else (row.means, row.covariance)
        )
        filled = row.lists.place(means + row.lists.at_columns(model.scatter.mean), row.mapped)
        return filled, row.inflation, row.lists.sum_blocks(covariance, p)

    if inflation is None:
        rows, filled, inflation = backend.arange(n), xp.empty_like(X), xp.empty_like(X[:, 0])
    else:
        filled, inflation = (
            mapped_table(model.marginals, X),
            xp.asarray(inflation[block], copy=True),
        )
        (rows,) = xp.nonzero(xp.isnan(inflation) | xp.any(unknown, axis=1))
    for some, (part, own, uncertainty) in map_like_rows(expect, rows, unknown, X):
        filled, unseen = backend.put_rows(filled, some, part), unseen + uncertainty
        inflation = backend.put_rows(inflation, some, own)
    weights = [
        1 / inflation,
        *(xp.where(unknown[:, j], 0.0, 1 / inflation) for j in model.sparse_columns),
    ]
    return xp.stack([Moments.of(filled, own).products for own in weights]), unseen


def mapped_table(marginals: Marginals, X: Array, unknown: Array = None) -> Array:
    """With any ``unknown`` cells at their medians."""
    xp = backend_of(X).xp

    def mapped(rows: slice) -> Array:
        z = marginals.forward(X[rows, :])
        return z if unknown is None else xp.where(unknown[rows, :], 0.0, z)

    return collect_chunks(mapped, X, width=4 * X.shape[1])


def _scatter(marginals: Marginals, mean: Array, covariance: Array, ridge: float) -> Scatter:
    xp = backend_of(mean).xp
    least = 100 * float(xp.finfo(covariance.dtype).eps)  # A smaller ridge is lost in rounding.
    variance = xp.linalg.diagonal(covariance)
    # A rare level has little variance to begin with, which a full ridge would swamp.
    ridges = xp.where(marginals.discrete, 1e-4 * variance + 1e-9, max(ridge, least))
    return Scatter.of(mean, covariance, ridges)


def by_row(
    measure: Callable[[Examined], tuple[Array, ...]], model: RowModel, X: Array, unknown: Array
) -> list[Array]:
    """The arrays that ``measure`` gives for chunks of rows, for all rows."""
    backend, n = backend_of(X), X.shape[0]
    found: list[Array] = []
    for some, parts in map_like_rows(
        lambda i, k: measure(Examined(Row.at(model, X, unknown, i, k))),
        backend.arange(n),
        unknown,
        X,
    ):
        if some.shape[0] == n:
            return list(parts)
        found = found or [
            backend.xp.empty((n, *a.shape[1:]), dtype=a.dtype, device=backend.device) for a in parts
        ]
        found = [
            backend.put_rows(whole, some, part) for whole, part in zip(found, parts, strict=True)
        ]
    return found


def studentize(model: RowModel, X: Array, unknown: Array) -> list[Array]:
    """Each cell's standardised residual t, and each row's d² and k."""
    return by_row(
        lambda cells: (cells.residual / cells.sd, cells.row.distance, cells.row.n_known),
        model,
        X,
        unknown,
    )
