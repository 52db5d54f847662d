"""The whole table at a glance, pooled into blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crm_xp._data.inputs.options import check_count
from crm_xp._results.cells import CellMap, replacements_of, schema_of
from crm_xp._results.fits import unwrap

from . import common


def cell_overview(
    result: Any,
    ax: Axes | None = None,
    *,
    max_blocks: int = 100,
    column_names: Sequence[Any] | None = None,
    row_names: Sequence[Any] | None = None,
) -> Axes:
    """Draw where the flagged cells lie in the whole table, however large it is.

    Consecutive rows are pooled. The depth of a block's colour is the share of its cells that
    are flagged; it is red if on balance those are too high, and blue if too low.

    Parameters
    ----------
    result : CellwiseFit, CellMap or a fitted estimator
        From any backend.
    ax : matplotlib.axes.Axes, optional
    max_blocks : int, default 100
        The number of blocks of rows.
    column_names : sequence of shape (p,), optional
    row_names : sequence of shape (n,), optional
        By default a data frame's own.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(5000, 8, random_state=0)
    >>> ax = crm_xp.plot.cell_overview(crm_xp.crm(data.X, data.y), Figure().subplots())
    """
    result = unwrap(result, CellMap, "crm, conditional_regression or ddc")
    cells, (n, p) = replacements_of(result).on_host(), result.imputed.shape
    blocks = min(n, check_count("max_blocks", max_blocks))
    place = cells.row * blocks // n * p + schema_of(result).sources[cells.feature]
    flagged, balance = (
        np.bincount(place, weights, blocks * p).reshape(blocks, p)
        for weights in (cells.deviation != 0, cells.deviation)
    )
    share = np.sign(balance) * flagged / np.bincount(np.arange(n) * blocks // n)[:, None]

    ax, limit = common.axes(ax, 8, 5), np.abs(share).max() or 1.0
    style: dict[str, Any] = {"cmap": common.COLORMAP, "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(
        share, vmin=-limit, vmax=limit, extent=(-0.5, p - 0.5, n - 0.5, -0.5), **style
    )
    percent = FuncFormatter(lambda value, _: f"{100 * abs(value):g}%")
    label = "too low  \N{LEFTWARDS ARROW}  cells flagged  \N{RIGHTWARDS ARROW}  too high"
    ax.figure.colorbar(
        image, ax=ax, format=percent, label=label, fraction=0.04, aspect=30, pad=0.02
    )
    names = list(common.column_names(result, column_names))
    common.label_ticks(ax.xaxis, names, 0.75 * common.size_in_points(ax)[0], rotation=90)

    def name(position: float, _: int) -> str:
        rows = np.array([min(max(int(position), 0), n - 1)])
        if row_names is None and common.row_labels(result) is None:
            return f"{position:,.0f}"
        return common.shorten(common.row_names(result, rows, row_names)[0]).replace("$", r"\$")

    name(0, 0)  # Bad names fail now, not when the figure is drawn.
    ax.yaxis.set(major_locator=MaxNLocator(integer=True), major_formatter=FuncFormatter(name))
    ax.set_ylabel("row")
    return ax
