"""A learning sample that holds enough of a rare outcome."""

import numpy as np

from crm_xp._core.backends import backend_of, to_numpy
from crm_xp._core.statistics.location import median
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.learn import learning_size

_ENOUGH = 50  # rows of the rare outcome, which a distributed fit seeks in all partitions too


def with_rare_outcomes(
    rows: StandardizedRows, rng: np.random.Generator, drawn: np.ndarray | None
) -> np.ndarray | None:
    """The rows to learn from: those ``drawn`` uniformly, and more if few have an unusual ``y``.

    With one or two events the slopes are wild, and the other events then look like errors. Rows
    that are chosen by their outcome shift only the intercept, which the fit to all rows corrects.
    """
    xp, (n, p) = backend_of(rows.design).xp, rows.flagged.shape
    if n <= learning_size(p):
        return None
    drawn = rng.choice(n, learning_size(p), replace=False) if drawn is None else drawn
    y = xp.reshape(rows.response, (n, -1))
    for unusual in to_numpy(y != median(y.T)).T:
        if (lacking := _ENOUGH - np.count_nonzero(unusual[drawn])) > 0:
            others = np.setdiff1d(np.flatnonzero(unusual), drawn)
            drawn = np.r_[drawn, rng.permutation(others)[:lacking]]
    return drawn
