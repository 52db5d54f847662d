"""Residuals before and after repair."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from .._backends import to_numpy
from .._inputs.options import check_count
from .._results.cells import replacements_of
from .._results.fits import CellwiseFit, unwrap, weight_cutoffs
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

    Parameters
    ----------
    fit : CellwiseFit or a fitted estimator
        From any backend.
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
    fit = unwrap(fit, CellwiseFit, "crm or conditional_regression")
    before, after = _standardized_residuals(fit)
    repaired, rejected = to_numpy(fit.repaired_rows), to_numpy(fit.rejected_rows)
    ax = common.axes(ax, 6.4, 5.4)
    kinds = [
        ("untouched", ~repaired & ~rejected, ".", common.GREY),
        ("repaired", repaired & ~rejected, "o", common.BLUE),
        ("repaired, still rejected", repaired & rejected, "^", "#e08214"),
        ("rejected", ~repaired & rejected, "x", common.RED),
    ]
    for name, members, marker, color in kinds:
        rows = np.flatnonzero(members)
        label, rows = f"{name} ({len(rows):,})", rows[:: 1 + len(rows) // _MOST_POINTS]
        size = 18 if len(before) < 5000 else 6
        ax.scatter(
            before[rows], after[rows], size, color, marker=marker, alpha=0.75, lw=0.9, label=label
        )
    _draw_frame(ax, *weight_cutoffs(fit), before, after)
    worst = np.argsort(-np.maximum(abs(before), abs(after)))[: check_count("n_labels", n_labels, 0)]
    _name_points(ax, common.row_names(fit, worst, row_names), before[worst], after[worst])
    return ax


def _standardized_residuals(fit: CellwiseFit) -> tuple[np.ndarray, np.ndarray]:
    cells, after = replacements_of(fit).on_host(), to_numpy(fit.residuals).astype(float)
    repairs = np.nan_to_num(cells.value.astype(float) - cells.imputed)
    effects = to_numpy(fit.coef)[cells.feature] * repairs
    before = after - np.bincount(cells.row, effects, len(after))
    before, after = np.clip(np.stack([before, after]) / fit.scale, -_FARTHEST, _FARTHEST)
    return before, after


def _draw_frame(ax: Axes, full: float, none: float, before: np.ndarray, after: np.ndarray) -> None:
    ax.axhspan(-full, full, color="#e9f1e4", zorder=0, label="full weight")
    ax.axhline(-none, color="#444444", ls="--", lw=0.8, label="weight 0 beyond")
    ax.axhline(none, color="#444444", ls="--", lw=0.8)
    ax.set_xscale("symlog", linthresh=none)
    ax.set_yscale("symlog", linthresh=none)
    ticks = np.array([0, 2, 10, 100, 1e3, 1e4, 1e6])
    for axis, values, set_limits in (
        (ax.xaxis, before, ax.set_xlim),
        (ax.yaxis, after, ax.set_ylim),
    ):
        limit = 1.5 * max(np.abs(values).max(), 7)
        set_limits(-limit, limit)
        shown = ticks if limit < 2000 else ticks[::2]
        axis.set(
            major_locator=FixedLocator(np.union1d(-shown[1:], shown).tolist()),
            minor_locator=NullLocator(),
        )
        axis.set_major_formatter(
            FuncFormatter(lambda x, _: f"{x:,.0f}".replace("-", "\N{MINUS SIGN}"))
        )
    ax.set(
        xlabel="residual before repair (scale units)", ylabel="residual after repair (scale units)"
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)


def _name_points(ax: Axes, names: list[str], x: np.ndarray, y: np.ndarray) -> None:
    taken: list[Any] = []
    for name, point in zip(names, zip(x, y, strict=True), strict=True):
        inward = -1 if point[0] > 0 else 1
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
