"""Cutting long axes into chunks that suit the device and the memory budget."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from numbers import Real

from crm_xp._core.errors import InputError

from .portable import Array, Result
from .selection import backend_of

_budget: ContextVar[float | None] = ContextVar("memory_budget", default=None)

# About this many arrays of a chunk's size are alive at once.
_TEMPORARIES = 8


@contextmanager
def memory_budget(n_bytes: float) -> Iterator[None]:
    """Bound the working memory of the fits inside a ``with`` block.

    The budget sizes the chunks in which rows and columns are processed. It does not cover the
    data, their standardised copy or the results, and a chunk is never less than one column.
    Without it, a GPU gives an eighth of its free memory and a CPU uses chunks that fit its cache.

    Parameters
    ----------
    n_bytes : float
        The bytes that the temporary arrays of one device or thread may take.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> with crm_xp.memory_budget(2**20):
    ...     fit = crm_xp.crm(data.X, data.y)
    """
    if not (isinstance(n_bytes, Real) and 0 < n_bytes < float("inf")):
        raise InputError(f"n_bytes must be a positive number of bytes, not {n_bytes!r}.")
    token = _budget.set(n_bytes)
    try:
        yield
    finally:
        _budget.reset(token)


def current_budget() -> float | None:
    """The bytes that an enclosing `memory_budget` allows, for handing to another process."""
    return _budget.get()


def cut(like: Array, length: int, width: int, least_numbers: int = 0) -> list[slice]:
    """Even slices of ``length`` items, each of which takes ``width`` numbers of temporary space.

    A chunk may take ``least_numbers`` even if that exceeds the cache, unless a budget is set.
    """
    backend, budget = backend_of(like), _budget.get()
    n_bytes = backend.chunk_bytes() if budget is None else int(budget) // _TEMPORARIES
    longest = max(1, n_bytes // (max(width, 1) * backend.xp.finfo(like.dtype).bits // 8))
    if budget is None and backend.on_host:
        longest = max(longest, least_numbers // max(width, 1))
    count = max(1, -(-length // longest))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def map_chunks(
    work: Callable[[slice], Result], like: Array, *, width: int, length: int | None = None
) -> Iterator[Result]:
    """Apply ``work`` to consecutive slices of ``length`` items, by default the rows of ``like``.

    ``like`` gives the device and float type; an item takes ``width`` numbers of temporary space.
    """
    chunks = cut(like, like.shape[0] if length is None else length, width)
    return backend_of(like).map(work, chunks)


def sum_chunks(
    work: Callable[[slice], Array], like: Array, *, width: int, length: int | None = None
) -> Array:
    """The sum of ``work`` over chunks of the rows of ``like``, always in the same order."""
    return reduce(operator.add, map_chunks(work, like, width=width, length=length))


def collect_chunks(
    work: Callable[[slice], Array], like: Array, *, width: int, length: int | None = None
) -> Array:
    """The results of ``work`` as in `map_chunks`, joined along the first axis."""
    length = like.shape[0] if length is None else length
    backend, chunks = backend_of(like), cut(like, length, width)
    if len(chunks) == 1:
        return work(chunks[0])
    if not backend.mutable:
        return backend.xp.concat(list(backend.map(work, chunks)))
    # Writing in place saves a second copy of the whole result.
    empty = work(slice(0, 0))
    shape = (length, *empty.shape[1:])
    joined = backend.xp.empty(shape, dtype=empty.dtype, device=backend.device)
    for _ in backend.map(lambda rows: joined.__setitem__(rows, work(rows)), chunks):
        pass
    return joined
