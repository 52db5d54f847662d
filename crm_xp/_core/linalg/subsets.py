"""One small system a row: the block of a matrix at that row's chosen cells."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from crm_xp._core.backends import Array, backend_of, collect_chunks, take

from .columns import keep_rows
from .systems import identity_like


@dataclass(frozen=True)
class CellLists:
    """The columns of each row's chosen cells, in order, padded to one length."""

    columns: Array  # (rows, width)
    real: Array  # (rows, width), False on the padding
    #: For each chosen cell, its row, its column, and its position in the flattened lists.
    cells: Any

    @classmethod
    def of(cls, chosen: Array) -> "CellLists":
        backend = backend_of(chosen)
        xp, (n, p) = backend.xp, chosen.shape
        (flat,) = xp.nonzero(xp.reshape(chosen, (-1,)))
        if flat.shape[0] == 0:
            return cls.empty(chosen)
        row, column = flat // p, flat % p
        first = xp.searchsorted(row, backend.arange(n + 1))
        counts = first[1:] - first[:-1]
        width = int(xp.max(counts))
        slot = backend.arange(flat.shape[0]) - take(first, row)
        columns = xp.zeros((n, width), dtype=flat.dtype, device=backend.device)
        columns = backend.put_cells(columns, row, slot, column)
        real = backend.arange(width) < counts[:, None]
        return cls(columns, real, (row, column, row * width + slot))

    @classmethod
    def empty(cls, like: Array) -> "CellLists":
        """No cell of any of these rows."""
        backend = backend_of(like)
        columns = 0 * backend.arange(like.shape[0])[:, None]
        return cls(columns, columns > 0, (backend.arange(0),) * 3)

    @property
    def is_empty(self) -> bool:
        return bool(self.width == 1 and self.cells[0].shape[0] == 0)

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    def without(self, cells: Array) -> "CellLists":
        """With padding in the places of these ``cells``, a mask of the table."""
        backend, (row, column, _) = backend_of(cells), self.cells
        real = self.real & ~backend.take_along(cells, self.columns)
        return CellLists(self.columns, real, keep_rows(~cells[row, column], *self.cells))

    def like(self, chosen: Array, most: int) -> "CellLists":
        """Lists of this kind for other cells, of which no row has over ``most``."""
        return CellLists.of(chosen)

    def across(self, matrix: Array, other: "CellLists") -> Array:
        """Each row's block of ``matrix`` at its own and the ``other`` ones; 0 on its padding."""
        xp = backend_of(matrix).xp
        flat = self.columns[:, :, None] * matrix.shape[1] + other.columns[:, None, :]
        blocks = take(xp.reshape(matrix, (-1,)), xp.reshape(flat, (-1,)))
        return xp.where(self.real[:, :, None], xp.reshape(blocks, flat.shape), 0.0)

    def pick(self, values: Array) -> Array:
        """Each row's ``values`` at its cells, with zeros on the padding."""
        backend = backend_of(values)
        return backend.xp.where(self.real, backend.take_along(values, self.columns), 0.0)

    def look_up(self, vector: Array) -> Array:
        """`pick` from one ``vector`` that all rows share."""
        return backend_of(vector).xp.where(self.real, self.at_columns(vector), 0.0)

    def at_columns(self, vector: Array) -> Array:
        """As `look_up`, with any of its values on the padding."""
        return vector[self.columns]

    def place(self, values: Array, into: Array) -> Array:
        """The inverse of `pick`: ``into`` with the listed ``values``, perhaps in place."""
        backend, (row, column, listed) = backend_of(values), self.cells
        values = take(backend.xp.reshape(values, (-1,)), listed)
        return backend.put_cells(into, row, column, values)

    def rows_of(self, matrix: Array) -> Array:
        """The rows of ``matrix`` at each row's cells, with zeros on the padding."""
        xp = backend_of(matrix).xp
        rows = take(matrix, xp.reshape(self.columns, (-1,)))
        rows = xp.reshape(rows, (*self.columns.shape, matrix.shape[1]))
        rows *= xp.astype(self.real, matrix.dtype)[..., None]
        return rows

    def inverse_blocks(self, matrix: Array) -> Array:
        """The inverse of each row's block of ``matrix``."""
        backend = backend_of(matrix)
        xp = backend.xp
        if self.width == 1:
            inverse = self.at_columns(xp.reciprocal(xp.linalg.diagonal(matrix)))
            return xp.where(self.real, inverse, 1.0)[..., None]
        blocks = self.blocks(matrix)
        return backend.solve(blocks, xp.broadcast_to(identity_like(blocks), blocks.shape))

    def blocks(self, matrix: Array, offsets: Array | int = 0) -> Array:
        """Each row's block of ``matrix``, ``offsets`` rows down, padded with the identity."""
        xp = backend_of(matrix).xp
        flat = (self.columns + offsets)[:, :, None] * matrix.shape[1] + self.columns[:, None, :]
        blocks = take(xp.reshape(matrix, (-1,)), xp.reshape(flat, (-1,)))
        blocks = xp.reshape(blocks, flat.shape)
        both = self.real[:, :, None] & self.real[:, None, :]
        return xp.where(both, blocks, identity_like(blocks))

    def sum_blocks(self, blocks: Array, d: int) -> Array:
        """The inverse of `blocks`: their sum as a d x d matrix, each placed at its row's cells."""
        backend = backend_of(blocks)
        xp = backend.xp
        flat = self.columns[:, :, None] * d + self.columns[:, None, :]
        values = xp.where(self.real[:, :, None] & self.real[:, None, :], blocks, 0.0)
        total = backend.sum_by_index(xp.reshape(flat, (-1,)), xp.reshape(values, (-1,)), d * d)
        return xp.reshape(total, (d, d))


#: Makes the lists of the cells that a mask has chosen.
Listing = Callable[[Array], CellLists]


def squared_distance_without(z: Array, cells: Array, precision: Array) -> Array:
    """Each row's squared Mahalanobis distance over the columns outside its ``cells``.

    With ``u = P z`` it is ``z'Pz - u_C' inv(P_CC) u_C``. That does not depend on ``z_C``, and
    zeroing those cells first keeps a huge one from cancelling away all precision.
    """
    backend = backend_of(z)
    xp = backend.xp

    def distance(rows: slice) -> Array:
        known, lists = xp.where(cells[rows, :], 0.0, z[rows, :]), CellLists.of(cells[rows, :])
        u = known @ precision
        u_cells = lists.pick(u)
        solved = backend.solve(lists.blocks(precision), u_cells[..., None])[..., 0]
        return backend.clip(xp.sum(known * u, axis=1) - xp.sum(solved * u_cells, axis=1), low=0.0)

    most = int(xp.max(xp.count_nonzero(cells, axis=1))) if z.shape[0] else 0
    return collect_chunks(distance, z, width=z.shape[1] + 2 * most**2)
