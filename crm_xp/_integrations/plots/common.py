"""What the figures share: axes, colours, labels and the reading of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from crm_xp._core.backends import is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._results.cells import CellMap, schema_of
from crm_xp._results.fits import labels_of

# From ColorBrewer's red-blue scheme, which the colour-blind can tell apart.
RED, BLUE, GREY = "#b2182b", "#2166ac", "#8c8c8c"
COLORMAP = "RdBu_r"
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 8}


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # It picks a GUI, which a user with an ax may not want.

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def row_labels(result: Any) -> Any:
    """The index of the frame that was fitted, if there was one."""
    if isinstance(result, CellMap):
        return frames.row_labels(frames.as_frame(result.imputed, "imputed"))
    return labels_of(result)


def row_names(result: Any, rows: np.ndarray, given: Sequence[Any] | None) -> list[str]:
    """The names of some rows: those given for all rows, else the index's, else positions."""
    n = (result.imputed if isinstance(result, CellMap) else result.weights).shape[0]
    if given is not None:
        return list(checked_names(given, n, "row_names")[rows])
    labels = row_labels(result)
    return [str(label) for label in (rows if labels is None else labels[rows])]


def as_positions(rows: Any, labels: Any, argument: str) -> Any:
    """The positions of rows that are given by their labels. Integers and masks pass unchanged."""
    if labels is None:
        return rows
    if (to_numpy(rows) if is_array(rows) else np.asarray(rows)).dtype.kind in "iub":
        return rows
    wanted = [rows] if np.ndim(rows) == 0 else list(rows)
    positions = labels.get_indexer_for(wanted)
    if (positions < 0).any():
        absent = next(label for label in wanted if label not in labels)
        raise InputError(f"{argument} holds {absent!r}: give positions, or labels of the index.")
    return positions


def column_names(result: CellMap, given: Sequence[Any] | None) -> np.ndarray:
    schema = schema_of(result)
    names = given if given is not None else schema.names if schema.named else schema.features
    return checked_names(names, len(schema.columns), "column_names")


def checked_names(names: Sequence[Any], count: int, argument: str) -> np.ndarray:
    if len(names) != count:
        raise InputError(f"{argument} must have {count} names, not {len(names)}.")
    return np.array([str(name) for name in names], dtype=object)


def size_in_points(ax: Axes) -> tuple[float, float]:
    box = ax.get_window_extent()
    return 72 * box.width / ax.figure.dpi, 72 * box.height / ax.figure.dpi


def shorten(name: str, longest: int = 44) -> str:
    return name if len(name) <= longest else name[: longest - 1] + "…"


def label_ticks(axis: Axis, names: Sequence[str], length: float, **text: Any) -> None:
    """Name as many positions as fit in ``length`` points, as typed: ``$`` starts no formula."""
    step = int(np.ceil(7.5 * len(names) / length)) or 1
    size = min(9.0, 0.85 * step * length / max(len(names), 1))
    shown = [shorten(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), shown, fontsize=size, parse_math=False, **text)
    axis.set_tick_params(length=0)
