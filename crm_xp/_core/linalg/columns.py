"""Taking some columns or rows out of an array, and spreading results back over all of them."""

from crm_xp._core.backends import Array, backend_of, move


def contiguous(array: Array) -> Array:
    """The array stored row after row, which a transposed view is not."""
    xp = backend_of(array).xp
    return xp.reshape(xp.reshape(array, (-1,)), array.shape)


def take_columns(array: Array, columns: Array) -> Array:
    """The ascending ``columns`` of the last axis, with no copy if that is all of them."""
    if columns.shape[0] == array.shape[-1]:
        return array
    return backend_of(array).xp.take(array, columns, axis=array.ndim - 1)


def take_block(matrix: Array, columns: Array) -> Array:
    return take_columns(take_columns(matrix, columns).T, columns).T


def spread_columns(values: Array, columns: Array, width: int) -> Array:
    """The inverse of `take_columns`, with zeros (or False) in the columns that were left out."""
    backend = backend_of(values)
    if columns.shape[0] == width:
        return values
    shape = (width, *values.shape[:-1])
    empty = backend.xp.zeros(shape, dtype=values.dtype, device=backend.device)
    if values.ndim == 1:
        return backend.put_rows(empty, columns, values)
    return backend.put_rows(empty, columns, values.T).T


def spread_block(block: Array, columns: Array, width: int) -> Array:
    """The inverse of `take_block`."""
    return spread_columns(spread_columns(block, columns, width).T, columns, width).T


def with_ones(X: Array) -> Array:
    """The design matrix: a column of ones, then ``X``."""
    backend = backend_of(X)
    ones = backend.xp.ones((X.shape[0], 1), dtype=X.dtype, device=backend.device)
    return backend.xp.concat([ones, X], axis=1)


def keep_rows(mask: Array, *arrays: Array) -> tuple[Array, ...]:
    """The rows of each array where ``mask`` holds, for one wait on the device."""
    backend = backend_of(mask)
    (rows,) = backend.xp.nonzero(mask)
    return tuple(backend.take_rows(array, rows) for array in arrays)


def take_rows(array: Array, rows: Array) -> Array:
    """The ``rows``, which may be listed on any backend, of an array on any device."""
    backend = backend_of(array)
    with backend.current():
        return backend.take_rows(array, move(rows, backend))
