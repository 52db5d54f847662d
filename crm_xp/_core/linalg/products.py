"""Products of a tall matrix, taken in chunks of rows."""

from functools import reduce
from operator import add
from typing import Any

from crm_xp._core.backends import Array, backend_of, cut, sum_chunks

_WIDEST = 512  # columns, from which a chunk of a cross-product is made longer


def cross_product(X: Array, weights: Array, origin: Array | None = None) -> Array:
    """``X.T @ diag(weights) @ X``, about ``origin`` if one is given."""
    backend = backend_of(X)

    def chunk(rows: slice) -> Array:
        block = X[rows, :] if origin is None else X[rows, :] - origin
        block = block * backend.xp.sqrt(weights[rows, None])
        return backend.product(block.T, block)  # NumPy sees the symmetry and does half the work.

    return sum_chunks(chunk, X, width=_width(X))


def _width(X: Array) -> int:
    """A chunk of fewer rows than columns spends its time adding results, not multiplying."""
    p = X.shape[1]
    return min(p, _WIDEST**2 // max(p, 1))


def sparse_cross_product(X: Array, weights: Array) -> Array:
    """`cross_product` for weights of which most are 0."""
    return cross_product_of_rows(X, weights, backend_of(X).xp.nonzero(weights)[0])


def cross_product_of_rows(X: Array, weights: Array, rows: Array) -> Array:
    """`cross_product` over the ``rows`` with these indices."""
    backend = backend_of(X)

    def chunk(some: slice) -> Array:
        return cross_product(*(backend.take_rows(a, rows[some]) for a in (X, weights)))

    return sum_chunks(chunk, X, length=rows.shape[0], width=_width(X))


def fitted_values(X: Array, coef: Array) -> Array:
    """``coef @ X.T``: one row of n fitted values for each row of ``coef``."""
    backend, chunks = backend_of(X), _streaming_chunks(X)
    if len(chunks) == 1:
        return backend.product(coef, X.T)
    return backend.xp.concat(
        list(backend.map(lambda i: backend.product(coef, X[i, :].T), chunks)), axis=-1
    )


def weighted_sum(X: Array, weights: Array) -> Array:
    """``weights @ X``: one sum of the rows for each row of ``weights``."""
    backend, chunks = backend_of(X), _streaming_chunks(X)
    if len(chunks) == 1:
        return backend.product(weights, X)
    return reduce(add, backend.map(lambda i: backend.product(weights[..., i], X[i, :]), chunks))


def _streaming_chunks(X: Array) -> list[slice]:
    """These products copy nothing, so chunks can be four times as long as usual."""
    return cut(X, X.shape[0], X.shape[1] // 4)


def row_dot(a: Array, b: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return backend_of(a).xp.sum(a * b, axis=-1, keepdims=True)


def ratio_or_zero(a: Array, b: Array) -> Array:
    """``a / b``, with 0 for a member of the batch that has nothing to divide, or overflows."""
    return backend_of(a).finite_or_zero(a / b)


def read_together(*numbers: Array) -> list[Any]:
    """Single numbers of one type as Python's own, for one wait on the device."""
    backend = backend_of(numbers[0])
    return list(backend.to_numpy(backend.xp.stack(numbers)).tolist())


def count_nonzero(array: Array) -> int:
    """The number of nonzero elements of an array on any device, inside a fit or outside one."""
    backend = backend_of(array)
    with backend.current():
        return int(backend.xp.count_nonzero(array))
