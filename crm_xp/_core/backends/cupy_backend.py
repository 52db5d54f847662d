"""CuPy on CUDA."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from crm_xp._core.errors import BackendError

from .portable import OUT_OF_MEMORY, SHARE_OF_FREE, Array, Backend, DType


class _OutOfMemoryError(BackendError, MemoryError):
    """Also a MemoryError, as CuPy's own out-of-memory error is."""


class CupyBackend(Backend):
    xp = array_api_compat.cupy
    mutable = True

    @classmethod
    def owns(cls, array: Array) -> bool:
        return isinstance(array, cupy.ndarray)

    @classmethod
    def open(cls, device: Any = None) -> Backend:
        if not cupy.is_available():
            raise RuntimeError("CuPy finds no CUDA device")
        if isinstance(device, str):
            kind, _, index = device.partition(":")
            if kind != "cuda":
                raise RuntimeError("CuPy runs on CUDA devices only, such as 'cuda:0'")
            device = int(index) if index else None
        with cupy.cuda.Device(None if device is None else int(device)) as chosen:
            return cls(chosen)

    @staticmethod
    def devices() -> list[Any]:
        return list(range(cupy.cuda.runtime.getDeviceCount()))

    @property
    def on_host(self) -> bool:
        return False

    @property
    def widest_float(self) -> DType:
        return cupy.float64

    def adopt(self, array: Array) -> Array:
        return self.asarray(array)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        with self.current():
            return cupy.asarray(values, dtype=dtype)

    def to_numpy(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def export(self, array: Array) -> Array:
        return array.copy() if min(array.strides, default=0) < 0 else array

    @contextmanager
    def current(self) -> Iterator[None]:
        """CuPy works, and makes its arrays, on the current device, whatever ``device=`` says."""
        try:
            with self.device:
                yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise _OutOfMemoryError(OUT_OF_MEMORY.format(self, error)) from error

    def chunk_bytes(self) -> int:
        with self.current():
            free = self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
        return int(free * SHARE_OF_FREE)

    def clip(self, x: Array, low: float | None = None, high: float | None = None) -> Array:
        # array-api-compat's clip waits for the device.
        return cupy.clip(x, low, high)

    def sort(self, x: Array) -> Array:
        return cupy.sort(x, axis=-1)

    def sum_by_index(self, index: Array, values: Array, size: int) -> Array:
        # Unlike bincount, this does not wait. It adds one value at a time, which needs float64.
        totals = cupy.zeros(size, dtype=cupy.float64)
        cupy.add.at(totals, index, values.astype(cupy.float64, copy=False))
        return totals.astype(values.dtype, copy=False)

    # For a singular matrix CuPy promises only "invalid results", so they are checked.

    def solve(self, matrices: Array, right: Array) -> Array:
        xp, solution = self.xp, super().solve(matrices, right)
        size = xp.max(xp.abs(matrices) @ xp.abs(solution) + xp.abs(right), axis=-2, keepdims=True)
        exact = xp.abs(matrices @ solution - right) <= _tolerance(right) * size
        return xp.where(xp.all(exact, axis=(-2, -1), keepdims=True), solution, xp.nan)

    def cholesky_diagonal(self, matrix: Array) -> Array:
        xp = self.xp
        try:
            factor = xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:  # The user has asked cupyx.errstate for this.
            factor = xp.zeros_like(matrix)
        pivots, diagonal = xp.linalg.diagonal(factor), xp.linalg.diagonal(matrix)
        exact = xp.abs(xp.sum(factor * factor, axis=1) - diagonal) <= _tolerance(matrix) * diagonal
        return xp.where(xp.all(exact & (pivots > 0)), pivots, xp.nan)


def _tolerance(like: Array) -> float:
    """Far above a stable solver's relative residual, however badly conditioned the system is."""
    return float(np.finfo(like.dtype).eps) ** 0.5
