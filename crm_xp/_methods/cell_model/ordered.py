"""Judging cells by their neighbours in time, as a second opinion on the table's model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take
from crm_xp._data.inputs.table import Table
from crm_xp._data.panels import time_order
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._methods.time_order.live import Live
from crm_xp._methods.time_order.sequence import series_starts
from crm_xp._methods.time_order.series import Found, Series
from crm_xp._methods.time_order.settings import SETTINGS

from .findings import Findings, Verdict, revised
from .unit_cells import usable_cells


class Sorted(NamedTuple):
    """A table in time order, beside its ``units``."""

    X: Array
    clock: Array
    flaggable: Array
    back: Array  # the position here of each of the table's rows

    @classmethod
    def of(cls, table: Table, units: Units) -> "Sorted":
        order, clock = time_order(table)
        order, clock, back = move_like((order, clock, np.argsort(order)), units.scale)
        trusted = table.trusted if table.trusted is None else move_like(table.trusted, units.scale)
        flaggable = units.flaggable if trusted is None else units.flaggable & ~take(trusted, order)
        return cls(take(usable_cells(table, units), order), clock, flaggable, back)

    def flags(self, found: Findings) -> Array:
        backend = backend_of(self.X)
        none = backend.xp.zeros_like(self.X, dtype=backend.xp.bool)
        return backend.put_cells(none, take(self.back, found.rows), found.columns, found.odds > 0)


def is_a_log(table: Table) -> bool:
    """Whether its rows have times, and its units enough rows for their faults to show as runs."""
    if table.schema.factors.time is None:
        return False
    clock = time_order(table)[1]
    n_series = int(np.count_nonzero(series_starts(clock)))
    return len(clock) >= SETTINGS.fewest_rows * n_series


@stored_as("ordered")
@dataclass(frozen=True)
class Ordered:
    """The model of a log, and the limits by which its live rows are judged."""

    series: Series
    live: Live

    @classmethod
    def learn(
        cls, table: Table, units: Units, found: Findings, rows: StandardizedRows, shift: Any
    ) -> tuple["Ordered", Findings]:
        own = Sorted.of(table, units)
        series = Series.learn(own.X, own.clock)
        faults = series.examine(own.X, own.clock, own.flaggable, own.flags(found), shift)
        xp = backend_of(own.X).xp
        live = Live.learn(series, xp.where(faults.odds > 0, xp.nan, own.X), own.clock)
        return cls(series, live), _revised(found, rows, faults, own, units, None)

    def revised(
        self,
        found: Findings,
        rows: StandardizedRows,
        table: Table,
        units: Units,
        shift: Any,
        slopes: Array,
    ) -> Findings:
        own = Sorted.of(table, units)
        faults = self.series.examine(own.X, own.clock, own.flaggable, own.flags(found), shift)
        return _revised(found, rows, faults, own, units, slopes)


def _revised(
    found: Findings, rows: StandardizedRows, faults: Found, own: Sorted, units: Units, slopes: Array
) -> Findings:
    xp, starts = backend_of(own.X).xp, series_starts(own.clock)
    alone = starts & xp.concat([starts[1:], starts[:1]])

    def judge(plain: Verdict, batch: StandardizedRows, index: Array) -> Verdict:
        """The table's model keeps the cells with no neighbour, and those that it can restore."""
        at = take(own.back, index)
        odds, cause, values, sd = (take(part, at) for part in faults)
        odds = xp.where(batch.flagged, xp.inf, xp.where(odds == xp.inf, plain.odds, odds))
        cause = xp.where(cause == 0, plain.faults, cause)
        new = Verdict(odds, units.standardize(values), sd / units.scale, cause)
        is_exact = (plain.odds > 0) & (plain.sd == 0) & (odds > 0)
        return plain.where(take(alone, at)[:, None] | xp.isinf(sd) | is_exact, new)

    return revised(found, rows, judge, slopes)
