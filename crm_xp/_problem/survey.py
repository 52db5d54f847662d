"""One look over all rows, for redundant columns and for too much contamination."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of, to_numpy
from .._errors import InputError, warn
from .._inputs.schema import Schema
from .._linalg.products import cross_product
from .._linalg.systems import dependent_columns
from .._robust.weights import leverage_weights
from .block import Block
from .scaling import Scaling


@dataclass(frozen=True)
class Survey:
    """Sums over rows. A sound row is complete and has no unusual cell."""

    n_rows: int
    n_sound: int
    n_incomplete: int  # rows with a missing or wild cell
    n_damaged: int  # rows with a missing cell, or one well past unusual
    n_at_median: int  # responses equal to their median
    sound_products: Array
    other_products: Array  # with bounded leverage, so that no fill value can pass for the rank

    @property
    def response_is_tied(self) -> bool:
        return 2 * self.n_at_median > self.n_rows


def survey_rows(block: Block, scaling: Scaling) -> Survey:
    xp, n = backend_of(block.design).xp, block.design.shape[0]
    complete = block.complete
    sound = block.unremarkable & complete
    (others,) = xp.nonzero(~sound)
    leverage = leverage_weights(xp.take(block.largest_cell, others))
    extreme = block.largest_cell > block.extreme_limit
    return Survey(
        n_rows=n,
        n_sound=n - others.shape[0],
        n_incomplete=n - int(xp.count_nonzero(complete)),
        n_damaged=int(xp.count_nonzero(extreme | ~complete)),
        n_at_median=int(xp.count_nonzero(block.response == scaling.y.origin)),
        sound_products=cross_product(block.design, xp.astype(sound, block.design.dtype)),
        other_products=cross_product(xp.take(block.design, others, axis=0), leverage),
    )


def check_size(n_rows: int, n_coef: int) -> None:
    if n_rows <= n_coef:
        raise InputError(
            f"X has {n_rows} rows (n_samples={n_rows}) for {n_coef} coefficients, and a fit needs "
            "more rows than coefficients. Add rows or drop columns."
        )
    if n_rows < 2 * n_coef:
        warn(
            f"X has only {n_rows} rows for {n_coef} coefficients. With fewer than twice as many, "
            "a fit can pass through half the rows whatever they hold, so it cannot tell outliers "
            "reliably. Add rows or drop columns."
        )


def find_active(survey: Survey, scaling: Scaling, schema: Schema) -> np.ndarray:
    """Which coefficients, intercept first, are estimated. Warns of the redundant columns."""
    first = 0 if scaling.fit_intercept else 1
    sound, others = survey.sound_products[first:, first:], survey.other_products[first:, first:]
    redundant = dependent_columns(sound)
    if redundant.any():
        # Bad cells can hide a redundancy, so the sound rows decide it, except for columns such
        # as a rare level's dummy, whose few telling rows may be the ones left out.
        telling = _varies_in_sound_rows(survey, scaling)[first:]
        hidden = redundant & telling & (survey.n_sound > 2 * len(redundant))
        redundant = hidden | dependent_columns(sound + others)
    active = np.concatenate([np.zeros(first, dtype=bool), ~redundant])
    if not active.any():
        raise InputError("Every column of X is zero: set fit_intercept=True, or add a column.")
    if not active[1:].all():
        warn(
            f"Redundant, so given coefficient 0: {schema.describe(np.flatnonzero(~active[1:]))} "
            "(constant, or a linear combination of earlier columns). Drop what is redundant to "
            "silence this."
        )
    return active


def _varies_in_sound_rows(survey: Survey, scaling: Scaling) -> np.ndarray:
    xp = backend_of(survey.sound_products).xp
    moments = survey.sound_products / max(survey.n_sound, 1)
    variance = xp.linalg.diagonal(moments)[1:] - moments[0, 1:] ** 2
    varies = (scaling.x.columns.qn > 0) & (variance > 0.01 * scaling.x.spread**2)
    return np.concatenate([[False], to_numpy(varies)])


def warn_of_tied_response(survey: Survey) -> None:
    if survey.n_at_median == survey.n_rows:
        warn("y is constant: the fit is that constant, with zero slopes.")
    elif survey.response_is_tied:
        warn(
            f"Over half of y is one value ({survey.n_at_median} of {survey.n_rows} rows), which "
            "a constant would fit exactly. The residual scale comes from the other rows instead, "
            "so the fit is less robust; consider modelling those rows on their own."
        )


def warn_of_contamination(survey: Survey) -> None:
    share = survey.n_damaged / survey.n_rows
    if share > 0.4:
        warn(
            f"{share:.0%} of the rows have an extreme or missing cell, and CRM needs half the "
            "rows clean, so this fit may be poor. conditional_regression needs no clean rows."
        )
