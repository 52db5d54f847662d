"""Lists of each row's chosen cells in which no shape depends on the data, as compilers need."""

from typing import Self

from crm_xp._core.backends import Array, backend_of

from .subsets import CellLists
from .systems import identity_like


class Slots(CellLists):
    """Each row lists its first chosen cells, as far as it has slots."""

    @classmethod
    def at_most(cls, width: int, chosen: Array) -> Self:
        backend, p = backend_of(chosen), chosen.shape[1]
        if width < p:
            return cls.of(chosen, width)
        # Each column has a slot of its own.
        return cls(backend.xp.broadcast_to(backend.arange(p), chosen.shape), chosen)

    def like(self, chosen: Array, most: int) -> "Slots":
        return Slots.at_most(most, chosen)

    def _invert_blocks(self, matrix: Array) -> Array:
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
