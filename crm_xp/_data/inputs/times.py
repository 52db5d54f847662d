"""The rows' times, as whole ticks and as a clock that counts the usual steps."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import date
from math import frexp
from typing import Any, ClassVar, Self

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._format import stored_as

from . import frames
from .labels import plain
from .row_labels import as_label_vector

#: Rows that are this many steps apart are unrelated. Those of different units count as such.
UNRELATED = 100_000
_DIGITS = 50  # bits of a number that its ticks keep, which leaves room for far later times


@stored_as("time")
@dataclass(frozen=True)
class Time:
    role: ClassVar[str] = "time"
    name: Hashable
    in_frame: bool
    kind: str  # "dates", "zoned dates", "durations", "integers" or "numbers"
    zone: str | None = None
    tick: float = 1.0  # of numbers. That of the others is 1, or a microsecond.
    step: float = 1.0  # the usual one, in ticks

    @classmethod
    def learn(cls, given: Any, name: Any, in_frame: bool, units: Any) -> tuple[Self, np.ndarray]:
        values, kind, zone = _read(given)
        largest = float(np.abs(values).max()) if kind == "numbers" else 0.0
        tick = 2.0 ** (frexp(largest)[1] - _DIGITS) if kind == "numbers" else 1.0
        time = cls(plain(name), in_frame, kind, zone, tick)
        ticks = time.codes(given)
        steps = _sorted_steps(ticks, units)[1]
        step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        return replace(time, step=step), ticks

    def codes(self, given: Any) -> np.ndarray:
        """The ticks of any rows."""
        values, kind, _ = _read(given)
        if (kind, self.kind) == ("numbers", "integers") and (values % 1 == 0).all():
            return values.astype(np.int64)
        if kind != self.kind and (kind, self.kind) != ("integers", "numbers"):
            raise InputError(f"time holds {kind}, but the fit had {self.kind}: convert them.")
        return (
            values
            if kind == self.kind != "numbers"
            else np.rint(values / self.tick).astype(np.int64)
        )

    def clock(self, ticks: np.ndarray, units: Any) -> tuple[np.ndarray, np.ndarray]:
        """The order of the rows by unit and time, and in that order a count of the steps."""
        order, steps = _sorted_steps(ticks, units)
        if len(repeated := np.flatnonzero(steps == 0)):
            first, second = sorted(order[repeated[0] : repeated[0] + 2].tolist())
            raise InputError(
                f"The rows at positions {first} and {second} have the same time, "
                f"{self.shown(ticks[[first]])[0]}{' UTC' * bool(self.zone)}. "
                "Drop one or average them; if they come from "
                "different stations, pass units=; at a clock change, give the times their zone."
            )
        counts = np.where(steps < 0, UNRELATED, np.clip(np.rint(steps / self.step), 1, UNRELATED))
        return order, np.r_[0, np.cumsum(counts.astype(np.int64))]

    def shown(self, ticks: np.ndarray) -> np.ndarray:
        """In the kind that they were given in; zoned dates in UTC."""
        if self.kind in ("integers", "numbers"):
            return ticks if self.kind == "integers" else ticks * self.tick
        return ticks.astype("timedelta64[us]" if self.kind == "durations" else "datetime64[us]")


def is_regular(given: Any) -> bool:
    """Whether no time repeats, and most follow each other at one step."""
    steps = np.diff(np.sort(_read(given)[0]))
    return bool(len(steps) and steps.all() and np.isclose(steps, np.median(steps)).mean() > 0.5)


def _sorted_steps(ticks: np.ndarray, units: Any) -> tuple[np.ndarray, np.ndarray]:
    """The order, and the step to each next row, which is -1 to another unit."""
    if units is None:
        order = np.argsort(ticks, kind="stable")
        return order, np.diff(ticks[order])
    order = np.lexsort((ticks, units))
    return order, np.where(np.diff(units[order]) == 0, np.diff(ticks[order]), -1)


def _read(given: Any) -> tuple[np.ndarray, str, str | None]:
    """As numbers, with their kind and their zone."""
    series, zone = frames.as_frame(getattr(given, "to_series", lambda: given)(), "time"), None
    if isinstance(series, nw.Series):
        if zone := getattr(series.dtype, "time_zone", None):
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        given = (series.cast(nw.Datetime) if series.dtype == nw.Date else series).to_numpy()
    values = as_label_vector(to_numpy(given) if is_array(given) else np.asarray(given), "time")
    if values.dtype == object and set(map(type, values)) == {date}:
        values = values.astype("datetime64[D]")
    kind = {"M": "dates", "m": "durations", "i": "integers", "u": "integers", "f": "numbers"}
    if values.dtype.kind not in kind:
        raise InputError(
            f"time must hold dates or numbers, but holds {values[:1].tolist()[0]!r}. Convert it, "
            "as with pandas.to_datetime."
        )
    if len(missing := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"time is missing in row {missing[0]}: drop such rows, or give their times."
        )
    if values.dtype.kind in "Mm":
        own = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
        return own, "zoned " * bool(zone) + kind[values.dtype.kind], zone
    return (
        values.astype(float if values.dtype.kind == "f" else np.int64),
        kind[values.dtype.kind],
        None,
    )
