"""PyTorch on the CPU, CUDA and Apple's MPS."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from crm_xp._core.errors import BackendError, InputError

from .portable import MIB, OUT_OF_MEMORY, SHARE_OF_FREE, Array, Backend, DType
from .torch_precision import FULL_PRECISION

_RADIX_LENGTH = 2**15  # From here, torch sorts integers by radix.
_SAME_SIZE = {torch.float32: torch.int32, torch.float64: torch.int64}
#: On MPS, a product with an inner size from 32,767 can be wrong (pytorch#193487, pytorch#195163).
#: Summing short pieces rounds less on any device.
_LONGEST_PRODUCT = 2**14
#: On the CPU, a product with a small result uses one core unless it is cut into a batch.
_SHORT_PRODUCT, _NARROW = 2**10, 64
#: MPS operations from two threads can abort the process (pytorch#197805).
_ONE_THREAD = threading.RLock()


_TRACEABLE = ContextVar("traceable", default=False)


@contextmanager
def traceable() -> Iterator[None]:
    """Within this, no primitive is used that ONNX lacks, and a tensor needs no values."""
    token = _TRACEABLE.set(True)
    try:
        yield
    finally:
        _TRACEABLE.reset(token)


class _OutOfMemoryError(BackendError, torch.OutOfMemoryError):
    """Code that catches PyTorch's own error catches this one too."""


def _radix_sort(values: Array, out: Array) -> None:
    """On the CPU a long vector of integers gets a radix sort, three times faster than floats'.

    Read as integers, floats keep their order, except that the negative ones are reversed.
    """
    bits = torch.sort(values.view(_SAME_SIZE[values.dtype])).values
    n_negative, ordered = int(torch.searchsorted(bits, 0)), bits.view(values.dtype)
    torch.cat([ordered[:n_negative].flip(0), ordered[n_negative:]], out=out)


def _along_rows(vector: Array, X: Array) -> Array:
    """``vector @ X.T`` for a tall ``X``, as a batch."""
    whole = len(X) - len(X) % _SHORT_PRODUCT
    pieces = X[:whole].unflatten(0, (-1, _SHORT_PRODUCT)).mT
    first = torch.bmm(vector.expand(len(pieces), 1, -1), pieces).reshape(*vector.shape[:-1], -1)
    return torch.cat([first, vector @ X[whole:].T], dim=-1)


