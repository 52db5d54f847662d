"""Judging the cells of rows under a normal model with precision matrix ``P``."""

from dataclasses import dataclass

from .._backends import Array, backend_of, collect_chunks
from .._linalg.conditioning import Conditioned, conditioning_width
from .._linalg.subsets import squared_distance_without
from .._linalg.sums import Scatter

#: Standard deviations beyond which a cell is a suspect before its row is consulted.
_SUSPECT = 2.5


@dataclass(frozen=True)
class Detector:
    model: Scatter
    free: Array  # (d,) the columns that may be flagged
    threshold: float  # on the surprise

    @property
    def most_flags(self) -> int:
        return max(1, self.free.shape[0] // 3)

    def is_surprising(self, z: Array) -> Array:
        """Whether complete rows have a cell to flag. It takes no solve, so it screens them."""
        xp, precision = backend_of(z).xp, self.model.precision
        limits = xp.where(
            self.free, xp.sqrt(self.threshold * xp.linalg.diagonal(precision)), xp.inf
        )
        return xp.any(xp.abs((z - self.model.mean) @ precision) > limits, axis=1)

    def suspects(self, z: Array, gaps: Array) -> Array:
        """A first guess at the bad cells: the largest ones, if they are large."""
        backend, d = backend_of(z), z.shape[1]
        xp = backend.xp
        spread = xp.sqrt(xp.linalg.diagonal(self.model.covariance))
        size = xp.where(self.free & ~gaps, xp.abs(z - self.model.mean) / spread, 0.0)
        cells = size > _SUSPECT
        if d > 1 and bool(xp.any(xp.count_nonzero(cells, axis=1) > self.most_flags)):
            return cells & (size > backend.kth_smallest(size, d - 1 - self.most_flags)[:, None])
        return cells

    def cost(self, z: Array, gaps: Array, flagged: Array) -> Array:
        """What `search` lowers: a row's squared distance, plus the threshold for each flag."""
        xp = backend_of(z).xp
        distance = squared_distance_without(
            z - self.model.mean, gaps | flagged, self.model.precision
        )
        return distance + self.threshold * xp.sum(xp.astype(flagged, z.dtype), axis=1)

    def search(self, z: Array, gaps: Array, flagged: Array) -> Array:
        """From a first guess, drop or add one flag a row at a time until none is in doubt.

        Each move lowers the row's `cost`, so the search ends. Rows leave the batch as they settle.
        """
        backend = backend_of(z)
        xp, rows, current = backend.xp, backend.arange(z.shape[0]), flagged
        z, flagged = z - self.model.mean, xp.asarray(flagged, copy=True)
        for move in range(4 * self.most_flags + 4):
            if rows.shape[0] == 0:
                break
            change = self._next_move(z, gaps, current, drop_all=move == 0)
            (moving,) = xp.nonzero(xp.any(change, axis=1))
            rows, z, gaps, current = (
                xp.take(part, moving, axis=0) for part in (rows, z, gaps, current ^ change)
            )
            flagged = backend.put_rows(flagged, rows, current)
        return flagged

    def _next_move(self, z: Array, gaps: Array, flagged: Array, drop_all: bool) -> Array:
        """The cells whose flags flip. ``drop_all`` clears a guess's many false alarms at once."""
        backend = backend_of(z)
        xp, columns, cells = backend.xp, backend.arange(z.shape[1]), gaps | flagged
        surprise = collect_chunks(
            lambda rows: Conditioned(z[rows, :], cells[rows, :], self.model.precision).surprise(),
            z,
            width=conditioning_width(cells),
        )
        cleared = flagged & (surprise < self.threshold)
        mildest = xp.argmin(xp.where(cleared, surprise, xp.inf), axis=1)[:, None]
        room = xp.count_nonzero(flagged, axis=1, keepdims=True) < self.most_flags
        accused = self.free & ~cells & room & (surprise > self.threshold)
        worst = xp.argmax(xp.where(accused, surprise, 0.0), axis=1)[:, None]
        drop = cleared if drop_all else cleared & (columns == mildest)
        return xp.where(xp.any(cleared, axis=1, keepdims=True), drop, accused & (columns == worst))
