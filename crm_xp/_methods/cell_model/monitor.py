"""Cleaning live rows as they arrive."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._data.panels import times_of, with_memberships
from crm_xp._data.standardizing.units import Units
from crm_xp._format import Stored
from crm_xp._methods.time_order.live import History
from crm_xp._methods.time_order.settings import SETTINGS
from crm_xp._results.cells import Replacements, lay_out

from .ordered import Ordered
from .unit_cells import usable_cells


@dataclass(eq=False, repr=False, kw_only=True)
class Monitor(Stored):
    """Cleans live rows from their past alone. `CellFit.monitor` makes one.

    It remembers the last 512 rows of each unit, and a pickle holds those too.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> X = np.random.default_rng(0).normal(size=(500, 2)).cumsum(axis=0)
    >>> monitor = crm_xp.find_cells(X, time=np.arange(500)).monitor()
    >>> monitor.update(X[-3:] + [[0, 0], [0, 0], [99, 0]], time=[500, 501, 502])[1].tolist()
    [[False, False], [False, False], [True, False]]
    """

    _schema: Schema
    _units: Units
    _ordered: Ordered
    _past: History | None = None
    _ticks: Array = None  # of the past rows
    _codes: Array = None  # of their units

    def update(self, X: Any, *, time: Any = None, units: Any = None) -> tuple[Any, Any]:
        """Flag and impute the cells of the next rows.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Later than the rows of their units that came before. The answers are the same however
            the rows are split between calls.
        time, units : array of shape (m,), optional
            Needed if the fit had them, unless they were columns which ``X`` has too.

        Returns
        -------
        imputed, cell_outliers : array or data frame of shape (m, p)
            As from `CellFit.clean`.
        """
        given = with_memberships(read_new_rows(X, self._schema)[0], units=units, time=time)
        backend = backend_of(given.values)
        with backend.computing():
            table = replace(given, values=backend.adopt(given.values))
            own = move_like(self._units, table.values)
            usable = usable_cells(table, own)
            bad, values = self._judge(table, usable, own.flaggable)
            bad |= (usable != usable) & (table.values == table.values) & own.may_flag(table.values)
            cells = lay_out(given, Replacements.of(table, own.standardize(values), bad, own))
        return cells.imputed, cells.cell_outliers

    def _judge(self, table: Table, X: Array, flaggable: Array) -> tuple[Array, Array]:
        """Which cells are bad, and what they should be. The rows join the past."""
        rows, (ticks, codes) = History.of_new(X), times_of(table)
        if codes is not None and (codes < 0).any():
            raise InputError(
                f"The unit of {table.describe_row(int(np.argmin(codes)))} is missing, or is one "
                "that the fit has not seen. Refit with it, or follow it with a monitor of its own."
            )
        codes, n_old = 0 * ticks if codes is None else codes, 0
        if self._past is not None:
            rows, n_old = move_like(self._past, X) + rows, len(self._ticks)
            ticks, codes = np.r_[to_numpy(self._ticks), ticks], np.r_[to_numpy(self._codes), codes]
        order, clock = _in_order(self._schema, ticks, codes, n_old)
        ordered = move_like(self._ordered, X)
        index, old, clock = move_like((order, order < n_old, clock), X)
        rows, values = ordered.live.judge(ordered.series, rows.take(index), old, clock, flaggable)
        codes, ticks = codes[order], ticks[order]
        later = np.searchsorted(codes, codes, side="right") - np.arange(len(codes))
        kept, new = np.flatnonzero(later <= 2 * SETTINGS.memory), np.argsort(order)[n_old:]
        self._past, self._ticks, self._codes = (
            rows.take(move_like(kept, X)),
            ticks[kept],
            codes[kept],
        )
        return take(rows.bad, move_like(new, X)), take(values, move_like(new, X))

    def __repr__(self) -> str:
        n_rows = 0 if self._ticks is None else len(self._ticks)
        return f"<Monitor: {len(self._schema.sources)} columns, {n_rows:,} rows remembered>"


def _in_order(schema: Schema, ticks: np.ndarray, codes: np.ndarray, n_old: int) -> tuple[Any, Any]:
    latest = np.full(codes.max() + 1, np.iinfo(np.int64).min)
    np.maximum.at(latest, codes[:n_old], ticks[:n_old])
    if len(early := np.flatnonzero(ticks[n_old:] <= latest[codes[n_old:]])):
        raise InputError(
            f"Row {early[0]} is no later than one that the monitor has already judged. Pass rows "
            "in time order, and each of them once."
        )
    order, clock = schema.factors.time.clock(ticks, codes)
    return order, clock
