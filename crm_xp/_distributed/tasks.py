"""Pieces of Dask graphs."""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from functools import reduce
from typing import Any

from dask.delayed import Delayed, delayed

_FAN_IN = 8


def shared(value: Any) -> Delayed:
    """One node for a value that many tasks need, so that it travels once to each worker."""
    return delayed(value, traverse=False)


def add(a: Any, b: Any) -> Any:
    """The sum of two numbers or arrays, or of two dataclasses of them."""
    if is_dataclass(a) and not isinstance(a, type):
        return type(a)(*map(add, vars(a).values(), vars(b).values()))
    return a + b


def combine(pair: Callable[[Any, Any], Any], parts: Sequence[Delayed]) -> Delayed:
    """Reduce in a tree on the workers. Its order is fixed, and so is its rounding."""
    while len(parts) > 1:
        groups = (parts[first : first + _FAN_IN] for first in range(0, len(parts), _FAN_IN))
        parts = [delayed(reduce)(pair, list(group)) for group in groups]
    return parts[0]
