"""The slopes and the cross-validated error along a penalised fit's path."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crm_xp._core.backends import map_arrays, to_numpy
from crm_xp._data.inputs.options import check_count
from crm_xp._methods.penalized.result import PenalizedFit
from crm_xp._results.fits import unwrap

from . import common

_MOST_LINES = 300


def penalty_path(fit: Any, ax: Axes | None = None, *, n_labels: int = 5) -> Axes:
    """Draw each column's effect against the penalty, with the cross-validated error.

    An effect is a slope times its column's standard deviation. Past 300 columns, the largest are
    drawn. A family's error is its mean deviance.

    Parameters
    ----------
    fit : PenalizedFit or a fitted estimator
        From any backend.
    ax : matplotlib.axes.Axes, optional
    n_labels : int, default 5
        How many of the columns with the largest effects in the fit to colour and name.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import crm_xp
    >>> from matplotlib.figure import Figure
    >>> data = crm_xp.datasets.make_cellwise(60, 30, random_state=0)
    >>> fit = crm_xp.penalized_regression(data.X, data.y)
    >>> ax = crm_xp.plot.penalty_path(fit, Figure().subplots())
    """
    fit = unwrap(fit, PenalizedFit, "penalized_regression")
    path, ax = map_arrays(to_numpy, fit.path), common.axes(ax, 7.5, 4.4)
    effects, final = path.coef * path.column_sd, np.abs(to_numpy(fit.coef) * path.column_sd)
    largest = np.argsort(-np.abs(effects).max(axis=0))[:_MOST_LINES]
    ax.plot(path.alphas, effects[:, largest], color=common.GREY, lw=0.6, alpha=0.5)
    n_named = min(check_count("n_labels", n_labels, 0), np.count_nonzero(final))
    for j in np.argsort(-final)[:n_named]:
        ax.plot(path.alphas, effects[:, j], label=common.shorten(fit.feature_names[j], 24))
    chosen = "chosen, then refitted" if fit.refitted else "chosen"
    ax.axvline(fit.alpha, color="#444444", ls=":", label=chosen)
    ax.set(xscale="log", xlabel="penalty, alpha", ylabel="slope times standard deviation")
    ax.invert_xaxis()
    right = ax.twinx()
    loss = "error" if fit.family == "normal" else "mean deviance"
    error = right.plot(path.alphas, path.error, "--", color="black", label=f"{loss} (right)")
    right.set(ylabel=f"cross-validated {loss}", ylim=(0, None))
    lines = [*ax.get_legend_handles_labels()[0], *error]
    names = [str(line.get_label()).replace("$", r"\$") for line in lines]
    ax.legend(lines, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, **common.LEGEND)
    return ax
