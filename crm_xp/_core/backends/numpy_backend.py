"""NumPy, with chunks of work spread over threads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from .portable import MIB, Array, Backend, DType, Item, Result
from .threads import borrowed_threads, map_on_threads

_MERGE_LENGTH = 2**14  # Below this many keys, a binary search for each is faster.
_KEYS_A_MERGE = 2**15  # So few that a merge stays in the cache.
_SHORT_ROW = 64  # Up to this length, a sort is faster than a selection.


def _merge_search(ordered: Array, keys: Array, out: Array) -> None:
    """A stable sort of two ascending runs is one merge, faster than a search for every key."""
    for start in range(0, len(keys), _KEYS_A_MERGE):
        some = keys[start : start + _KEYS_A_MERGE]
        first, last = ordered.searchsorted(some[[0, -1]], "right")
        is_key = np.concatenate([ordered[first:last], some]).argsort(kind="stable") >= last - first
        out[start : start + len(some)] = np.flatnonzero(is_key) - np.arange(len(some)) + first


class NumpyBackend(Backend):
    xp: ClassVar[Any] = np
    mutable = True

    def __init__(self, device: Any = None) -> None:
        self.device = "cpu"

    @classmethod
    def owns(cls, array: Array) -> bool:
        return isinstance(array, np.ndarray | np.generic)

    @staticmethod
    def devices() -> list[Any]:
        return [None]

    @property
    def widest_float(self) -> DType:
        return np.float64

    def adopt(self, array: Array) -> Array:
        return np.asarray(array)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    @contextmanager
    def computing(self) -> Iterator[None]:
        with super().computing(), borrowed_threads():
            yield

    def chunk_bytes(self) -> int:
        return 4 * MIB

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return map_on_threads(work, items)

    def clip(self, x: Array, low: float | None = None, high: float | None = None) -> Array:
        # numpy.clip costs microseconds in Python, which slows small fits.
        x = x if low is None else np.maximum(x, low)
        return x if high is None else np.minimum(x, high)

    def sort(self, x: Array) -> Array:
        ordered = np.array(x, order="C")
        ordered.sort()
        return ordered

    def kth_smallest(self, x: Array, k: int) -> Array:
        return np.partition(x, k)[..., k]

    def smallest(self, x: Array, k: int) -> Array:
        if x.shape[-1] > max(_SHORT_ROW, k):
            x = np.partition(x, k)[..., :k]
        return np.sort(x)[..., :k]

    def middle_pair(self, x: Array) -> tuple[Array, Array]:
        # Asking numpy.partition for two ranks leaves its vectorised path.
        n = x.shape[-1]
        split = np.partition(x, n // 2)
        return split[..., : (n + 1) // 2].max(axis=-1), split[..., n // 2]

    def search_rows(self, ordered: Array, keys: Array) -> Array:
        found = np.empty(keys.shape, dtype=np.int64)
        for row, row_keys, out in zip(ordered, keys, found, strict=True):
            if len(row_keys) < max(len(row), _MERGE_LENGTH):
                out[:] = row.searchsorted(row_keys, "right")
            else:
                _merge_search(row, row_keys, out)
        return found

    def first_true(self, mask: Array) -> Array:
        return mask.argmax(axis=-1)

    def take_rows(self, array: Array, rows: Array) -> Array:
        # numpy.take would first copy the whole of a view.
        return array.take(rows, axis=0) if array.flags.c_contiguous else array[rows]

    def take_along(self, x: Array, index: Array) -> Array:
        if not (x.ndim == 2 and x.flags.c_contiguous and len(index) == len(x)):
            return super().take_along(x, index)
        return x.take(index + x.shape[1] * np.arange(len(x))[:, None])  # twice as fast

    def put_along(self, x: Array, index: Array, values: Array) -> Array:
        changed = np.array(x, order="C")
        changed.reshape(-1)[index + x.shape[1] * np.arange(len(x))[:, None]] = values
        return changed

    def sum_by_index(self, index: Array, values: Array, size: int) -> Array:
        return np.bincount(index, values, size).astype(values.dtype, copy=False)
