"""Setting, by the training responses, how readily the cells of new rows are flagged.

In the fit a false flag does little harm, since its row is discounted. In a new row it throws a true
value away, and only the responses can say whether the errors that are caught make up for that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.cleaner import Cleaner
from crm_xp._methods.cell_model.findings import Findings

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
    most = SETTINGS.tuning_rows
    size = min(most, max(SETTINGS.tuning_cells // rows.design.shape[1], most // 5))
    xp, rows = backend_of(kept).xp, rows.take(sample_rows(kept, size, rng))
    limit = 1 + SETTINGS.normal_offset * state.normality
    offsets = [(offset, margin) for offset, margin in SETTINGS.new_row_offsets if offset <= limit]
    found = replace(cleaner, log_odds_offset=offsets[0][0]).examine(rows)
    recorded = found.read(rows.design)
    residuals = rows.response - fitted_values(found.write(rows.design, found.values), state.coef)
    effects = (found.values - recorded) * take(state.coef[1:], found.columns)
    # An offset does not apply beyond the credible distance.
    distance = xp.abs(recorded - take(cleaner.units.origin, found.columns))
    effects = xp.where(distance <= take(cleaner.credible, found.columns), effects, 0.0)
    chosen = xp.zeros_like(cleaner.credible)
    for group in (discrete, ~discrete):
        own = xp.where(take(group, found.columns), effects, 0.0)
        offset, residuals = best_offset(found, offsets[0][0], own, residuals, 1.0, offsets)
        chosen = xp.where(group, offset, chosen)
    return replace(cleaner, log_odds_offset=chosen)


def best_offset(
    found: Findings,
    used: float,
    effects: Array,
    residuals: Array,
    counts: Array | float,
    offsets: Sequence[tuple[float, float]],
) -> tuple[float, Array]:
    """The one with the least absolute error, after its margin; and the residuals under it.

    The cells were ``found`` under the offset ``used``, and their imputations have these ``effects``
    on the fitted values. A lower offset undoes those whose odds it makes negative.
    """
    backend, n = backend_of(residuals), residuals.shape[0]
    xp, trials = backend.xp, []
    for offset, _ in offsets:
        undone = (found.odds > 0) & (found.odds < used - offset)
        trials.append(
            residuals + backend.sum_by_index(found.rows, xp.where(undone, effects, 0.0), n)
        )
    errors = to_numpy(xp.sum(counts * xp.abs(xp.stack(trials)), axis=1)).tolist()
    # With no error to go by, the margins alone decide.
    best = int(
        np.argmin(
            [
                (error + 1e-30) * (1 + margin)
                for error, (_, margin) in zip(errors, offsets, strict=True)
            ]
        )
    )
    return offsets[best][0], trials[best]