class TorchBackend(Backend):
    xp = array_api_compat.torch
    mutable = True

    @classmethod
    def owns(cls, array: Array) -> bool:
        return isinstance(array, torch.Tensor)

    @classmethod
    def open(cls, device: Any = None) -> Backend:
        if device is None and torch.cuda.is_available():
            device = "cuda"
        elif device is None:
            device = "mps" if torch.backends.mps.is_available() else "cpu"
        return super().open(device)

    @staticmethod
    def devices() -> list[Any]:
        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
        return ["cpu", *gpus, *["mps"] * torch.backends.mps.is_available()]

    @property
    def on_host(self) -> bool:
        return bool(self.device.type == "cpu")

    @property
    def widest_float(self) -> DType:
        return torch.float32 if self._is_mps else torch.float64

    def adopt(self, array: Array) -> Array:
        if array.is_meta and not _TRACEABLE.get():
            raise InputError(
                "A tensor on the meta device holds no data: move X and y to one real device."
            )
        with self.current():
            return array.detach().to(self.device)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        if isinstance(values, np.ndarray):
            # torch refuses negative strides, and warns of read-only memory.
            values = np.require(values, requirements=["C", "W"])
            values = values.copy() if min(values.strides, default=0) < 0 else values
        return torch.as_tensor(values, dtype=dtype, device=self.device)

    def to_numpy(self, array: Array) -> np.ndarray:
        array = array.float() if array.dtype == torch.bfloat16 else array
        with self.current():
            return array.numpy(force=True)

    def identity(self, size: int, dtype: DType) -> Array:
        return torch.eye(size, dtype=dtype, device=self.device)

    def export(self, array: Array) -> Array:
        return array

    @contextmanager
    def computing(self) -> Iterator[None]:
        with super().computing(), FULL_PRECISION, torch.autocast(self.device.type, enabled=False):
            yield

    @contextmanager
    def current(self) -> Iterator[None]:
        try:
            with _ONE_THREAD if self._is_mps else nullcontext():
                yield
        except RuntimeError as error:  # MPS has no class of its own for this.
            if isinstance(error, BackendError) or "out of memory" not in str(error):
                raise
            raise _OutOfMemoryError(OUT_OF_MEMORY.format(self, error)) from error

    def chunk_bytes(self) -> int:
        if self.on_host:
            return 8 * MIB  # Twice NumPy's, since the threads share each chunk.
        if self.device.type == "cuda":
            cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(
                self.device
            )
            return int((torch.cuda.mem_get_info(self.device)[0] + cached) * SHARE_OF_FREE)
        if self._is_mps:
            free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
            return max(int(free * SHARE_OF_FREE), MIB)
        return 256 * MIB

    @property
    def _is_mps(self) -> bool:
        return bool(self.device.type == "mps")

    def product(self, left: Array, right: Array) -> Array:
        if left.ndim == right.ndim == 3:
            return torch.bmm(left, right)  # The operator takes five more operations.
        n, piece = right.shape[0], _SHORT_PRODUCT if self.on_host else _LONGEST_PRODUCT
        narrow = left.ndim <= 2 and left.numel() <= _NARROW * n
        if self.on_host and left.numel() == n <= piece < right.shape[-1] and right.ndim == 2:
            return _along_rows(left, right.T)
        if n <= piece or (self.on_host and not narrow):
            return left @ right
        a, b, whole = left.reshape(-1, n), right.reshape(n, -1), n - n % piece
        pieces = a[:, :whole].unflatten(1, (-1, piece)).transpose(0, 1)
        total = (pieces @ b[:whole].unflatten(0, (-1, piece))).sum(0)
        return (total + a[:, whole:] @ b[whole:]).reshape(left.shape[:-1] + right.shape[1:])

    def dot_rows(self, left: Array, right: Array) -> Array:
        # array-api-compat's vecdot takes twelve operations.
        return (left * right).sum(-1)

    def clip(self, x: Array, low: float | None = None, high: float | None = None) -> Array:
        return torch.clamp(x, low, high)

    def sort(self, x: Array) -> Array:
        if not (self.on_host and x.is_floating_point() and x.shape[-1] >= _RADIX_LENGTH):
            return torch.sort(x).values  # ONNX lacks the form that names `stable`.
        rows = x.contiguous().view(-1, x.shape[-1])
        ordered = torch.empty_like(rows)
        for row, out in zip(rows, ordered, strict=True):
            _radix_sort(row, out)
        return ordered.view(x.shape)

    @property
    def _selects(self) -> bool:
        """On a GPU, kthvalue is far slower than a sort."""
        return self.on_host and not _TRACEABLE.get()

    def kth_smallest(self, x: Array, k: int) -> Array:
        return torch.kthvalue(x, k + 1).values if self._selects else super().kth_smallest(x, k)

    def smallest(self, x: Array, k: int) -> Array:
        return torch.topk(x, k, largest=False).values if self._selects else super().smallest(x, k)

    def middle_pair(self, x: Array) -> tuple[Array, Array]:
        if not self._selects:
            return super().middle_pair(x)
        lower = self.kth_smallest(x, (x.shape[-1] - 1) // 2)
        above = x > lower[..., None]
        following = torch.where(above, x, torch.inf).amin(dim=-1)
        return lower, torch.where(2 * above.sum(dim=-1) < x.shape[-1], lower, following)

    def search_rows(self, ordered: Array, keys: Array) -> Array:
        return torch.searchsorted(ordered.contiguous(), keys.contiguous(), right=True)

    def take_rows(self, array: Array, rows: Array) -> Array:
        # array-api-compat's take spends four operations on negative indices.
        return array.index_select(0, rows)

    def take_along(self, x: Array, index: Array) -> Array:
        return x.gather(-1, index)

    def put_along(self, x: Array, index: Array, values: Array) -> Array:
        return x.scatter(-1, index, values)

    def finite_or_zero(self, x: Array) -> Array:
        return torch.nan_to_num(x, 0.0, 0.0, 0.0)

    def sum_by_index(self, index: Array, values: Array, size: int) -> Array:
        # Unlike index_add_, this sums in a fixed order on CUDA.
        return values.new_zeros(size).index_put_((index,), values, accumulate=True)

    # The _ex functions report failure in a tensor, so they do not wait for the device.

    def solve(self, matrices: Array, right: Array) -> Array:
        if self._is_mps and matrices.ndim > 2:  # It waits for each matrix (pytorch#189200).
            return self.adopt(self._solve(matrices.cpu(), right.cpu()))
        return self._solve(matrices, right)

    def _solve(self, matrices: Array, right: Array) -> Array:
        solution, failed = torch.linalg.solve_ex(matrices, right)
        return solution.masked_fill(failed.view(*failed.shape, 1, 1) != 0, torch.nan)

    def cholesky_diagonal(self, matrix: Array) -> Array:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return torch.where(failed != 0, torch.nan, factor.diagonal())


def linear_layer(slopes: Array, intercept: float) -> Any:
    # The usual initialisation would draw from the global generator.
    layer = torch.nn.utils.skip_init(
        torch.nn.Linear, len(slopes), 1, device=slopes.device, dtype=slopes.dtype
    )
    with torch.no_grad():
        layer.weight.copy_(slopes)
        layer.bias.fill_(intercept)
    return layer
