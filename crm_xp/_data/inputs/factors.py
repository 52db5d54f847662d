"""The labels that say whose rows these are: a cell's unit, and the factors that are absorbed."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._format import stored_as

from . import frames
from .labels import plain
from .row_labels import code_labels, form, list_labels, number_labels
from .times import Time, is_regular


@stored_as("factor")
@dataclass(frozen=True)
class Factor:
    role: str  # the argument that gave it
    name: Hashable
    levels: tuple[Any, ...]
    in_frame: bool  # whether it is the column of that name, and not a vector beside X

    @classmethod
    def learn(cls, role: str, given: Any, X: Any, name: str) -> tuple[Self, np.ndarray]:
        """With the code of each row, which is -1 if it has no label."""
        labels = list_labels(_column(X, given, role) if isinstance(given, str) else given, role)
        numbers = number_labels(labels, role)
        name = given if isinstance(given, str) else getattr(given, "name", None) or name
        factor = cls(role, plain(name), plain(tuple(numbers)), isinstance(given, str))
        return factor, code_labels(labels, numbers)

    def codes(self, given: Any) -> np.ndarray:
        """Of new rows. A level that the fit has not seen is -1."""
        labels = list_labels(given, self.role)
        own = {label: self._numbers.get(plain(label), -1) for label in number_labels(labels)}
        return code_labels(labels, own)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.levels)}


@stored_as("factors")
@dataclass(frozen=True)
class Factors:
    units: Factor | None
    absorbed: tuple[Factor, ...] = ()
    time: Time | None = None

    @property
    def share_units(self) -> bool:
        """Whether the units are the first factor that is absorbed."""
        return self.units is not None and self.units.role == "absorb"

    @property
    def further(self) -> tuple[Factor, ...]:
        """Those that are absorbed, and are not the units."""
        return self.absorbed[self.share_units :]

    @property
    def names(self) -> set[Hashable]:
        """Those of the frame's columns that they are."""
        return {own.name for own in (self.units, self.time, *self.absorbed) if own and own.in_frame}


@stored_as("memberships")
@dataclass(frozen=True)
class Memberships:
    """Each row's codes for the `Factors`; None where they have not been given."""

    units: Array = None
    absorbed: tuple[Array, ...] | None = None
    left_out: Array = None  # marks the rows that had no weight in the fit
    ticks: Array = None  # of their times


def each_factor(absorb: Any) -> list[Any]:
    """Names or vectors: from one of them, a list of them, or a table with a column for each."""
    if absorb is None:
        return []
    if isinstance(frame := frames.as_frame(absorb, "absorb"), nw.DataFrame):
        return [series.to_native() for series in frame.iter_columns()]
    if getattr(absorb, "ndim", 1) == 2:
        return list((to_numpy(absorb) if is_array(absorb) else absorb).T)
    if not isinstance(absorb, list | tuple):
        return [absorb]
    are_names = all(isinstance(own, str) for own in absorb) and len(set(absorb)) == len(absorb)
    are_vectors = all(isinstance(own, list) or hasattr(own, "shape") for own in absorb)
    return list(absorb) if are_names or are_vectors else [absorb]


def learn_factors(X: Any, units: Any, absorb: Any, time: Any) -> tuple[Factors, Memberships]:
    """By default the units are the first absorbed factor, unless the times are those of one log."""
    found = [Factor.learn("absorb", own, X, f"f{j}") for j, own in enumerate(each_factor(absorb))]
    absorbed, codes = zip(*found, strict=True) if found else ((), ())
    clock, ticks, named = None, None, isinstance(time, str)
    times = _column(X, time, "time") if named else time
    own: Any = found[0] if found and (time is None or not is_regular(times)) else (None, None)
    own = own if units is None else Factor.learn("units", units, X, "unit")
    if time is not None:
        name = time if named else getattr(time, "name", None) or "time"
        clock, ticks = Time.learn(times, name, named, own[1])
    return Factors(own[0], absorbed, clock), Memberships(own[1], codes, ticks=ticks)


def new_memberships(
    factors: Factors | None, frame: Any, units: Any = None, absorb: Any = None, time: Any = None
) -> Memberships:
    """Of new rows: from the labels that are given, or else as far as their ``frame`` has them."""
    factors, vectors = factors or Factors(None), each_factor(absorb)
    if len(vectors) not in (0, len(factors.absorbed)):
        raise InputError(
            f"absorb has {len(vectors)} factors, but the fit had {len(factors.absorbed)}: pass the "
            "same ones, in the same order."
        )

    def codes(factor: Factor | Time | None, given: Any, role: str = "absorb") -> np.ndarray | None:
        if factor is None and given is not None:
            raise InputError(f"This fit had no {role}: leave that out, or refit with it.")
        if (
            factor
            and given is None
            and factor.in_frame
            and factor.name in getattr(frame, "columns", ())
        ):
            given = factor.name
        if factor is None or given is None:
            return None
        return factor.codes(_column(frame, given, role) if isinstance(given, str) else given)

    absorbed = tuple(map(codes, factors.absorbed, vectors or [None] * len(factors.absorbed)))
    own = (
        absorbed[0]
        if factors.share_units and units is None
        else codes(factors.units, units, "units")
    )
    ticks = codes(factors.time, time, "time")
    return Memberships(own, None if any(a is None for a in absorbed) else absorbed, ticks=ticks)


def _column(X: Any, name: str, role: str) -> Any:
    frame = frames.as_frame(X, "X")
    if not isinstance(frame, nw.DataFrame) or name not in frame.columns:
        among = f", one of {frame.columns[:20]}" if isinstance(frame, nw.DataFrame) else ""
        raise InputError(f"{form(role)}{among}; X has no column {name!r}.")
    return frame[name].to_native()


def lacking(factor: Factor | Time) -> InputError:
    column = f"keep the column {factor.name!r} in X, or " * factor.in_frame
    return InputError(
        f"This fit had {factor.role}=, so new rows need that too: {column}pass "
        f"{factor.role}= with one entry for each row."
    )
