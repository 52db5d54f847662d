"""One small system a row: the block of a matrix at that row's chosen cells."""

from dataclasses import dataclass

from .._backends import Array, backend_of, collect_chunks
from .systems import identity_like


@dataclass(frozen=True)
class CellLists:
    """The columns of each row's chosen cells, in order, padded to one length."""

    columns: Array  # (rows, width)
    real: Array  # (rows, width), False on the padding

    @classmethod
    def of(cls, cells: Array) -> "CellLists":
        backend = backend_of(cells)
        xp, (n, p) = backend.xp, cells.shape
        running = xp.cumulative_sum(xp.astype(xp.reshape(cells, (-1,)), xp.int64))
        last = xp.reshape(running, (n, p))[:, -1:]
        counts = xp.count_nonzero(cells, axis=1)[:, None]
        slots = backend.arange(max(1, int(xp.max(counts))) if n else 1)
        position = xp.searchsorted(running, xp.reshape(last - counts + slots + 1, (-1,)))
        return cls(xp.reshape(position % p, (n, slots.shape[0])), slots < counts)

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    def __getitem__(self, rows: slice) -> "CellLists":
        return CellLists(self.columns[rows, :], self.real[rows, :])

    def pick(self, values: Array) -> Array:
        """Each row's ``values`` at its cells, with zeros on the padding."""
        xp = backend_of(values).xp
        return xp.where(self.real, xp.take_along_axis(values, self.columns, axis=1), 0.0)

    def spread(self, values: Array, cells: Array) -> Array:
        """The inverse of `pick`: the listed ``values`` at their ``cells``, and 0 elsewhere."""
        backend = backend_of(values)
        xp = backend.xp
        slot = backend.clip(xp.cumulative_sum(xp.astype(cells, xp.int64), axis=1) - 1, low=0)
        return xp.where(cells, xp.take_along_axis(values, slot, axis=1), 0.0)

    def rows_of(self, matrix: Array) -> Array:
        """The rows of ``matrix`` at each row's cells, with zeros on the padding."""
        xp, n = backend_of(matrix).xp, matrix.shape[0]
        padded = xp.concat([matrix, xp.zeros_like(matrix[:1, :])])
        rows = xp.take(padded, xp.reshape(xp.where(self.real, self.columns, n), (-1,)), axis=0)
        return xp.reshape(rows, (*self.columns.shape, matrix.shape[1]))

    def blocks(self, matrix: Array) -> Array:
        """Each row's block of ``matrix``, with the identity on the padding."""
        xp = backend_of(matrix).xp
        flat = self.columns[:, :, None] * matrix.shape[1] + self.columns[:, None, :]
        blocks = xp.take(xp.reshape(matrix, (-1,)), xp.reshape(flat, (-1,)))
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


def squared_distance_without(z: Array, cells: Array, precision: Array) -> Array:
    """Each row's squared Mahalanobis distance over the columns outside its ``cells``.

    With ``u = P z`` it is ``z'Pz - u_C' inv(P_CC) u_C``. That does not depend on ``z_C``, and
    zeroing those cells first keeps a huge one from cancelling away all precision.
    """
    backend = backend_of(z)
    xp = backend.xp
    z = xp.where(cells, 0.0, z)
    u = z @ precision
    lists = CellLists.of(cells)
    u_cells = lists.pick(u)

    def explained(rows: slice) -> Array:
        solved = backend.solve(lists[rows].blocks(precision), u_cells[rows, :, None])
        return xp.sum(solved[..., 0] * u_cells[rows, :], axis=1)

    reduction = collect_chunks(explained, z, width=2 * lists.width**2)
    return backend.clip(xp.sum(z * u, axis=1) - reduction, low=0.0)
