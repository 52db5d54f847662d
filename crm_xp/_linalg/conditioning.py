"""Rows of a normal model with precision matrix ``P``, given only some of their cells."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

from .._backends import Array, backend_of, map_chunks
from .subsets import CellLists
from .systems import identity_like

Result = TypeVar("Result")


class Conditioned:
    """Centred rows ``z`` whose ``cells``, the set C of each row, are unknown."""

    def __init__(self, z: Array, cells: Array, precision: Array) -> None:
        backend = backend_of(z)
        xp = backend.xp
        self.z, self.cells, self.precision = z, cells, precision
        self.lists = CellLists.of(cells)
        blocks = self.lists.blocks(precision)
        #: V = inv(P_CC), the conditional covariance of each row's cells
        self.covariance = backend.solve(
            blocks, xp.broadcast_to(identity_like(blocks), blocks.shape)
        )
        known = xp.where(cells, 0.0, z)
        #: -V P_CK z_K, their conditional means
        self.means = -(self.covariance @ self.lists.pick(known @ precision)[..., None])[..., 0]
        self.filled = self.lists.place(self.means, known)

    @cached_property
    def pull(self) -> Array:
        """``P z`` of the filled rows, which is 0 at the unknown cells."""
        return self.filled @ self.precision

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each cell's residual and variance, given the other known cells of its row."""
        xp, diagonal = backend_of(self.z).xp, backend_of(self.z).xp.linalg.diagonal(self.precision)
        links = self.lists.rows_of(self.precision)
        # The precision of a known cell is P_jj - P_jC V P_Cj, of which rounding leaves eps P_jj.
        precision = diagonal - xp.sum((self.covariance @ links) * links, axis=1)
        variance = 1 / xp.maximum(precision, float(xp.finfo(diagonal.dtype).eps) * diagonal)
        residual = self.lists.place(self.lists.pick(self.z) - self.means, self.pull * variance)
        return residual, self.lists.place(xp.linalg.diagonal(self.covariance), variance)

    def uncertainty(self) -> Array:
        """The sum of the conditional covariances, each placed at its row's cells."""
        return self.lists.sum_blocks(self.covariance, self.z.shape[1])


def conditioning_width(cells: Array) -> int:
    """The numbers of temporary space that `Conditioned` takes for a row."""
    xp = backend_of(cells).xp
    most = int(xp.max(xp.count_nonzero(cells, axis=1))) if cells.shape[0] else 0
    return int((3 + most) * cells.shape[1])


def map_like_rows(
    work: Callable[[Array], Result], rows: Array, cells: Array, like: Array
) -> Iterator[tuple[Array, Result]]:
    """Apply ``work`` to ascending chunks of the indices ``rows``, and yield those with the results.

    A chunk's rows have similar numbers of ``cells``, so its small systems need little padding.
    """
    backend = backend_of(like)
    xp = backend.xp
    if rows.shape[0] == 0:
        return iter(())
    counts = xp.take(xp.count_nonzero(cells, axis=1), rows)
    rows, width = xp.take(rows, xp.argsort(counts, stable=True)), 3 + int(xp.max(counts))

    def chunk(part: slice) -> tuple[Array, Result]:
        some = xp.sort(rows[part])
        return some, work(some)

    return map_chunks(chunk, like, length=rows.shape[0], width=width * cells.shape[1])
