"""One small system a row: the block of a matrix at that row's chosen cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from crm_xp._core.backends import Array, backend_of, collect_chunks, take
from crm_xp._core.caching import cached_property

from .systems import identity_like


def most_in_a_row(chosen: Array) -> int:
    xp = backend_of(chosen).xp
    return int(xp.max(xp.count_nonzero(chosen, axis=1))) if chosen.shape[0] else 0


@dataclass(frozen=True)
class CellLists:
    """The columns of each row's chosen cells, in order, padded to one length with other columns."""

    columns: Array  # (rows, width)
    real: Array  # (rows, width), False on the padding
    is_empty: bool = False

    @classmethod
    def of(cls, chosen: Array, width: int | None = None) -> Self:
        """Each row's first ``width`` cells. To find the width that holds them all takes a wait."""
        backend, p = backend_of(chosen), chosen.shape[1]
        width = most_in_a_row(chosen) if width is None else min(width, p)
        if width == 0:
            return cls.empty(chosen)
        xp, index = backend.xp, backend.arange(p)
        short = xp.astype(index, xp.int32)
        keys = backend.smallest(xp.where(chosen, short - p, short), width)
        return cls(xp.astype(keys % p, index.dtype), keys < 0)

    @classmethod
    def at_most(cls, width: int, chosen: Array) -> Self:
        """With no wait, since the width is known."""
        return cls.of(chosen, width)

    @classmethod
    def empty(cls, like: Array) -> Self:
        """No cell of any of these rows."""
        columns = 0 * backend_of(like).arange(like.shape[0])[:, None]
        return cls(columns, columns > 0, is_empty=True)

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """For each chosen cell, its row, its column, and its position in the flattened lists."""
        xp = backend_of(self.real).xp
        (listed,) = xp.nonzero(xp.reshape(self.real, (-1,)))
        return listed // self.width, take(xp.reshape(self.columns, (-1,)), listed), listed

    @cached_property
    def _pairs(self) -> Array:
        return self.real[:, :, None] & self.real[:, None, :]

    def without(self, cells: Array) -> Self:
        """With padding in the places of these ``cells``, a mask of the table."""
        return replace(self, real=self.real & ~self.of_table(cells))

    def like(self, chosen: Array, most: int) -> "CellLists":
        """Lists of this kind for other cells, of which no row has over ``most``."""
        return CellLists.of(chosen)

    def of_table(self, values: Array) -> Array:
        """Each row's ``values`` at its cells, with any of its others on the padding."""
        return backend_of(values).take_along(values, self.columns)

    def pick(self, values: Array) -> Array:
        """As `of_table`, with zeros on the padding."""
        return backend_of(values).xp.where(self.real, self.of_table(values), 0.0)

    def at_columns(self, vector: Array) -> Array:
        """`of_table`, also for one ``vector`` that all rows share."""
        return vector[self.columns] if vector.ndim == 1 else self.of_table(vector)

    def look_up(self, vector: Array) -> Array:
        """As `at_columns`, with zeros on the padding."""
        return backend_of(vector).xp.where(self.real, self.at_columns(vector), 0.0)

    def place(self, values: Array, into: Array) -> Array:
        """The inverse of `pick`: the table ``into``, with the listed ``values``."""
        if self.is_empty:
            return into
        backend = backend_of(values)
        values = backend.xp.where(self.real, values, self.of_table(into))
        return backend.put_along(into, self.columns, values)

    def rows_of(self, matrix: Array) -> Array:
        """The rows of ``matrix`` at each row's cells, with any others on the padding."""
        xp = backend_of(matrix).xp
        rows = take(matrix, xp.reshape(self.columns, (-1,)))
        return xp.reshape(rows, (*self.columns.shape, matrix.shape[1]))

    def across(self, matrix: Array, others: Array) -> Array:
        """Likewise, but only in each row's ``others`` of the columns."""
        return matrix[self.columns[:, :, None], others[:, None, :]]

    def blocks(self, matrix: Array, offsets: Array = None) -> Array:
        """Each row's block of ``matrix``, ``offsets`` rows down, padded with the identity."""
        rows = self.columns if offsets is None else self.columns + offsets
        blocks = matrix[rows[:, :, None], self.columns[:, None, :]]
        return backend_of(matrix).xp.where(self._pairs, blocks, identity_like(blocks))

    def inverse_blocks(self, matrix: Array) -> Array:
        """The inverse of each row's block of ``matrix``, padded with zeros."""
        xp = backend_of(matrix).xp
        if self.width == 1:
            return self.look_up(xp.reciprocal(xp.linalg.diagonal(matrix)))[..., None]
        return xp.where(self._pairs, self._invert_blocks(matrix), 0.0)

    def _invert_blocks(self, matrix: Array) -> Array:
        backend, blocks = backend_of(matrix), self.blocks(matrix)
        return backend.solve(blocks, backend.xp.broadcast_to(identity_like(blocks), blocks.shape))

    def sum_blocks(self, blocks: Array, d: int) -> Array:
        """The d x d sum of ``blocks`` that are padded with zeros, each at its row's cells."""
        backend = backend_of(blocks)
        xp, flat = backend.xp, self.columns[:, :, None] * d + self.columns[:, None, :]
        total = backend.sum_by_index(xp.reshape(flat, (-1,)), xp.reshape(blocks, (-1,)), d * d)
        return xp.reshape(total, (d, d))


class AllCells:
    """Stands in for `CellLists` where every cell is chosen, and copies nothing."""

    def of_table(self, values: Array) -> Array:
        return values

    at_columns = of_table

    def place(self, values: Array, into: Array) -> Array:
        return values


ALL_CELLS = AllCells()
Chosen = CellLists | AllCells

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
        known, lists = xp.where(cells[rows, :], 0.0, z[rows, :]), CellLists.of(cells[rows, :], most)
        u = known @ precision
        u_cells = lists.pick(u)
        solved = backend.solve(lists.blocks(precision), u_cells[..., None])[..., 0]
        return backend.clip(xp.sum(known * u, axis=1) - xp.sum(solved * u_cells, axis=1), low=0.0)

    most = most_in_a_row(cells)
    return collect_chunks(distance, z, width=z.shape[1] + 2 * most**2)
