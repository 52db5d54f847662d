"""The mean and scatter of the rows by EM, and each cell's residual under them."""

from collections.abc import Callable

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.conditioning import map_like_rows
from crm_xp._core.linalg.sums import Moments, Scatter

from .densities import NORMAL_DOF
from .marginals import Marginals
from .model import Row, RowModel
from .settings import SETTINGS

#: Improves on the conditional means and covariances of some rows, given their indices.
Sharpen = Callable[[Row, Array], tuple[Array, Array]]


def first_rows(marginals: Marginals, X: Array, unknown: Array, dof: float = NORMAL_DOF) -> RowModel:
    """With the unknown cells at their medians."""
    xp = backend_of(X).xp
    z = xp.where(unknown, 0.0, marginals.forward(X))
    moments = Moments.of(z, xp.ones_like(z[:, 0]))
    return RowModel.of(
        marginals, _scatter(marginals, moments, 0.0, SETTINGS.first_ridge), dof, X.shape[0]
    )


def update_rows(
    model: RowModel, X: Array, unknown: Array, ridge: float | None, sharpen: Sharpen | None = None
) -> RowModel:
    """One EM step for the mean and scatter of a multivariate t, by default with the last ridge."""
    backend, p, ridge = backend_of(X), X.shape[1], ridge or SETTINGS.heavy_tail_ridges[-1]

    def expect(some: Array) -> tuple[Array, Array, Array | float]:
        row = Row.at(model, X, unknown, some)
        means, covariance = sharpen(row, some) if sharpen else (row.means, row.covariance)
        filled = row.lists.place(means, row.filled) + model.scatter.mean
        return (
            filled,
            1 / row.inflation,
            0.0 if row.complete else row.lists.sum_blocks(covariance, p),
        )

    # One product of all rows is much faster than one for each chunk.
    filled, weights, unseen = backend.xp.empty_like(X), backend.xp.empty_like(X[:, 0]), 0.0
    for some, parts in map_like_rows(expect, backend.arange(X.shape[0]), unknown, X):
        filled, weights = (
            backend.put_rows(a, some, b) for a, b in zip((filled, weights), parts[:2], strict=True)
        )
        unseen = unseen + parts[2]
    scatter = _scatter(model.marginals, Moments.of(filled, weights), unseen, ridge)
    return RowModel.of(model.marginals, scatter, model.dof, X.shape[0], model.discrete_columns)


def _scatter(
    marginals: Marginals, moments: Moments, unseen: Array | float, ridge: float
) -> Scatter:
    xp, covariance = backend_of(moments.products).xp, moments.covariance(unseen=unseen)
    least = 100 * float(xp.finfo(covariance.dtype).eps)  # A smaller ridge is lost in rounding.
    variance = xp.linalg.diagonal(covariance)
    # A rare level has little variance to begin with, which a full ridge would swamp.
    ridges = xp.where(marginals.discrete, 1e-4 * variance + 1e-9, max(ridge, least))
    return Scatter.of(moments.mean, covariance, ridges)


def by_row(
    measure: Callable[[Row], tuple[Array, ...]], model: RowModel, X: Array, unknown: Array
) -> list[Array]:
    """The arrays that ``measure`` gives for chunks of rows, for all rows."""
    backend, n = backend_of(X), X.shape[0]
    found: list[Array] = []
    for some, parts in map_like_rows(
        lambda i: measure(Row.at(model, X, unknown, i)), backend.arange(n), unknown, X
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
        lambda row: (row.residuals[0] / row.residuals[1], row.distance, row.n_known),
        model,
        X,
        unknown,
    )
