"""Moving arrays, and records of arrays, between backends."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .portable import Array, Backend
from .selection import backend_of, is_array, select_backend


def to_numpy(array: Array) -> np.ndarray:
    """A host copy or view of an array of any backend."""
    return backend_of(array).to_numpy(array)


def move(array: Array, target: Backend) -> Array:
    """``array`` in the library and on the device of ``target``, narrowed if that has no float64."""
    source = backend_of(array)
    if array.dtype == source.xp.float64 and target.widest_float != target.xp.float64:
        largest = float(np.finfo(np.float32).max)
        array = source.xp.astype(source.clip(array, -largest, largest), source.xp.float32)
    if source.xp is target.xp:
        return target.adopt(array)
    if not (source.on_host or target.on_host):
        return target.adopt(target.xp.from_dlpack(source.adopt(array)))
    return target.asarray(source.to_numpy(array))


def map_arrays(change: Callable[[Array], Array], record: Any) -> Any:
    """A dataclass with ``change`` applied to the arrays in it, and in the dataclasses in it."""
    if is_array(record):
        return change(record)
    if type(record) in (tuple, list):
        return type(record)(map_arrays(change, part) for part in record)
    if not is_dataclass(record) or isinstance(record, type):
        return record
    parts = {part.name: map_arrays(change, getattr(record, part.name)) for part in fields(record)}
    return replace(record, **parts)


def move_to(record: Any, name: str | None, device: Any) -> Any:
    """A dataclass with its arrays on the backend that ``backend=name, device=device`` asks for."""
    return map_arrays(lambda a: move(a, select_backend(name, device, backend_of(a))), record)


def move_like(record: Any, like: Array) -> Any:
    """An array, or a dataclass of them, on the backend and in the float type of ``like``."""
    target = backend_of(like)

    def convert(array: Array) -> Array:
        array = move(array, target)
        floating = target.xp.isdtype(array.dtype, "real floating")
        return target.xp.astype(array, like.dtype, copy=False) if floating else array

    return map_arrays(convert, record)
