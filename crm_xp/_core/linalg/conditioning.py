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
#: A row is crowded if it has over this many unknown cells, among at least this many columns. Its
#: k rows of P are then not gathered, and only this many of its cells get their exact variance.
_CROWDED, _MANY_COLUMNS, _EXACT_CELLS = 8, 256, 24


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
        if _is_crowded(self.lists.width, self.z.shape[1]):
            return (
                self.lists.place(listed, backend_of(listed).xp.zeros_like(self.z)) @ self.precision
            )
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
        # The precision of a known cell is P_jj - P_jC V P_Cj, of which rounding leaves eps P_jj.
        crowded = _is_crowded(self.lists.width, self.z.shape[1])
        precision = diagonal - (
            self._lost_if_crowded() if crowded else _lost(self.covariance, self.links)
        )
        least = float(xp.finfo(diagonal.dtype).eps) * diagonal
        variance = xp.reciprocal(xp.maximum(precision, least))
        variance = self.lists.place(xp.linalg.diagonal(self.covariance), variance)
        # The first term is 0 at a known cell, and the second at an unknown one.
        return (self.z - self.filled) + self.pull * variance, variance

    def _lost_if_crowded(self) -> Array:
        """``P_jC V P_Cj`` takes k² for each cell, and matters only for those that may be flagged.

        So it is exact for the largest residuals, and for the others takes V to be diagonal.
        """
        backend, P, lists = backend_of(self.z), self.precision, self.lists
        xp, diagonal, p = backend.xp, backend.xp.linalg.diagonal(P), P.shape[0]
        rough = xp.astype(self.cells, P.dtype) / diagonal @ (P * P)
        size = xp.where(
            self.cells, -1.0, self.pull**2 / xp.maximum(diagonal - rough, diagonal / 1e3)
        )
        largest = size > backend.kth_smallest(size, p - 1 - _EXACT_CELLS)[:, None]
        chosen = lists.like(largest, _EXACT_CELLS)
        exact = _lost(self.covariance, lists.across(P, chosen))
        lost = chosen.place(exact, xp.minimum(rough, diagonal / 2))
        # A row's answer must not depend on whether others in its chunk are crowded.
        first = CellLists(lists.columns[:, :_CROWDED], lists.real[:, :_CROWDED], None)
        few = _lost(self.covariance[:, :_CROWDED, :_CROWDED], first.rows_of(P))
        return xp.where(xp.count_nonzero(lists.real, axis=1, keepdims=True) > _CROWDED, lost, few)

    def slopes(self, column: Array) -> Array:
        """``-V P_C``: how the mean of one unknown cell of each row moves with each known cell."""
        xp, lists = backend_of(self.z).xp, self.lists
        chosen = xp.astype((lists.columns == column) & lists.real, self.z.dtype)
        slopes = -self.times_precision((self.covariance @ chosen[..., None])[..., 0])
        return xp.where(self.cells, 0.0, slopes)

    def uncertainty(self) -> Array:
        """The sum of the conditional covariances, each placed at its row's cells."""
        return self.lists.sum_blocks(self.covariance, self.z.shape[1])


def _is_crowded(k: int, p: int) -> bool:
    return k > _CROWDED and p >= _MANY_COLUMNS


def _lost(covariance: Array, links: Array) -> Array:
    shared = covariance * links if links.shape[1] == 1 else covariance @ links
    return backend_of(links).xp.sum(shared * links, axis=1)


def row_chunks(like: Array, n: int, p: int, k: int, copies: int = 3) -> list[slice]:
    """For ``n`` rows with up to ``k`` unknown cells. Each chunk reads all of P, so in a table of
    many columns it holds at least as many numbers as that."""
    width = (copies + _CROWDED) * p + 2 * k * k if _is_crowded(k, p) else (copies + k) * p
    return cut(like, n, width, least_numbers=p * p)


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
    if len(row_chunks(like, rows.shape[0], p, classes[-1][0], copies)) == 1:
        classes = _worth_parting(classes, p)
        if len(classes) == 1:
            return iter([(rows, work(rows))])
    rows, chunks, start = take(rows, xp.argsort(counts, stable=True)), [], 0
    for limit, end in classes:
        group = rows[start:end]
        chunks += [xp.sort(group[part]) for part in row_chunks(like, end - start, p, limit, copies)]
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
