"""SPADIMO's search over the sparsity levels, for rows in Qn units."""

from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.columns import spread_columns
from crm_xp._core.linalg.products import ratio_or_zero, row_dot
from crm_xp._core.linalg.subsets import squared_distance_without
from crm_xp._core.linalg.sums import Scatter
from crm_xp._format import Stored, stored_as
from crm_xp._methods.crm.spadimo import explain_rows, largest_cells, outlying_cutoff


@dataclass(frozen=True, eq=False, repr=False)
class SpadimoPath(Stored):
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


@stored_as("spadimo search")
@dataclass(frozen=True)
class Search:
    scatter: Scatter
    etas: tuple[float, ...]
    n_components: int
    columns: Array  # those that are examined
    width: int  # of all columns

    def direction(self, z: Array, eta: Array | float) -> Array:
        return sparse_direction(z, self.scatter.covariance, eta, self.n_components)

    def propose(self, z: Array, eta: Array | float) -> Array:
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
            cutoff = backend.clip(outlying_cutoff(cells, z), low=0.0)
            direction = self.widen(self.direction(z, eta))
            steps.append((self.widen(cells), direction, xp.sqrt(after), xp.sqrt(cutoff)))
        fields = (xp.stack(part, axis=1) for part in zip(*steps, strict=True))
        return SpadimoPath(self.etas, *fields)

    def widen(self, values: Array) -> Array:
        return spread_columns(values, self.columns, self.width)


def sparse_direction(z: Array, covariance: Array, eta: Array | float, n_components: int) -> Array:
    """A unit direction for each row of ``z``, by sparse NIPALS of that row's indicator.

    NIPALS deflates the whole weighted data matrix ``Z`` for each row. But every quantity that
    it needs is a product with ``Z'Z``, a multiple of ``covariance``, or with the row itself, so
    all rows go at once and nothing of size n is made.
    """
    xp = backend_of(z).xp
    remaining = _unit(z)  # Z'e, for the deflated indicator e
    active = xp.zeros_like(z, dtype=xp.bool)
    components: list[tuple[Array, Array]] = []
    direction = xp.zeros_like(z)
    for _ in range(n_components):
        v = _deflate(remaining, components)
        threshold = eta * xp.max(xp.abs(v), axis=1, keepdims=True)
        active = active | (xp.abs(v) >= threshold)
        v = _unit(xp.where(active, v - xp.sign(v) * threshold, 0.0))
        r = _on_original_columns(v, components)  # The score is t = Z r.
        covariances = r @ covariance
        variance = row_dot(r, covariances)
        slope = ratio_or_zero(row_dot(r, remaining), variance)
        loading = xp.where(active, ratio_or_zero(_deflate(covariances, components), variance), 0.0)
        remaining = remaining - slope * covariances
        components.append((v, loading))
        direction = direction + slope * r
    return _unit(direction)


def _deflate(products: Array, components: list[tuple[Array, Array]]) -> Array:
    """``Z'a`` for the deflated ``Z``, from that for the original one."""
    for v, loading in components:
        products = products - loading * row_dot(v, products)
    return products


def _on_original_columns(weights: Array, components: list[tuple[Array, Array]]) -> Array:
    """The weights on the original ``Z`` that give the same score as these on the deflated one."""
    for v, loading in reversed(components):
        weights = weights - v * row_dot(loading, weights)
    return weights


def _unit(rows: Array) -> Array:
    return ratio_or_zero(rows, backend_of(rows).xp.sqrt(row_dot(rows, rows)))
