"""The primitives that the Array API lacks, written in the Array API alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from array_api_compat import array_namespace, to_device

Array: TypeAlias = Any
DType: TypeAlias = Any
Item = TypeVar("Item")
Result = TypeVar("Result")

MIB = 2**20
#: Of a GPU's free memory, for the largest array of a chunk. About eight are alive at once.
SHARE_OF_FREE = 1 / 64
OUT_OF_MEMORY = (
    "{} ran out of memory ({}). A fit needs 3.5 times the data's size (5 times at ten columns), "
    "and room for its chunks of work: make those smaller with "
    "`with crm_xp.memory_budget(n_bytes):`, or fit in float32."
)


def _raise_unless_singular(error: Exception) -> None:
    """The standard names no error for a singular matrix. Each library has its own of this name."""
    if not any(kind.__name__.endswith("LinAlgError") for kind in type(error).__mro__):
        raise error


class Backend:
    """One array library on one device.

    Every method has a portable body, so a subclass needs only ``xp``, the library's Array API
    namespace. It may override any primitive with a faster one that gives the same result.

    Parameters
    ----------
    device : object, optional
        The library's own device object. By default, its default device.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> class Partitioning(crm_xp.Backend):
    ...     xp = np
    ...     def kth_smallest(self, x, k):
    ...         return np.partition(x, k)[..., k]
    >>> float(Partitioning().kth_smallest(np.array([3.0, 1.0, 2.0]), 1))
    2.0
    """

    xp: ClassVar[Any]
    #: Whether slices of the library's arrays can be assigned to.
    mutable: ClassVar[bool] = False

    def __init__(self, device: Any = None) -> None:
        self.device = self.xp.empty(0).device if device is None else device

    def __repr__(self) -> str:
        return f"{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}"

    # Where the arrays live

    @classmethod
    def owns(cls, array: Array) -> bool:
        """Whether ``array`` belongs to this library."""
        return array_namespace(array) is cls.xp

    @classmethod
    def open(cls, device: Any = None) -> "Backend":
        """The backend on a device that the user named. Raises if it is not usable."""
        return cls(cls.xp.empty(0, device=device).device)

    @property
    def on_host(self) -> bool:
        """Whether the device is the CPU."""
        return "cpu" in str(self.device).lower()

    @property
    def widest_float(self) -> DType:
        """float64, or float32 on a device that lacks it."""
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device)
        return floats.get("float64", self.xp.float32)

    def adopt(self, array: Array) -> Array:
        """An array of this library, on this device and free of any gradient tracking."""
        return to_device(array, self.device)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Numbers, lists or NumPy arrays as an array on the device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def to_numpy(self, array: Array) -> np.ndarray:
        """The array on the host."""
        return np.from_dlpack(array, device="cpu")

    def export(self, array: Array) -> Array:
        """The array with no negative stride, on which DLPack would abort PyTorch."""
        return self.xp.asarray(array, copy=True)

    def arange(self, *limits: int) -> Array:
        """A range of indices on the device."""
        return self.xp.arange(*limits, device=self.device)

    def identity(self, size: int, dtype: DType) -> Array:
        """The identity matrix on the device."""
        return self.xp.eye(size, dtype=dtype, device=self.device)

    # How work is run

    @contextmanager
    def computing(self) -> Iterator[None]:
        """The context in which a fit runs.

        Masked lanes of a batch divide by zero freely, and results are checked instead. Many
        libraries compute through NumPy, so its warnings are silenced for all of them.
        """
        with np.errstate(all="ignore"), self.current():
            yield

    def current(self) -> AbstractContextManager[Any]:
        """The context that any work on this device's arrays must run in."""
        return nullcontext()

    def chunk_bytes(self) -> int:
        """The best size for the largest temporary array of a chunk of work."""
        return 16 * MIB

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The results of independent pieces of work, in order."""
        return (work(item) for item in items)

    # Primitives

    def clip(self, x: Array, low: float | None = None, high: float | None = None) -> Array:
        """``x`` limited to a range."""
        return self.xp.clip(x, min=low, max=high)

    def sort(self, x: Array) -> Array:
        """``x``, which holds no NaN, sorted along its last axis."""
        return self.xp.sort(x, axis=-1, stable=False)

    def kth_smallest(self, x: Array, k: int) -> Array:
        """The element of rank ``k``, from 0, along the last axis."""
        return self.sort(x)[..., k]

    def smallest(self, x: Array, k: int) -> Array:
        """The ``k`` smallest elements along the last axis, in order."""
        return self.sort(x)[..., :k]

    def middle_pair(self, x: Array) -> tuple[Array, Array]:
        """The lower and the upper middle value along the last axis."""
        ordered, n = self.sort(x), x.shape[-1]
        return ordered[..., (n - 1) // 2], ordered[..., n // 2]

    def search_rows(self, ordered: Array, keys: Array) -> Array:
        """How many of ``ordered[i]`` are at most ``keys[i, j]``. Both have ascending rows."""
        xp, n = self.xp, ordered.shape[1]
        if ordered.shape[0] == 1:
            return xp.searchsorted(ordered[0, :], keys[0, :], side="right")[None, :]
        # A stable sort merges each pair of rows, and a second one finds the keys' places in it.
        is_key = xp.argsort(xp.concat([ordered, keys], axis=1), axis=1, stable=True) >= n
        places = xp.argsort(xp.astype(is_key, xp.uint8), axis=1, stable=True)[:, n:]
        return places - self.arange(keys.shape[1])

    def product(self, left: Array, right: Array) -> Array:
        """``left @ right``, for a shared axis that may be long, or two batches of one length."""
        return left @ right

    def dot_rows(self, left: Array, right: Array) -> Array:
        """The dot product of each row of ``left`` with that of ``right``."""
        return self.xp.vecdot(left, right)

    def first_true(self, mask: Array) -> Array:
        """The index of the first true element along the last axis."""
        return self.xp.argmax(self.xp.astype(mask, self.xp.uint8), axis=-1)

    def take_rows(self, array: Array, rows: Array) -> Array:
        """A copy of these ``rows`` of an array, which may be a view."""
        return self.xp.take(array, rows, axis=0)

    def take_along(self, x: Array, index: Array) -> Array:
        """From each row of ``x``, the elements at its ``index``, which is not negative."""
        return self.xp.take_along_axis(x, index, axis=-1)

    def finite_or_zero(self, x: Array) -> Array:
        """``x`` with 0 for NaN and the infinities."""
        return self.xp.where(self.xp.isfinite(x), x, 0.0)

    def put_rows(self, array: Array, rows: Array, values: Array) -> Array:
        """``array`` with ``values`` in its ascending ``rows``. It may be changed in place."""
        xp = self.xp
        if rows.shape[0] == 0:
            return array
        if self.mutable:
            array[rows] = values
            return array
        index = self.arange(array.shape[0])
        slot = self.clip(xp.searchsorted(rows, index), high=rows.shape[0] - 1)
        hit = xp.reshape(xp.take(rows, slot) == index, (-1,) + (1,) * (array.ndim - 1))
        return xp.where(hit, xp.take(values, slot, axis=0), array)

    def put_cells(self, array: Array, rows: Array, columns: Array, values: Array) -> Array:
        """`put_rows` for single cells of a matrix, which are given in reading order."""
        if self.mutable:
            array[rows, columns] = values
            return array
        flat = self.put_rows(self.xp.reshape(array, (-1,)), rows * array.shape[1] + columns, values)
        return self.xp.reshape(flat, array.shape)

    def put_along(self, x: Array, index: Array, values: Array) -> Array:
        """The inverse of `take_along`, in a copy of a matrix. A row's ``index`` has no repeats."""
        xp = self.xp
        flat = xp.reshape(index + x.shape[1] * self.arange(x.shape[0])[:, None], (-1,))
        order, copy = xp.argsort(flat), xp.reshape(xp.asarray(x, copy=True), (-1,))
        values = xp.take(xp.reshape(values, (-1,)), order)
        return xp.reshape(self.put_rows(copy, xp.take(flat, order), values), x.shape)

    def sum_by_index(self, index: Array, values: Array, size: int) -> Array:
        """For each ``i`` below ``size``, the sum of the ``values`` whose ``index`` is ``i``."""
        xp = self.xp
        order = xp.argsort(index)
        index, sums = xp.take(index, order), xp.take(values, order)
        ends = xp.searchsorted(index, self.arange(size + 1))
        counts = ends[1:] - ends[:-1]
        # Running totals that restart at each index, by doubling. The differences of one long
        # total would lose the digits of float32.
        step, longest = 1, int(xp.max(counts)) if size else 0
        while step < longest:
            earlier = xp.where(index[step:] == index[:-step], sums[:-step], 0)
            sums, step = xp.concat([sums[:step], sums[step:] + earlier]), 2 * step
        sums = xp.concat([self.asarray([0], values.dtype), sums])
        return xp.take(sums, xp.where(counts > 0, ends[1:], 0))

    def solve(self, matrices: Array, right: Array) -> Array:
        """Solve a batch of systems. A singular one may give NaN, and must spoil no other."""
        xp = self.xp
        try:
            return xp.linalg.solve(matrices, right)
        except Exception as error:
            _raise_unless_singular(error)
            singular = (xp.linalg.slogdet(matrices).sign == 0)[..., None, None]
            identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=self.device)
            solved = xp.linalg.solve(xp.where(singular, identity, matrices), right)
            return xp.where(singular, xp.nan, solved)

    def cholesky_diagonal(self, matrix: Array) -> Array:
        """The diagonal of the Cholesky factor; NaN if the matrix is not positive definite."""
        try:
            return self.xp.linalg.diagonal(self.xp.linalg.cholesky(matrix))
        except Exception as error:
            _raise_unless_singular(error)
            return self.xp.full_like(matrix[0, :], self.xp.nan)
