"""Anything array-like as a float array of its own library, with NaN for a missing cell."""

from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas

from crm_xp._core.backends import Array, backend_of, is_array, is_partitioned, is_sparse, move_like
from crm_xp._core.errors import InputError, InputTypeError

LARGEST_EXACT = 2**53  # Up to here, float64 holds every integer.


def as_float_array(data: Any, name: str) -> Array:
    """float32 and float64 pass uncopied. Half precision becomes float32, and the rest float64."""
    if is_sparse(data):
        raise InputTypeError(
            f"{name} is sparse, and centring would fill it in: pass a dense array, such as "
            f"{name}.toarray() or {name}.to_dense()."
        )
    refuse_partitioned(data, name)
    if isinstance(data, np.ma.MaskedArray):
        numbers = data.filled(0) if data.dtype == object else data.data
        return np.where(data.mask, np.nan, as_float_array(numbers, name))
    if isinstance(data, np.ndarray | np.generic) or not is_array(data):
        data = _host_numbers(data, name)
    backend = backend_of(data)
    xp = backend.xp
    if data.dtype in (xp.float32, xp.float64):
        return data
    if xp.isdtype(data.dtype, "complex floating"):
        raise InputTypeError(
            f"Complex data not supported: {name} is {data.dtype}. Pass its real part, or the "
            "real and imaginary parts as separate columns."
        )
    narrow = xp.isdtype(data.dtype, "real floating") and xp.finfo(data.dtype).bits < 32
    with backend.current():
        return xp.astype(data, xp.float32 if narrow else backend.widest_float)


def without_codes(values: Array, codes: np.ndarray, given: Any = None) -> Array:
    """Floats with NaN for each code, of which the last axis lists those of a column.

    The codes are rounded as the data were, in the ``given`` array if that had half precision.
    """
    backend = backend_of(values)
    with backend.current():
        if is_array(given) and backend.xp.isdtype(given.dtype, "real floating"):
            codes = move_like(codes, given)
        for code in backend.xp.unstack(move_like(codes, values), axis=-1):
            values = backend.xp.where(values == code, backend.xp.nan, values)
    return values


def long_integers(data: Any) -> Array:
    """``data`` if it is an array of integers of which float64 would round some; else None."""
    if not is_array(data) or isinstance(data, np.ma.MaskedArray):
        return None
    backend = backend_of(data)
    xp, data = backend.xp, backend.adopt(data)
    with backend.current():
        wide = data.dtype in (xp.int64, xp.uint64) and backend.widest_float == xp.float64
        return (
            data
            if wide and bool(xp.any(xp.abs(xp.astype(data, xp.float64)) >= LARGEST_EXACT))
            else None
        )


def keep_integers(values: Array, given: Array) -> Array:
    """``values`` as integers, with all the digits of the ``given`` ones that were not replaced."""
    backend = backend_of(values)
    xp, limits = backend.xp, backend.xp.iinfo(given.dtype)
    rounded = backend.clip(xp.round(values), float(limits.min), float(np.nextafter(limits.max, 0)))
    return xp.where(
        values == xp.astype(given, values.dtype), given, xp.astype(rounded, given.dtype)
    )


def refuse_partitioned(data: Any, name: str) -> None:
    if is_partitioned(data):
        raise InputTypeError(
            f"{name} is a Dask {type(data).__name__}: call its compute() first, or fit it with "
            "crm_xp.distributed.crm or conditional_regression. A CellCleaner that was fitted to a "
            "sample can clean it lazily."
        )


def _host_numbers(data: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read as an array ({error}). Give every row the same length."
        ) from error
    if array.dtype.kind in "biufc":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind not in "OUST":
        raise InputTypeError(
            f"{name} has dtype {array.dtype}. Convert it to plain numbers (times to seconds "
            "since a start, say), or pass a data frame."
        )
    return objects_as_floats(np.asarray(data, dtype=object), name)


def objects_as_floats(objects: np.ndarray, name: str) -> np.ndarray:
    """Python numbers as float64, and None or pandas.NA as NaN."""
    null = getattr(get_pandas(), "NA", None)

    def as_float(index: tuple[int, ...], value: Any) -> float:
        try:
            if isinstance(value, str | bytes):
                raise TypeError("it is text")
            return np.nan if value is None or value is null else float(value)
        except (TypeError, ValueError, OverflowError) as error:
            place = "".join(f", {a} {i}" for a, i in zip(("row", "column"), index, strict=False))
            raise InputTypeError(
                f"{name}{place} holds {value!r}, which is not a number ({error}). Convert it to "
                "a number or NaN; categories can be passed as text columns of a data frame."
            ) from error

    floats = [as_float(index, value) for index, value in np.ndenumerate(objects)]
    return np.reshape(np.array(floats, dtype=np.float64), objects.shape)


def first_true(mask: Array) -> tuple[int, ...]:
    """The position of the first true element, for an error message."""
    return tuple(int(axis[0]) for axis in backend_of(mask).xp.nonzero(mask))
