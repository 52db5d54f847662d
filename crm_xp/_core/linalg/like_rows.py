"""Chunks of rows with like numbers of unknown cells, whose small systems need little padding."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from crm_xp._core.backends import Array, backend_of, cut, take

from .conditioning import is_crowded

Result = TypeVar("Result")

#: Rows that fit in one chunk are parted only if that divides their arithmetic by this much, and
#: saves this many multiplications. A further chunk costs hundreds of operations on a GPU.
_LEAST_GAIN, _LEAST_SAVING = 4, 2**24


def row_chunks(like: Array, n: int, p: int, k: int, copies: int = 3) -> list[slice]:
    """For ``n`` rows with up to ``k`` unknown cells. Each chunk reads all of P, so in a table of
    many columns it holds at least as many numbers as that."""
    width = copies * p + (2 * k * k if is_crowded(k, p) else k * p)
    return cut(like, n, width, least_numbers=p * p)


def map_like_rows(
    work: Callable[[Array, int], Result], rows: Array, cells: Array, like: Array, copies: int = 3
) -> Iterator[tuple[Array, Result]]:
    """Apply ``work`` to ascending chunks of the indices ``rows``, and yield those with the results.

    The work is also told the most ``cells`` that one of its rows may have. It holds this many
    ``copies`` of a row, and one more for each of its cells.
    """
    backend = backend_of(like)
    xp = backend.xp
    if rows.shape[0] == 0:
        return iter(())
    p, counts = cells.shape[1], take(xp.count_nonzero(cells, axis=1), rows)
    # How many of the rows have no more than 0, 1, 2, ... cells
    ends = backend.to_numpy(xp.searchsorted(backend.sort(counts), backend.arange(1, p + 2)))
    classes = _classes(ends)
    if len(row_chunks(like, rows.shape[0], p, classes[-1][0], copies)) == 1:
        classes = _worth_parting(classes, p)
        if len(classes) == 1:
            return iter([(rows, work(rows, classes[0][0]))])
    rows, chunks, start = take(rows, xp.argsort(counts, stable=True)), [], 0
    for limit, end in classes:
        for part in row_chunks(like, end - start, p, limit, copies):
            most = int(np.searchsorted(ends, start + part.stop))
            chunks.append((xp.sort(rows[start + part.start : start + part.stop]), most))
        start = end
    return backend.map(lambda chunk: (chunk[0], work(*chunk)), chunks)


def collect_like_rows(work: Callable[[Array, int], Array], cells: Array, into: Array) -> Array:
    """``into``, perhaps in place, with the results of ``work`` for the rows that have ``cells``."""
    backend = backend_of(into)
    (rows,) = backend.xp.nonzero(backend.xp.any(cells, axis=1))
    for some, part in map_like_rows(work, rows, cells, into):
        into = backend.put_rows(into, some, part)
    return into


def _classes(ends: np.ndarray) -> list[tuple[int, int]]:
    """For each class that has rows, the most cells in one, and the rows with no more than that."""
    # The classes are 0, 1, 2 to 3, 4 to 7, and so on.
    widths = {w.bit_length(): w for w in np.flatnonzero(np.diff(ends, prepend=0)).tolist()}
    return [(width, int(ends[width])) for width in widths.values()]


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
