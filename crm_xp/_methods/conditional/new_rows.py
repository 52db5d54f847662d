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
from crm_xp._methods.cell_model.cleaner import Cleaner, doubted_distance
from crm_xp._methods.cell_model.findings import Findings

from .flagging import FlaggingModel
from .learn import Learned
from .settings import SETTINGS, Mechanisms
from .study import Study


def cleaner_for_new_rows(
    study: Study,
    sample: StandardizedRows,
    learned: Learned,
    weights: Array,
    offset: float,
    use: Mechanisms,
    rng: np.random.Generator,
) -> Cleaner:
    """``weights`` are those of the sample's rows, and ``offset`` is the user's."""
    xp, flagging, units = backend_of(weights).xp, learned.flagging, study.raw.scaling.x
    unflagged = xp.where(xp.any(learned.flagged, axis=1), 0.0, weights)
    model = flagging.full_model.with_offset(offset).for_new_rows()
    cleaner = Cleaner(units, model, credible=doubted_distance(sample, unflagged, units, model))
    if not use.tuning_for_new_rows or flagging.others:
        return cleaner
    is_normal = flagging.likelihood.state.normality >= SETTINGS.normal_enough
    if is_normal and learned.cleared < SETTINGS.few_cleared:
        return replace(cleaner, log_odds_offset=SETTINGS.usual_offset + 0 * cleaner.credible)
    most = SETTINGS.tuning_rows
    size = min(most, max(SETTINGS.tuning_cells // sample.design.shape[1], most // 5))
    tuned = _tuned_by_deviance if study.family else _tuned
    return tuned(cleaner, flagging, sample.take(sample_rows(weights > 0, size, rng)))


def _tuned(cleaner: Cleaner, flagging: FlaggingModel, rows: StandardizedRows) -> Cleaner:
    """With the offsets that best predict the responses of these rows.

    Discrete columns have a density of another kind, and so an offset of their own.
    """
    xp, state, design = backend_of(rows.design).xp, flagging.likelihood.state, flagging.design
    limit = 1 + SETTINGS.normal_offset * state.normality
    offsets = [(offset, margin) for offset, margin in SETTINGS.new_row_offsets if offset <= limit]
    found = replace(cleaner, log_odds_offset=offsets[0][0]).examine(rows, flagging.slopes)
    with design.filled(rows, [found]) as filled:
        residuals = rows.response - fitted_values(filled.design, state.coef)
    # An offset does not apply to a doubted cell.
    distance = xp.abs(found.read(rows.design) - take(cleaner.units.origin, found.columns))
    usual = distance <= take(cleaner.credible, found.columns)
    effects = xp.where(usual, design.repairs(rows, found, state.coef[1:]), 0.0)
    chosen, discrete = xp.zeros_like(cleaner.credible), flagging.model.rows.marginals.discrete
    for group in (discrete, ~discrete):
        own = xp.where(take(group, found.columns), effects, 0.0)
        offset, residuals = best_offset(found, offsets[0][0], own, residuals, 1.0, offsets)
        chosen = xp.where(group, offset, chosen)
    return replace(cleaner, log_odds_offset=chosen)


def _tuned_by_deviance(
    cleaner: Cleaner, flagging: FlaggingModel, rows: StandardizedRows
) -> Cleaner:
    """For a family, whose predictions give each doubtful cell its expectation."""
    xp, state, losses = backend_of(rows.design).xp, flagging.likelihood.state, []
    tried = [replace(cleaner, log_odds_offset=offset) for offset, _ in SETTINGS.family_offsets]
    for own, (_, margin) in zip(tried, SETTINGS.family_offsets, strict=True):
        with flagging.design.filled(rows, [own.softly(rows)[0]]) as filled:
            fit = filled.with_loadings().fit(state)
        mean = state.family.predict(fit.eta, fit.variance)
        losses.append((1 + margin) * xp.sum(state.family.deviance(fit.y, mean)))
    return tried[int(xp.argmin(xp.stack(losses)))]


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
