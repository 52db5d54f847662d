"""CuPy on CUDA. Its solvers give NaN for a singular matrix, as the portable code expects."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from .portable import Array, Backend, DType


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

    @property
    def on_host(self) -> bool:
        return False

    @property
    def widest_float(self) -> DType:
        return cupy.float64

    # CuPy makes arrays on the current device, whatever `device=` says.

    def adopt(self, array: Array) -> Array:
        return self.asarray(array)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        with self.device:
            return cupy.asarray(values, dtype=dtype)

    def to_numpy(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    @contextmanager
    def computing(self) -> Iterator[None]:
        with super().computing(), self.device:
            yield

    def chunk_bytes(self) -> int:
        _, total = self.device.mem_info
        return int(total) // 64

    def clip(self, x: Array, low: float | None = None, high: float | None = None) -> Array:
        # array-api-compat's clip waits for the device.
        return cupy.clip(x, low, high)

    def sort(self, x: Array) -> Array:
        return cupy.sort(x, axis=-1)
