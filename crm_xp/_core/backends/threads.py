"""Running chunks of NumPy work on threads, within the user's thread limits."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache

from threadpoolctl import ThreadpoolController

from .portable import Item, Result

_workers: ContextVar[int | None] = ContextVar("workers", default=None)
#: A fit keeps one pool, since starting threads for each step can take a twentieth of its time.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """BLAS's thread count, which reflects OMP_NUM_THREADS, threadpoolctl and joblib alike."""
    counts = [library["num_threads"] for library in _blas().info()]
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(counts, default=int(limit) if limit.isdigit() else os.cpu_count() or 1)


class _BlasLoan:
    """Holds BLAS to one thread while a fit runs, so that chunks can have the cores.

    The limit is global, and threadpoolctl lets only the thread that set it lift it. So the first
    fit in is the lender, and restores the limit when it ends, even if others are still running.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lent: int | None = None

    @contextmanager
    def threads(self) -> Iterator[int]:
        with self._lock:
            limit, threads = None, self._lent
            if threads is None:
                threads = self._lent = allowed_threads()
                limit = _blas().limit(limits=1)
        try:
            yield threads
        finally:
            if limit is not None:
                with self._lock:
                    limit.restore_original_limits()
                    self._lent = None


_LOAN = _BlasLoan()


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Give BLAS's threads to `map_on_threads` for the duration."""
    with _LOAN.threads() as threads, ThreadPoolExecutor(_workers.get() or threads) as pool:
        tokens = _workers.set(_workers.get() or threads), _pool.set(pool)
        try:
            yield
        finally:
            _workers.reset(tokens[0])
            _pool.reset(tokens[1])


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep `map_on_threads` on this thread, because a scheduler already shares out the cores."""
    token = _workers.set(1)
    try:
        yield
    finally:
        _workers.reset(token)


def map_on_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results in order. Few items are queued at once, so memory is bounded and Ctrl-C prompt."""
    pool, workers = _pool.get(), min(_workers.get() or 1, len(items))
    if pool is None or workers <= 1:
        yield from map(work, items)
        return

    def serially(item: Item) -> Result:
        with single_thread():
            return work(item)

    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, serially, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])
