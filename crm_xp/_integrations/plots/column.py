"""One column's recorded values against those that their rows lead one to expect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crm_xp._core.errors import InputError
from crm_xp._methods.cell_model.result import CellFit, survey_column
from crm_xp._results.cells import schema_of
from crm_xp._results.explanations.suspects import CAUSES, LEVEL, Suspects
from crm_xp._results.fits import unwrap

from . import common

_MOST_POINTS = 3000  # of each kind
#: For each cause, a marker and a colour from Okabe and Ito's set for the colour-blind.
_MARKERS = "sPDvXo^*"
_COLORS = ("#000000", "#cc79a7", "#0072b2", "#56b4e9", "#009e73", "#d55e00", "#e69f00", "#f0e442")
_REACH = 1.0  # ranges of the good cells, beyond which a flag is drawn at the edge


def column(fit: Any, name: Any, ax: Axes | None = None) -> Axes:
    """Draw a column's recorded values against the expected ones, with the flags by cause.

    A flagged cell is drawn at its imputation. Each cell has a bar for its 95% range, so the good
    ones lie in a band about the diagonal. A flag that is far out is drawn at the edge, with a
    note of the furthest value. Of more than 3,000 cells of a kind, an even sample is drawn.

    Parameters
    ----------
    fit : CellFit or a fitted estimator
        From `find_cells`, `conditional_regression` or `penalized_regression`.
    name : str or int
        The name or position of a numeric column.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> ax = crm_xp.plot.column(crm_xp.find_cells(data.X), 2, Figure().subplots())
    """
    fit = unwrap(fit, CellFit, "find_cells, conditional_regression or penalized_regression")
    schema = schema_of(fit)
    if schema.factors and schema.factors.time:
        raise InputError("This fit judged its cells in time order: draw it with plot.series.")
    if carried := schema.columns[schema.position(name, "name")].carried:
        raise InputError(f"Column {name!r} was not examined ({carried}): name a numeric one.")
    feature = int(np.argmax(schema.select([name], "name")))
    if schema.categorical[feature]:
        raise InputError(
            f"Column {name!r} holds labels, which are never flagged: name a numeric one."
        )
    (cells, causes), label = survey_column(fit, feature), schema.features[feature]
    ax, good = common.axes(ax, 6.4, 5.4), _thinned(causes == "")
    shown = _within_view(cells, causes == "")
    ranges = (cells.imputed[good], cells.lower[good], cells.upper[good])
    ax.vlines(*ranges, color="#dfe8d8", lw=2, zorder=0, label=f"{LEVEL:.0%} range")
    ax.scatter(cells.imputed[good], shown[good], 5, common.GREY, label="not flagged")
    for cause, marker, color in zip(CAUSES, _MARKERS, _COLORS, strict=False):
        if len(some := _thinned(causes == cause)):
            title = f"{cause} ({np.count_nonzero(causes == cause):,})"
            ax.scatter(cells.imputed[some], shown[some], 28, color, marker=marker, label=title)
    _show_far_values(ax, cells, shown)
    ax.set_xlabel(f"expected {common.shorten(label)}", parse_math=False)
    ax.set_ylabel(f"recorded {common.shorten(label)}", parse_math=False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, **common.LEGEND)
    return ax


def _thinned(mask: np.ndarray) -> np.ndarray:
    some = np.flatnonzero(mask)
    return some[:: 1 + len(some) // _MOST_POINTS]


def _within_view(cells: Suspects, good: np.ndarray) -> np.ndarray:
    usual = np.r_[cells.value[good], cells.imputed]
    margin = _REACH * (np.ptp(usual) or 1.0)
    return np.clip(cells.value, usual.min() - margin, usual.max() + margin)


def _show_far_values(ax: Axes, cells: Suspects, shown: np.ndarray) -> None:
    for sign, side in ((1, "higher"), (-1, "lower")):
        (far,) = np.nonzero(sign * (cells.value - shown) > 0)
        if len(far):
            furthest = cells.value[far[np.argmax(sign * cells.value[far])]]
            ax.axhline(shown[far[0]], color=common.GREY, ls=":", lw=0.8, zorder=0)
            ax.annotate(
                f"on this line: {side}, as far as {furthest:.6g}",
                (0.01, shown[far[0]]),
                (0, -9 * sign),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                va="center",
                fontsize=8,
            )
