"""Lists of each row's chosen cells in which no shape depends on the data, as compilers need."""

from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of

from .subsets import CellLists
from .systems import identity_like


@dataclass(frozen=True)
class Slots(CellLists):
    """Each row lists its first chosen cells, as far as it has slots. ``cells`` is None."""

    listed: Array  # (rows, p): the chosen cells that have a slot
    slot: Array  # (rows, p): which that is

    @classmethod
    def at_most(cls, width: int, chosen: Array) -> "Slots":
        backend, p = backend_of(chosen), chosen.shape[1]
        xp, index = backend.xp, backend.arange(p)
        if width >= p:  # Each column has a slot of its own.
            columns = xp.broadcast_to(index, chosen.shape)
            return cls(columns, chosen, None, chosen, columns)
        count = xp.cumulative_sum(xp.astype(chosen, index.dtype), axis=1)
        before = count[:, None, :] <= backend.arange(width)[:, None]
        columns = xp.sum(xp.astype(before, index.dtype), axis=2)
        slot, listed = backend.clip(count - 1, 0, width - 1), chosen & (count <= width)
        return cls(backend.clip(columns, high=p - 1), columns < p, None, listed, slot)

    @property
    def is_empty(self) -> bool:
        return False

    def like(self, chosen: Array, most: int) -> "Slots":
        return Slots.at_most(most, chosen)

    def without(self, cells: Array) -> "Slots":
        real = self.real & ~backend_of(cells).take_along(cells, self.columns)
        return replace(self, real=real, listed=self.listed & ~cells)

    def place(self, values: Array, into: Array) -> Array:
        backend = backend_of(values)
        return backend.xp.where(self.listed, backend.take_along(values, self.slot), into)

    def inverse_blocks(self, matrix: Array) -> Array:
        """By the sweep operator, since ONNX cannot invert. A unit diagonal keeps it accurate."""
        xp = backend_of(matrix).xp
        scaling = xp.linalg.diagonal(matrix) ** -0.5
        swept = self.blocks(matrix * scaling * scaling[:, None])
        identity = identity_like(swept)
        for j in range(self.width):
            # This is a sweep of column j, except that it adds 2 to that column's diagonal entry.
            column = swept[:, :, j : j + 1]
            u = column - identity[:, j : j + 1]
            swept = swept - u * (u / column[:, j : j + 1, :]).mT
        scaling = self.at_columns(scaling)
        return (2 * identity - swept) * scaling[:, :, None] * scaling[:, None, :]
