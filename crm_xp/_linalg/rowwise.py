"""Arithmetic on a batch of vectors, one in each row."""

from .._backends import Array, backend_of


def row_dot(a: Array, b: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return backend_of(a).xp.sum(a * b, axis=-1, keepdims=True)


def ratio_or_zero(a: Array, b: Array) -> Array:
    """``a / b``, with 0 for a member of the batch that has nothing to divide, or overflows."""
    return backend_of(a).finite_or_zero(a / b)


def count_nonzero(array: Array) -> int:
    """Of an array on any device, inside a fit or outside one."""
    backend = backend_of(array)
    with backend.current():
        return int(backend.xp.count_nonzero(array))
