"""Rows of a normal model with precision matrix ``P``, given only some of their cells."""

from functools import cached_property

from .._backends import Array, backend_of
from .subsets import CellLists
from .systems import identity_like


class Conditioned:
    """Centred rows whose ``cells`` are unknown, given the rest of each row."""

    def __init__(self, z: Array, cells: Array, precision: Array) -> None:
        backend = backend_of(z)
        xp = backend.xp
        self.z, self.cells, self.precision = z, cells, precision
        self.lists = CellLists.of(cells)
        blocks = self.lists.blocks(precision)
        #: inv(P_CC), the conditional covariance of each row's cells
        self.covariance = backend.solve(
            blocks, xp.broadcast_to(identity_like(blocks), blocks.shape)
        )
        known = xp.where(cells, 0.0, z)
        self.means = -(self.covariance @ self.lists.pick(known @ precision)[..., None])[..., 0]
        self.filled = known + self.lists.spread(self.means, cells)

    @cached_property
    def pull(self) -> Array:
        """``P z`` of the filled rows, which is 0 at the unknown cells."""
        return self.filled @ self.precision

    def known_precision(self, columns: slice = slice(None)) -> Array:
        """The inverse variance of each known cell, given the other known cells."""
        xp = backend_of(self.z).xp
        links = self.lists.rows_of(self.precision[:, columns])
        lost = xp.sum((self.covariance @ links) * links, axis=1)
        return xp.linalg.diagonal(self.precision)[columns] - lost

    def surprise(self) -> Array:
        """Each cell's squared residual over its variance, given the other known cells."""
        xp = backend_of(self.z).xp
        residuals = self.lists.pick(self.z) - self.means
        unknown = self.lists.spread(residuals**2 / xp.linalg.diagonal(self.covariance), self.cells)
        return xp.where(self.cells, unknown, self.pull**2 / self.known_precision())

    def uncertainty(self, weights: Array) -> Array:
        """The weighted sum of the conditional covariances, each placed at its row's cells."""
        return self.lists.sum_blocks(weights[:, None, None] * self.covariance, self.z.shape[1])


def conditioning_width(cells: Array) -> int:
    """The numbers of temporary space that `Conditioned` takes for a row."""
    xp = backend_of(cells).xp
    most = int(xp.max(xp.count_nonzero(cells, axis=1))) if cells.shape[0] else 0
    return int((1 + most) * cells.shape[1])
