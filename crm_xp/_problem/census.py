"""One look over all rows, for redundant columns and for too much contamination."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of, sum_chunks, to_numpy
from .._errors import InputError, warn
from .._inputs.schema import Schema
from .._linalg.products import cross_product
from .._linalg.sums import Moments
from .._linalg.systems import dependent_columns
from .._robust.standardize import Units
from .._robust.weights import leverage_weights
from .rows import StandardizedRows
from .scaling import Scaling

#: Spreads. A column that varies less in the sound rows has lost its telling rows with the others.
_LEAST_VARIATION = 0.1
#: CRM breaks down at half of the rows, and this count misses the mildly damaged ones.
_MOST_DAMAGED = 0.4


@dataclass(frozen=True)
class RowCensus:
    """Sums over rows. A sound row is complete and has no unusual cell."""

    n_rows: int
    n_sound: int
    n_incomplete: int  # rows with a missing or wild cell
    n_damaged: int  # rows with a missing cell, or one well past unusual
    n_at_median: int  # responses equal to their median
    sound_products: Array
    other_products: Array  # downweighted, or one huge cell would hide the others in rounding


def take_census(rows: StandardizedRows, scaling: Scaling) -> RowCensus:
    xp, (n, d) = backend_of(rows.design).xp, rows.design.shape
    complete = rows.complete
    sound = rows.unremarkable & complete
    (others,) = xp.nonzero(~sound)
    leverage = leverage_weights(xp.take(rows.largest_cell, others))
    extreme = rows.largest_cell > rows.extreme_limit

    def other_products(some: slice) -> Array:
        return cross_product(xp.take(rows.design, others[some], axis=0), leverage[some])

    return RowCensus(
        n_rows=n,
        n_sound=n - others.shape[0],
        n_incomplete=n - int(xp.count_nonzero(complete)),
        n_damaged=int(xp.count_nonzero(extreme | ~complete)),
        n_at_median=int(xp.count_nonzero(rows.response == scaling.y.origin)),
        sound_products=cross_product(rows.design, xp.astype(sound, rows.design.dtype)),
        other_products=sum_chunks(other_products, rows.design, length=others.shape[0], width=d),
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


def find_active(census: RowCensus, units: Units, intercept: bool, schema: Schema) -> np.ndarray:
    """Which coefficients, intercept first, are estimated. Warns of the redundant columns."""
    first = 0 if intercept else 1
    sound, others = census.sound_products[first:, first:], census.other_products[first:, first:]
    redundant = dependent_columns(sound)
    if redundant.any():
        # Bad cells can hide a redundancy, so the sound rows decide it, except for columns such
        # as a rare level's dummy, whose few telling rows may be the ones left out.
        telling = _varies_in_sound_rows(census, units)[first:]
        hidden = redundant & telling & (census.n_sound > 2 * len(redundant))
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


def _varies_in_sound_rows(census: RowCensus, units: Units) -> np.ndarray:
    xp = backend_of(census.sound_products).xp
    variance = xp.linalg.diagonal(Moments(census.sound_products).covariance())
    varies = (units.columns.qn > 0) & (variance > (_LEAST_VARIATION * units.spread) ** 2)
    return np.concatenate([[False], to_numpy(varies)])


def warn_of_contamination(census: RowCensus) -> None:
    share = census.n_damaged / census.n_rows
    if share > _MOST_DAMAGED:
        warn(
            f"{share:.0%} of the rows have an extreme or missing cell, and CRM needs half the "
            "rows clean, so this fit may be poor. conditional_regression needs no clean rows."
        )
