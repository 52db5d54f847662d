"""Checks of options. Each error names the argument."""

from collections.abc import Sequence
from math import inf
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from crm_xp._core.backends import is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.families import FAMILIES, Family
from crm_xp._core.statistics.weights import Levels

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def is_lenient(unseen_levels: Any) -> bool:
    return bool(check_choice("unseen_levels", unseen_levels, ("error", "missing")) == "missing")


def check_family(family: Any) -> Family | None:
    """None for a normal response."""
    return FAMILIES.get(check_choice("family", family, ("normal", *FAMILIES)))


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_number(name: str, value: Any, low: float = -inf, high: float = inf) -> float:
    if not is_number(value) or not low <= value <= high:
        limits = f"of at least {low}" if high == inf else f"from {low} to {high}"
        raise InputError(f"{name} must be a number {limits}; got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, low: int = 1) -> int:
    if not (is_number(value) and isinstance(value, Integral)) or int(value) < low:
        raise InputError(f"{name} must be an integer of at least {low}; got {value!r}.")
    return int(value)


def check_positions(name: str, value: Any, n: int) -> np.ndarray:
    """One position, several, or a mask, as positions from 0 to ``n - 1``."""
    given = np.atleast_1d(to_numpy(value) if is_array(value) else np.asarray(value))
    if given.dtype == bool and given.shape == (n,):
        given = np.flatnonzero(given)
    whole = given.dtype.kind in "iu" or given.size == 0
    if given.ndim != 1 or not whole or ((given < -n) | (given >= n)).any():
        raise InputError(f"{name} must be positions below {n}, or a mask of {n}; got {value!r}.")
    return given.astype(np.int64) % n


def check_etas(etas: Any) -> tuple[float, ...]:
    """The sparsity levels, sparsest first."""
    values = _numbers(etas)
    if not values or not all(0 < eta <= 1 for eta in values):
        raise InputError(f"etas must be a sequence of numbers above 0 and at most 1; got {etas!r}.")
    return tuple(sorted(values, reverse=True))


def check_levels(levels: Any, name: str = "hampel") -> Levels:
    values = _numbers(levels)
    if len(values) != 3 or not 0.5 < values[0] <= values[1] < values[2] < 1:
        raise InputError(
            f"{name} must be three increasing normal quantile levels between 0.5 and 1, "
            f"such as (0.95, 0.975, 0.999); got {levels!r}."
        )
    return values[0], values[1], values[2]


def make_generator(random_state: Seed) -> np.random.Generator:
    """A generator on the host, so that one seed gives one answer on every backend."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(
            "random_state must be a non-negative integer, a NumPy Generator or None; "
            f"got {random_state!r}."
        ) from error


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _numbers(values: Any) -> list[float]:
    items = list(values) if isinstance(values, Sequence | np.ndarray) and np.ndim(values) else []
    return [float(item) for item in items] if all(map(is_number, items)) else []
