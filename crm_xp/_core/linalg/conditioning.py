"""Rows of a normal model with precision matrix ``P``, given only some of their cells."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from crm_xp._core.backends import Array, backend_of, cut, take

from .subsets import CellLists

Result = TypeVar("Result")

#: Rows that fit in one chunk are parted only if that divides their arithmetic by this much, and
#: saves this many multiplications. A further chunk costs hundreds of operations on a GPU.
_LEAST_GAIN, _LEAST_SAVING = 4, 2**24


class Conditioned:
    """Centred rows ``z`` whose ``cells``, the set C of each row, are unknown."""

    def __init__(
        self, z: Array, cells: Array, precision: Array, lists: CellLists | None = None
    ) -> None:
        xp = backend_of(z).xp
        self.z, self.cells, self.precision = z, cells, precision
        self.lists = CellLists.of(cells) if lists is None else lists
        self.complete = self.lists.is_empty
        #: V = inv(P_CC), the conditional covariance of each row's cells
        self.covariance = xp.ones_like(z[:, :1, None])
        #: -V P_CK z_K, their conditional means
        self.means, self.filled = xp.zeros_like(z[:, :1]), z
        known = z if self.complete else xp.where(cells, 0.0, z)
        self._known_pull = known @ precision  # The one product that takes p² a row.
        if not self.complete:
            self.covariance = self.lists.inverse_blocks(precision)
            self.means = -(self.covariance @ self.lists.pick(self._known_pull)[..., None])[..., 0]
            self.filled = self.lists.place(self.means, known)

    @cached_property
    def links(self) -> Array:
        """P_C, the rows of the precision matrix at each row's cells."""
        return self.lists.rows_of(self.precision)

    def times_precision(self, listed: Array) -> Array:
        """``P v``, for vectors that are ``listed`` at the rows' cells and 0 elsewhere."""
        if self.lists.width == 1:
            return listed * self.links[:, 0, :]
        return (listed[:, None, :] @ self.links)[:, 0, :]

    @cached_property
    def pull(self) -> Array:
        """``P z`` of the filled rows, which is 0 at the unknown cells."""
        if self.complete:
            return self._known_pull
        return self._known_pull + self.times_precision(self.means)

    @property
    def squared_distance(self) -> Array:
        """The squared Mahalanobis distance of the known cells."""
        return backend_of(self.z).dot_rows(self.filled, self._known_pull)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each cell's residual and variance, given the other known cells of its row."""
        xp, diagonal = backend_of(self.z).xp, backend_of(self.z).xp.linalg.diagonal(self.precision)
        if self.complete:
            return self.pull / diagonal, xp.broadcast_to(1 / diagonal, self.z.shape)
        links = self.links
        shared = self.covariance * links if self.lists.width == 1 else self.covariance @ links
        # The precision of a known cell is P_jj - P_jC V P_Cj, of which rounding leaves eps P_jj.
        precision = diagonal - xp.sum(shared * links, axis=1)
        least = float(xp.finfo(diagonal.dtype).eps) * diagonal
        variance = xp.reciprocal(xp.maximum(precision, least))
        variance = self.lists.place(xp.linalg.diagonal(self.covariance), variance)
        # The first term is 0 at a known cell, and the second at an unknown one.
        return (self.z - self.filled) + self.pull * variance, variance

    def slopes(self, column: Array) -> Array:
        """``-V P_C``: how the mean of one unknown cell of each row moves with each known cell."""
        xp, lists = backend_of(self.z).xp, self.lists
        chosen = xp.astype((lists.columns == column) & lists.real, self.z.dtype)
        slopes = -self.times_precision((self.covariance @ chosen[..., None])[..., 0])
        return xp.where(self.cells, 0.0, slopes)

    def uncertainty(self) -> Array:
        """The sum of the conditional covariances, each placed at its row's cells."""
        return self.lists.sum_blocks(self.covariance, self.z.shape[1])


def map_like_rows(
    work: Callable[[Array], Result], rows: Array, cells: Array, like: Array, copies: int = 3
) -> Iterator[tuple[Array, Result]]:
    """Apply ``work`` to ascending chunks of the indices ``rows``, and yield those with the results.

    A chunk's rows have similar numbers of ``cells``, so its small systems need little padding.
    The work holds this many ``copies`` of a row, and one more for each of its cells.
    """
    backend = backend_of(like)
    xp = backend.xp
    if rows.shape[0] == 0:
        return iter(())
    p, counts = cells.shape[1], take(xp.count_nonzero(cells, axis=1), rows)
    classes = _classes(counts, p)
    if len(cut(like, rows.shape[0], (copies + classes[-1][0]) * p)) == 1:
        classes = _worth_parting(classes, p)
        if len(classes) == 1:
            return iter([(rows, work(rows))])
    rows, chunks, start = take(rows, xp.argsort(counts, stable=True)), [], 0
    for limit, end in classes:
        group = rows[start:end]
        chunks += [xp.sort(group[part]) for part in cut(like, end - start, (copies + limit) * p)]
        start = end
    return zip(chunks, backend.map(work, chunks), strict=True)


def collect_like_rows(work: Callable[[Array], Array], cells: Array, into: Array) -> Array:
    """``into``, perhaps in place, with the results of ``work`` for the rows that have ``cells``."""
    backend = backend_of(into)
    (rows,) = backend.xp.nonzero(backend.xp.any(cells, axis=1))
    for some, part in map_like_rows(work, rows, cells, into):
        into = backend.put_rows(into, some, part)
    return into


def _classes(counts: Array, p: int) -> list[tuple[int, int]]:
    """For each class that has rows, the most cells in one, and the rows with no more than that."""
    backend = backend_of(counts)
    ends = backend.xp.searchsorted(backend.sort(counts), backend.arange(1, p + 2))
    ends = backend.to_numpy(ends).tolist()
    # The classes are 0, 1, 2 to 3, 4 to 7, and so on.
    widths = {w.bit_length(): w for w in np.flatnonzero(np.diff(ends, prepend=0)).tolist()}
    return [(width, ends[width]) for width in widths.values()]


def _worth_parting(classes: list[tuple[int, int]], p: int) -> list[tuple[int, int]]:
    """The classes, joined wherever the padding costs less than a chunk of their own would."""

    def cost(width: int) -> int:
        return p * p + (p + width) * width**2

    most, n = classes[-1]
    whole = n * cost(most)
    parted = [end * cost(limit) + (n - end) * cost(most) for limit, end in classes]
    best = int(np.argmin(parted))
    if whole < max(_LEAST_GAIN * parted[best], parted[best] + _LEAST_SAVING):
        return classes[-1:]
    return _worth_parting(classes[: best + 1], p) + classes[-1:]
