"""SPADIMO's path for one row."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crm_xp._core.backends import to_numpy
from crm_xp._core.errors import InputError
from crm_xp._methods.detectors.spadimo_result import SpadimoResult, labels_of, one_path
from crm_xp._methods.detectors.spadimo_search import SpadimoPath
from crm_xp._results.cells import schema_of
from crm_xp._results.fits import unwrap

from . import common


def spadimo_path(
    result: SpadimoResult,
    row: Any = None,
    ax: Axes | None = None,
    *,
    column_names: Sequence[Any] | None = None,
) -> Axes:
    """Draw how a row's outlyingness falls as SPADIMO leaves out more of its cells.

    Each step names the cells that it adds, up to the step that explains the row.

    Parameters
    ----------
    result : SpadimoResult
        From any backend.
    row : int or index label, optional
        The row's position in ``X``, or its label. By default, the most outlying one.
    ax : matplotlib.axes.Axes, optional
    column_names : sequence of shape (p,), optional
        By default a data frame's own.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(200, 20, random_state=0)
    >>> result = crm_xp.spadimo(data.X, crm_xp.mm_regression(data.X, data.y).weights)
    >>> ax = crm_xp.plot.spadimo_path(result, ax=Figure().subplots())
    """
    result = unwrap(result, SpadimoResult, "spadimo")
    rows, before = to_numpy(result.rows), to_numpy(result.before)
    if isinstance(row, Axes):  # The other figures take their axes here.
        row, ax = None, row
    if row is not None and not isinstance(row, Integral) and row in (labels := labels_of(result)):
        row = rows[labels.index(row)]
    if len(rows) == 0 or (row is not None and row not in rows.tolist()):
        raise InputError(f"row {row} was not examined: pass it to spadimo in rows.")
    index = int(before.argmax() if row is None else (rows == row).argmax())
    (path, label), features = one_path(result, index), schema_of(result).features
    given = features if column_names is None else column_names
    names = common.checked_names(given, len(features), "column_names")

    ax, chosen = common.axes(ax, 6.4, 4.2), float(result.eta[index])
    ax.axhline(before[index], color=common.GREY, ls=":", label="with all cells")
    ax.plot(path.etas, path.cutoff, color="#444444", ls="--", lw=1, label="0.975 cut-off")
    ax.plot(path.etas, path.after, "o-", color=common.BLUE, ms=4, label="without the named cells")
    last = int(np.abs(np.array(path.etas) - chosen).argmin())
    if chosen > 0:
        style: dict[str, Any] = {"ms": 11, "mfc": "none", "color": common.RED}
        ax.plot(chosen, path.after[last], "o", label=f"chosen: η = {chosen:.2f}", **style)
    _name_steps(ax, path, names, last)
    name = f"Row {rows[index]}" if label is None else str(label)
    ax.set_title(name, parse_math=False, loc="left", fontsize=10)
    ax.set(
        xlabel="sparsity η",
        ylabel="outlyingness",
        ylim=(0, 1.25 * max(before[index], *path.cutoff)),
    )
    ax.set_xlim(path.etas[0] + 0.05, path.etas[-1] - 0.05)
    ax.legend(loc="center right", **common.LEGEND)
    return ax


def _name_steps(ax: Axes, path: SpadimoPath, names: np.ndarray, last: int) -> None:
    seen = np.zeros(len(names), dtype=bool)
    for step in range(last + 1):
        added, seen = np.flatnonzero(path.cells[step] & ~seen), seen | path.cells[step]
        text = ", ".join(common.shorten(name, 18) for name in names[added[:3]])
        text += f" and {len(added) - 3} more" if len(added) > 3 else ""
        point = (path.etas[step], path.after[step])
        style: dict[str, Any] = {"fontsize": 8, "rotation": 35, "parse_math": False}
        ax.annotate(text, point, (4, 6), textcoords="offset points", **style)
