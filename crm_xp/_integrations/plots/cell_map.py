"""The cell map: repaired rows, coloured by how far their cells were from the imputations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, Rectangle

from crm_xp._core.backends import to_numpy
from crm_xp._core.linalg.columns import take_rows
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.options import check_choice, check_count, check_positions
from crm_xp._results.cells import CellMap, Replacements, replacements_of, schema_of
from crm_xp._results.fits import unwrap

from . import common

_MISSING: dict[str, Any] = {
    "facecolor": "#f3e9c6",
    "edgecolor": "#c9b97c",
    "hatch": "////",
    "linewidth": 0,
}
_SMALLEST_FONT = 4.5  # points; smaller text cannot be read


def cell_map(
    result: Any,
    ax: Axes | None = None,
    *,
    values: str | None = "original",
    rows: Any = None,
    max_rows: int = 40,
    max_columns: int = 60,
    row_names: Sequence[Any] | None = None,
    column_names: Sequence[Any] | None = None,
) -> Axes:
    """Draw the repaired rows: red where a cell is too high, blue where it is too low.

    Parameters
    ----------
    result : CellwiseFit, CellMap or a fitted estimator
        From any backend.
    ax : matplotlib.axes.Axes, optional
    values : {"original", "imputed", None}, default "original"
        What to write in the cells. Nothing is written where they are too small to read.
    rows : sequence of positions or index labels, or bool mask, optional
        The rows to draw, instead of the repaired ones. Integers are positions.
    max_rows, max_columns : int, default 40 and 60
        Past these, only the worst rows are drawn, and the columns with their worst cells.
        `cell_overview` shows the whole table.
    row_names : sequence of shape (n,), optional
    column_names : sequence of shape (p,), optional
        By default a data frame's own.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(200, 8, random_state=0)
    >>> ax = crm_xp.plot.cell_map(crm_xp.crm(data.X, data.y), Figure().subplots())
    """
    result = unwrap(result, CellMap, "crm, conditional_regression or ddc")
    check_choice("values", values, ("original", "imputed", None))
    cells, (n, p) = replacements_of(result).on_host(), result.imputed.shape
    worst = np.zeros(n)
    np.maximum.at(worst, cells.row, np.abs(cells.deviation))
    n_repaired = int(np.count_nonzero(worst))
    if rows is None:
        shown = _largest(worst, min(check_count("max_rows", max_rows), n_repaired))
    else:
        positions = common.as_positions(rows, common.row_labels(result), "rows")
        shown = check_positions("rows", positions, n)
    deviations, missing, contents = _read_rows(result, cells, shown, values)
    largest = np.abs(deviations).max(axis=0, initial=0)
    columns = _largest(largest, check_count("max_columns", max_columns))
    names = common.row_names(result, shown, row_names)

    margin = 2 + 0.065 * min(44, max(map(len, names), default=0))
    ax = common.axes(ax, margin + min(0.62 * len(columns), 10), 1.9 + 0.22 * max(len(shown), 4))
    if len(shown) == 0:
        ax.text(0.5, 0.5, "No cell is flagged", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    norm = _draw_cells(ax, deviations[:, columns], missing[:, columns])
    _label(ax, names, list(common.column_names(result, column_names)[columns]))
    written = values is not None and _write(ax, contents[:, columns], norm(deviations[:, columns]))
    title = [f"{values} values"] if written else []
    if rows is None and len(shown) < n_repaired:
        title.append(f"the worst {len(shown)} of {n_repaired:,} repaired rows")
    if len(columns) < p:
        title.append(f"{len(columns)} of {p:,} columns")
    ax.set_title(", ".join(title).capitalize(), fontsize=10, loc="left")
    return ax


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-scores, kind="stable")[:count])


def _read_rows(
    result: CellMap, cells: Replacements, rows: np.ndarray, values: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviations, the missing cells and the contents of a few rows, on the host."""
    frame = frames.as_frame(result.imputed, "imputed")
    contents = to_numpy(take_rows(result.imputed, rows)) if frame is None else frame[rows].rows()
    contents = np.array(contents, dtype=object).reshape(len(rows), result.imputed.shape[1])
    deviations, missing = np.zeros(contents.shape), np.zeros(contents.shape, dtype=bool)
    near = np.flatnonzero(np.isin(cells.row, rows))
    line, entry = np.nonzero(rows[:, None] == cells.row[near])
    where, entry = (line, schema_of(result).sources[cells.feature[near[entry]]]), near[entry]
    deviations[where], missing[where] = cells.deviation[entry], np.isnan(cells.value[entry])
    if values == "original":
        contents[where] = schema_of(result).wrapped(cells.value[entry], cells.feature[entry])
    return deviations, missing, contents


