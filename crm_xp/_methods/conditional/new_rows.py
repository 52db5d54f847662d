"""Setting, by the training responses, how eagerly new rows are cleaned.

In the fit a false flag does little harm, since its row is discounted. In a new row it throws a true
value away, and only the responses can say whether the errors that are caught make up for that.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from operator import itemgetter

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.cleaner import Cleaner

from .regression import Line

#: The cautions that are tried, in log odds, and the share of the error by which each must win.
#: Where the responses cannot tell them apart, the choice is mild caution.
HANDICAPS = {
    -3.0: 0.012,
    -2.0: 0.009,
    -1.0: 0.006,
    0.0: 0.004,
    2.0: 0.0,
    5.0: 0.005,
    10.0: 0.015,
    inf: 0.03,
}
#: How far below -1 the caution may go on normal data. A heavy tail would lose many true values.
_NORMAL_EAGERNESS = 3.0
_TUNING_ROWS, _TUNING_CELLS = 2000, 200_000  # They hold some thousand errors, if there are many.


def tune(
    cleaner: Cleaner, rows: StandardizedRows, line: Line, kept: Array, rng: np.random.Generator
) -> Cleaner:
    """The cleaner with the cautions that best predict the responses of the ``kept`` rows.

    Tied columns have a density of another kind, and so a caution of their own.
    """
    size = min(_TUNING_ROWS, max(_TUNING_CELLS // rows.design.shape[1], _TUNING_ROWS // 5))
    xp, rows = backend_of(kept).xp, rows.take(sample_rows(kept, size, rng))
    tied, flaggable = cleaner.model.rows.marginals.tied, cleaner.model.flaggable
    cleaner = replace(cleaner, caution=xp.zeros_like(line.coef[1:]))
    for group in (tied & flaggable, ~tied & flaggable):
        if rows.response.shape[0] and bool(xp.any(group)):
            cleaner = min(_trials(cleaner, group, rows, line), key=itemgetter(0))[1]
    return cleaner


def _trials(
    cleaner: Cleaner, group: Array, rows: StandardizedRows, line: Line
) -> Iterator[tuple[float, Cleaner]]:
    """For each caution in the ``group`` of columns, the handicapped error and the cleaner."""
    backend, settled = backend_of(group), 0.0
    xp = backend.xp
    for caution, handicap in HANDICAPS.items():
        if caution < -1 - _NORMAL_EAGERNESS * line.normality:
            continue
        trial = replace(cleaner, caution=xp.where(group, caution, cleaner.caution))
        found = trial.examine(rows)
        cleaned = found.write(xp.asarray(rows.design, copy=True), found.values)
        errors = xp.abs(rows.response - fitted_values(cleaned, line.coef))
        yield (settled + float(xp.sum(errors))) * (1 + handicap), trial
        # A row with no flag gets none from more caution.
        flags = backend.put_cells(
            xp.zeros_like(rows.flagged), found.rows, found.columns, found.odds > 0
        )
        doubted = xp.any(flags & group, axis=1)
        settled += float(xp.sum(xp.where(doubted, 0.0, errors)))
        rows = rows.take(xp.nonzero(doubted)[0])
