"""Residuals before and after repair."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from crm_xp._core.backends import to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.weights import BISQUARE_CUTOFFS
from crm_xp._data.inputs.options import check_count
from crm_xp._methods.mm_lts.lts import LTS_CUTOFF
from crm_xp._results.cellwise import CellwiseFit, repairs_in_fit, weight_cutoffs
from crm_xp._results.fits import LTSFit, RegressionFit, unwrap

from . import common

_MOST_POINTS = 3000  # of each kind
_FARTHEST = 1e6  # scale units


def residuals(
    fit: Any, ax: Axes | None = None, *, n_labels: int = 3, row_names: Sequence[Any] | None = None
) -> Axes:
    """Draw each row's residual after repair against its residual before.

    Untouched rows lie on the diagonal. A good repair brings a row into the shaded band, where
    it has full weight. Rows outside the dashed lines are rejected. The axes are linear between
    those lines and logarithmic beyond. Of more than 3,000 rows of a kind, an even sample is drawn.
    MM and LTS repair nothing, so their residuals are drawn against the rows' positions.

    Parameters
    ----------
    fit : RegressionFit or a fitted estimator
        From any backend, with a normal response.
    ax : matplotlib.axes.Axes, optional
    n_labels : int, default 3
        How many of the rows with the largest residuals to name, where the names have room.
    row_names : sequence of shape (n,), optional
        By default a data frame's index.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(200, 8, y_outliers=0.03, random_state=0)
    >>> ax = crm_xp.plot.residuals(crm_xp.crm(data.X, data.y), Figure().subplots())
    """
    fit = unwrap(fit, RegressionFit, "a regression in memory, such as crm")
    if fit.family != "normal":
        raise InputError(
            f"A fit with family={fit.family!r} has no residual scale to draw in. Use explain() for "
            "its rejected responses, and plot.column or plot.cell_map for its cells."
        )
    after = np.clip(to_numpy(fit.residuals).astype(float) / fit.scale, -_FARTHEST, _FARTHEST)
    if isinstance(fit, CellwiseFit):
        before, cutoffs = _before_repair(fit), weight_cutoffs(fit)
        repaired, rejected = to_numpy(fit.repaired_rows), to_numpy(fit.rejected_rows)
    else:
        before = np.arange(len(after))
        cutoffs = (LTS_CUTOFF,) * 2 if isinstance(fit, LTSFit) else BISQUARE_CUTOFFS
        repaired, rejected = np.zeros(len(after), dtype=bool), to_numpy(fit.weights) == 0
    ax = common.axes(ax, 6.4, 5.4)
    kinds = [
        ("untouched", ~repaired & ~rejected, ".", common.GREY),
        ("repaired", repaired & ~rejected, "o", common.BLUE),
        ("repaired, still rejected", repaired & rejected, "^", "#e08214"),
        ("rejected", ~repaired & rejected, "x", common.RED),
    ]
    for name, members, marker, color in kinds if isinstance(fit, CellwiseFit) else kinds[::3]:
        rows = np.flatnonzero(members)
        label, rows = f"{name} ({len(rows):,})", rows[:: 1 + len(rows) // _MOST_POINTS]
        size = 18 if len(before) < 5000 else 6
        ax.scatter(
            before[rows], after[rows], size, color, marker=marker, alpha=0.75, lw=0.9, label=label
        )
    sizes = [after, before] if isinstance(fit, CellwiseFit) else [after]
    _draw_frame(ax, *cutoffs, sizes)
    worst = np.argsort(-np.abs(sizes).max(axis=0))[: check_count("n_labels", n_labels, 0)]
    _name_points(ax, common.row_names(fit, worst, row_names), before[worst], after[worst])
    return ax


def _before_repair(fit: CellwiseFit) -> np.ndarray:
    before = to_numpy(fit.residuals).astype(float) - np.nan_to_num(repairs_in_fit(fit), nan=np.inf)
    return np.clip(before / fit.scale, -_FARTHEST, _FARTHEST)


def _draw_frame(ax: Axes, full: float, none: float, residuals: list[np.ndarray]) -> None:
    """``residuals`` are those of the vertical axis, and of the horizontal one if it has any."""
    ax.axhspan(-full, full, color="#e9f1e4", zorder=0, label="full weight")
    ax.axhline(-none, color="#444444", ls="--", lw=0.8, label="weight 0 beyond")
    ax.axhline(none, color="#444444", ls="--", lw=0.8)
    ticks = np.array([0, 2, 10, 100, 1e3, 1e4, 1e6])
    sides: list[Any] = [
        (ax.yaxis, ax.set_yscale, ax.set_ylim),
        (ax.xaxis, ax.set_xscale, ax.set_xlim),
    ]
    for (axis, set_scale, set_limits), values in zip(sides, residuals, strict=False):
        set_scale("symlog", linthresh=none)
        limit = 1.5 * np.nanmax(np.abs(values), initial=7)
        set_limits(-limit, limit)
        shown = ticks if limit < 2000 else ticks[::2]
        axis.set(
            major_locator=FixedLocator(np.union1d(-shown[1:], shown).tolist()),
            minor_locator=NullLocator(),
        )
        axis.set_major_formatter(
            FuncFormatter(lambda x, _: f"{x:,.0f}".replace("-", "\N{MINUS SIGN}"))
        )
    if len(residuals) == 1:
        ax.set(xlabel="row", ylabel="residual (scale units)")
    else:
        ax.set_xlabel("residual before repair (scale units)")
        ax.set_ylabel("residual after repair (scale units)")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **common.LEGEND)


def _name_points(ax: Axes, names: list[str], x: np.ndarray, y: np.ndarray) -> None:
    taken: list[Any] = []
    for name, point in zip(names, zip(x, y, strict=True), strict=True):
        inward = -1 if point[0] > np.mean(ax.get_xlim()) else 1
        text = ax.annotate(
            common.shorten(name, 28),
            point,
            (7 * inward, 0),
            textcoords="offset points",
            ha="left" if inward > 0 else "right",
            va="center",
            fontsize=8,
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
        )
        box = text.get_window_extent()
        if box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)
