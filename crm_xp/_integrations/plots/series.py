"""The columns of a log against time, with their events and repairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crm_xp._core.backends import to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.table import Table
from crm_xp._data.panels import time_order, times_of
from crm_xp._methods.cell_model.result import CellFit, log_of
from crm_xp._results.cells import imputed_table, replacements_of
from crm_xp._results.events import find_events
from crm_xp._results.fits import unwrap

from . import common

_COLORS = {"spike": "#d55e00", "stuck": "#cc79a7", "offset": "#e69f00", "drift": "#009e73"}
_MOST_PANELS = 12


def series(
    fit: Any, columns: Sequence[Any] | None = None, unit: Any = None, axes: Any = None
) -> list[Axes]:
    """Draw each column against time, with its events shaded and its repairs in blue.

    Parameters
    ----------
    fit : CellFit or a fitted estimator
        One that was given ``time``.
    columns : list of names or positions, optional
        By default the first twelve numeric ones.
    unit : label, optional
        The station to draw. By default the first.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each column.

    Returns
    -------
    list of matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> X = np.random.default_rng(0).normal(size=(500, 2)).cumsum(axis=0)
    >>> cells = crm_xp.find_cells(X, time=np.arange(500))
    >>> axes = crm_xp.plot.series(cells, axes=Figure().subplots(2))
    """
    fit = unwrap(fit, CellFit, "find_cells or conditional_regression")
    table = log_of(fit)
    schema, rows, events = (
        table.schema,
        _rows_of(table, unit),
        find_events(replacements_of(fit), table),
    )
    chosen = ~schema.categorical if columns is None else schema.select(columns, "columns")
    features = np.flatnonzero(chosen)[: _MOST_PANELS if columns is None else None]
    axes = _panels(len(features)) if axes is None else list(np.ravel(axes))
    if len(axes) != len(features):
        raise InputError(f"axes has {len(axes)} panels for {len(features)} columns: give one each.")
    times = schema.factors.time.shown(times_of(table)[0])
    recorded, repaired = (to_numpy(own.values)[rows] for own in (table, imputed_table(fit)))
    for ax, j in zip(axes, features, strict=True):
        _draw(ax, times[rows], recorded[:, j], repaired[:, j])
        own = (events["feature"] == j) & np.isin(events["first"], rows)
        for first, last, cause in zip(
            *(events[name][own] for name in ("first", "last", "cause")), strict=True
        ):
            ax.axvspan(
                times[first], times[last], color=_COLORS[cause], alpha=0.3, label=cause, zorder=0
            )
        ax.set_ylabel(common.shorten(schema.features[j], 20), parse_math=False)
    entries = {
        label: own
        for ax in axes
        for own, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    axes[0].legend(
        entries.values(),
        entries,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=6,
        **common.LEGEND,
    )
    axes[-1].set_xlabel(
        f"{schema.factors.time.name}" + " (UTC)" * bool(schema.factors.time.zone), parse_math=False
    )
    return list(axes)


def _draw(ax: Axes, times: np.ndarray, recorded: np.ndarray, repaired: np.ndarray) -> None:
    """A reading that is far off would flatten the rest, so the view follows the repaired ones."""
    ax.plot(times, recorded, color=common.GREY, lw=0.7, label="recorded")
    changed = recorded != repaired
    ax.plot(times[changed], repaired[changed], ".", color=common.BLUE, ms=2, label="repaired")
    (low, high), span = ax.get_ylim(), np.ptp(repaired) or 1.0
    ax.set_ylim(max(low, repaired.min() - span), min(high, repaired.max() + span))


def _rows_of(table: Table, unit: Any) -> np.ndarray:
    order, units, codes = time_order(table)[0], table.schema.factors.units, times_of(table)[1]
    if unit is not None and (units is None or unit not in units.levels):
        raise InputError(f"unit is {unit!r}, which the fit does not have: name one of its units.")
    return (
        order
        if codes is None
        else order[codes[order] == (0 if unit is None else units.levels.index(unit))]
    )


def _panels(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt  # It picks a GUI, which a user with axes may not want.

    size = (9, 1 + 1.4 * count)
    return list(
        plt.subplots(count, figsize=size, sharex=True, squeeze=False, layout="constrained")[1][:, 0]
    )
