"""Moving arrays, and records of arrays, between backends."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .portable import Array, Backend, DType
from .selection import backend_of, is_array, select_destination


def take(array: Array, rows: Array) -> Array:
    """`Backend.take_rows`, for indices that are on the array's device and not negative."""
    return backend_of(array).take_rows(array, rows)


def to_numpy(array: Array) -> np.ndarray:
    """A host copy or view of an array of any backend."""
    return backend_of(array).to_numpy(array)


def move(array: Array, target: Backend) -> Array:
    """``array`` in the library and on the device of ``target``, narrowed if that has no float64."""
    source = backend_of(array)
    with source.current():
        if narrows(array, target):
            array = _as_float(array, source.xp.float32)
        if source.xp is target.xp:
            return target.adopt(array)
        if source.on_host or target.on_host:
            return target.asarray(source.to_numpy(array))
        return target.adopt(target.xp.from_dlpack(source.export(source.adopt(array))))


def narrows(array: Array, target: Backend) -> bool:
    """Whether ``array`` is float64, which ``target`` lacks."""
    return array.dtype == backend_of(array).xp.float64 and target.widest_float != target.xp.float64


def _as_float(array: Array, dtype: DType) -> Array:
    """Values beyond a narrower type's range become its largest, not infinity."""
    backend = backend_of(array)
    xp, wanted = backend.xp, backend.xp.finfo(dtype)
    if wanted.bits < xp.finfo(array.dtype).bits:
        array = xp.where(
            xp.isinf(array), array, backend.clip(array, float(wanted.min), float(wanted.max))
        )
    return xp.astype(array, dtype, copy=False)


def map_arrays(change: Callable[[Array], Array], record: Any) -> Any:
    """A dataclass with ``change`` applied to the arrays in it, and in the dataclasses in it."""
    if is_array(record):
        return change(record)
    if type(record) in (tuple, list):
        return type(record)(map_arrays(change, part) for part in record)
    if not is_dataclass(record) or isinstance(record, type):
        return record
    # Not by `replace`, which asks for every field: a fit may have dropped those of its rows.
    held, changed = vars(record), object.__new__(type(record))
    names = (part.name for part in fields(record) if part.name in held)
    vars(changed).update({name: map_arrays(change, held[name]) for name in names})
    return changed


def move_to(record: Any, place: Any, device: Any) -> Any:
    """A dataclass with its arrays where ``to(place, device)`` asks for them."""
    return map_arrays(lambda a: move(a, select_destination(place, device, backend_of(a))), record)


def move_like(record: Any, like: Array) -> Any:
    """An array, or a dataclass of them, on the backend and in the float type of ``like``."""
    target = backend_of(like)

    def convert(array: Array) -> Array:
        array = move(array, target)
        if array.dtype == like.dtype or not target.xp.isdtype(array.dtype, "real floating"):
            return array
        with target.current():
            return _as_float(array, like.dtype)

    return map_arrays(convert, record)
