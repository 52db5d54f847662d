"""Setting, by the training responses, how readily the cells of new rows are flagged.

In the fit a false flag does little harm, since its row is discounted. In a new row it throws a true
value away, and only the responses can say whether the errors that are caught make up for that.
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.cleaner import Cleaner

from .regression import RegressionState
from .settings import SETTINGS


def tune(
    cleaner: Cleaner,
    discrete: Array,
    rows: StandardizedRows,
    state: RegressionState,
    kept: Array,
    rng: np.random.Generator,
) -> Cleaner:
    """The cleaner with the offsets that best predict the responses of the ``kept`` rows.

    Discrete columns have a density of another kind, and so an offset of their own.
    """
    size = min(
        SETTINGS.tuning_rows,
        max(SETTINGS.tuning_cells // rows.design.shape[1], SETTINGS.tuning_rows // 5),
    )
    xp, rows = backend_of(kept).xp, rows.take(sample_rows(kept, size, rng))
    flaggable = cleaner.units.flaggable
    cleaner = replace(cleaner, log_odds_offset=xp.zeros_like(state.coef[1:]))
    for group in (discrete & flaggable, ~discrete & flaggable):
        if rows.response.shape[0] and bool(xp.any(group)):
            cleaner = min(_trials(cleaner, group, rows, state), key=itemgetter(0))[1]
    return cleaner


def _trials(
    cleaner: Cleaner, group: Array, rows: StandardizedRows, state: RegressionState
) -> Iterator[tuple[float, Cleaner]]:
    """For each offset in the ``group`` of columns, the error with its margin, and the cleaner."""
    backend, settled = backend_of(group), 0.0
    xp = backend.xp
    for offset, margin in SETTINGS.new_row_offsets:
        if offset > 1 + SETTINGS.normal_offset * state.normality:
            continue
        trial = replace(cleaner, log_odds_offset=xp.where(group, offset, cleaner.log_odds_offset))
        found = trial.examine(rows)
        cleaned = found.write(xp.asarray(rows.design, copy=True), found.values)
        errors = xp.abs(rows.response - fitted_values(cleaned, state.coef))
        yield (settled + float(xp.sum(errors))) * (1 + margin), trial
        # A row with no flag gets none from a lower offset.
        flags = backend.put_cells(
            xp.zeros_like(rows.flagged), found.rows, found.columns, found.odds > 0
        )
        doubted = xp.any(flags & group, axis=1)
        settled += float(xp.sum(xp.where(doubted, 0.0, errors)))
        rows = rows.take(xp.nonzero(doubted)[0])
