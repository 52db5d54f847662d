"""SPADIMO (Debruyne, Höppner, Serneels and Verdonck 2019): the cells that make a row outlying."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._backends import Array, backend_of
from .._linalg.subsets import squared_distance_without
from .._linalg.systems import invert_symmetric

#: Proposes the cells to leave out of rows ``z`` at a sparsity ``eta``.
Proposal = Callable[[Array, float], Array]

#: Standard deviations at which a cell is blamed when there is no other cell to compare it with.
_GROSS = 3.5


@dataclass(frozen=True)
class Moments:
    """Weighted sums of rows about a fixed origin. Those of partitions add up."""

    products: Array  # (1 + p, 1 + p): the cross-product of [1, X - origin]

    @property
    def shift(self) -> Array:
        """The weighted mean's distance from the origin."""
        return self.products[0, 1:] / self.products[0, 0]

    @property
    def covariance(self) -> Array:
        total, shift = self.products[0, 0], self.shift
        return (self.products[1:, 1:] - total * shift[:, None] * shift) / (total - 1)


@dataclass(frozen=True)
class Scatter:
    """The weighted cloud against which a row's outlyingness is measured."""

    mean: Array
    spread: Array
    covariance: Array  # of (X - mean) / spread
    precision: Array
    cutoffs: Array  # (p + 1,): the 0.975 chi-squared quantile, by the number of cells left out

    @classmethod
    def of(cls, mean: Array, covariance: Array, spread: Array) -> "Scatter":
        covariance = covariance / spread / spread[:, None]
        # Leaving out every cell explains nothing, so no distance passes that cut-off.
        cutoffs = np.append(chdtri(np.arange(mean.shape[0], 0, -1), 0.025), -1.0)
        cutoffs = backend_of(mean).asarray(cutoffs, mean.dtype)
        return cls(mean, spread, covariance, invert_symmetric(covariance), cutoffs)

    def standardize(self, X: Array) -> Array:
        return (X - self.mean) / self.spread

    def squared_distance(self, z: Array) -> Array:
        return backend_of(z).xp.sum(z * (z @ self.precision), axis=1)

    def cutoff(self, cells: Array) -> Array:
        xp = backend_of(cells).xp
        return xp.take(self.cutoffs, xp.count_nonzero(cells, axis=1))


def largest_cells(z: Array, eta: float) -> Array:
    """The proposal of one component: the cells within a factor ``eta`` of the row's largest."""
    xp = backend_of(z).xp
    size = xp.abs(z)
    return size >= eta * xp.max(size, axis=1, keepdims=True)


def explain_rows(
    z: Array, scatter: Scatter, etas: Sequence[float], propose: Proposal = largest_cells
) -> tuple[Array, Array, Array]:
    """For each row, the first proposal without which it is no longer outlying.

    Returns the cells, the squared outlyingness without them, and the position in ``etas``.
    A row that no proposal explains gets no cells, infinity and ``len(etas)``.
    """
    backend = backend_of(z)
    xp, n = backend.xp, z.shape[0]
    cells = xp.zeros_like(z, dtype=xp.bool)
    after = xp.full((n,), xp.inf, dtype=z.dtype, device=backend.device)
    rows = backend.arange(n)
    stage = xp.full_like(rows, len(etas))
    for position, eta in enumerate(etas):
        if rows.shape[0] == 0:
            break
        proposed = propose(z, eta)
        distance = squared_distance_without(z, proposed, scatter.precision)
        passed = distance < scatter.cutoff(proposed)
        cells = backend.put_rows(cells, rows, proposed & passed[:, None])
        after = backend.put_rows(after, rows, xp.where(passed, distance, xp.inf))
        stage = backend.put_rows(stage, rows, xp.where(passed, position, 0 * rows + len(etas)))
        (left,) = xp.nonzero(~passed & ~xp.all(proposed, axis=1))
        rows, z = xp.take(rows, left), xp.take(z, left, axis=0)
    return cells, after, stage


def outlying_cells(z: Array, scatter: Scatter, etas: Sequence[float], factor: float) -> Array:
    """The cells to repair: those whose removal cuts a row's outlyingness by ``factor``."""
    if z.shape[1] == 1:
        return scatter.squared_distance(z)[:, None] > _GROSS**2
    cells, after, _ = explain_rows(z, scatter, etas)
    return cells & (scatter.squared_distance(z) > factor**2 * after)[:, None]