def _draw_cells(ax: Axes, deviations: np.ndarray, missing: np.ndarray) -> Normalize:
    sizes = np.abs(deviations)
    # Limit the colour scale, or one fill value would make all other cells pale.
    limit = min(sizes.max(), 3 * np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    norm = Normalize(-limit, limit, clip=True)
    edges = [np.arange(size + 1) - 0.5 for size in deviations.shape[::-1]]
    mesh = ax.pcolormesh(*edges, deviations, cmap=common.COLORMAP, norm=norm, ec="white", lw=0.6)
    ax.set(ylim=(len(deviations) - 0.5, -0.5), frame_on=False)
    extend = "both" if sizes.max() > limit else "neither"
    bar = ax.figure.colorbar(mesh, ax=ax, extend=extend, fraction=0.04, aspect=30, pad=0.02)
    bar.set_label("original \N{MINUS SIGN} imputed (scale units)", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    # The outline shows a flagged cell whose deviation is too small to colour it.
    _outline(ax, deviations > 0, facecolor="none", edgecolor=common.RED, linewidth=0.6)
    _outline(ax, deviations < 0, facecolor="none", edgecolor=common.BLUE, linewidth=0.6)
    if missing.any():
        _outline(ax, missing, **_MISSING)
        key = [Patch(label="missing", **_MISSING)]
        style: dict[str, Any] = {"borderaxespad": 0, **common.LEGEND}
        ax.legend(handles=key, loc="lower right", bbox_to_anchor=(1, 1), **style)
    return norm


def _outline(ax: Axes, cells: np.ndarray, **style: Any) -> None:
    boxes = [Rectangle((j - 0.48, i - 0.45), 0.96, 0.9) for i, j in np.argwhere(cells)]
    ax.add_collection(PatchCollection(boxes, **style), autolim=False)


def _label(ax: Axes, rows: list[str], columns: list[str]) -> None:
    width, height = common.size_in_points(ax)
    crowded = 7 * max(map(len, columns)) * len(columns) > width
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    common.label_ticks(ax.xaxis, columns, width / (1 + 0.3 * crowded), **slant)
    common.label_ticks(ax.yaxis, rows, height)


def _write(ax: Axes, contents: np.ndarray, shades: np.ndarray) -> bool:
    """Write the cells' contents, if they can be read."""
    ax.figure.figure.draw_without_rendering()  # The labels decide how much room is left.
    texts = np.vectorize(_format, otypes=[object])(contents)
    (width, height), (n, p) = common.size_in_points(ax), contents.shape
    size = min(8.0, 0.7 * height / n, 1.45 * width / p / max(1, *map(len, texts.flat)))
    if size < _SMALLEST_FONT:
        return False
    style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "parse_math": False}
    for (i, j), text in np.ndenumerate(texts):
        color = "white" if abs(shades[i, j] - 0.5) > 0.3 else "#222222"
        ax.text(j, i, text, color=color, fontsize=size, in_layout=False, **style)
    return True


def _format(value: Any) -> str:
    if not isinstance(value, float):
        return common.shorten(str(value), 8)
    if np.isnan(value):
        return ""
    size = abs(value)
    decimals = 0 if size >= 100 or value.is_integer() else 1 if size >= 10 else 2
    style = f".{decimals}f" if size == 0 or 0.01 <= size < 1e6 else ".2g"
    return format(value, style).replace("-", "\N{MINUS SIGN}")
