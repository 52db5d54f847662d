"""Finding the rows whose noise exceeds MM's one scale, for its standard errors."""

import numpy as np
from scipy.special import chdtri

from crm_xp._core.backends import Array, backend_of, collect_chunks, sum_chunks, take
from crm_xp._core.linalg.sums import Moments
from crm_xp._core.linalg.systems import identity_like, invert_symmetric
from crm_xp._core.statistics.neighbors import sample_of
from crm_xp._core.statistics.weights import M_TUNING
from crm_xp._data.standardizing.problem import StandardizedFit

from .problem import CasewiseProblem
from .settings import SETTINGS

_ARRAYS = 4  # of a chunk's size that are alive at once


def noise_excess(sample: CasewiseProblem, fit: StandardizedFit, design: Array) -> Array | None:
    """The noise of each row of ``design`` over the scale, and at least 1; None if all are alike.

    The log of the size of u, the ``sample``'s residuals in scale units, is capped at the
    bisquare's cutoff and regressed on the columns. The clear effects are kept.
    """
    backend, (n, d) = backend_of(design), sample.design.shape
    if n < SETTINGS.noise_rows_per_coef * d:
        return None
    xp, u = backend.xp, sample.residuals(sample.batch(fit.coef))[0, :] / fit.scale
    rows = sample_of(backend.arange(n), SETTINGS.noise_rows, np.random.default_rng(0))
    slopes, mean, inverse = _clear_effects(sample, u, rows)
    if not bool(xp.any(slopes != 0)):
        return None
    slopes = xp.where(_is_one_sided(sample, u, rows, mean, inverse), 0.0, slopes)
    if not bool(xp.any(slopes != 0)):
        return None

    def level(some: slice) -> Array:
        return SETTINGS.attenuation * ((_features(sample, design[some, :]) - mean) @ slopes)

    levels = collect_chunks(level, design, width=_ARRAYS * d)
    return xp.exp(backend.clip(levels, 0.0, SETTINGS.largest_log_excess))


def _features(sample: CasewiseProblem, design: Array) -> Array:
    """Linear near the median and logarithmic in a tail, so noise may be a power of a column."""
    return backend_of(design).xp.asinh((design - sample.origin) / sample.spread)


def _clear_effects(sample: CasewiseProblem, u: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The slopes, 0 unless significant; the features' mean, and their inverse covariance."""
    backend, n, d = backend_of(u), rows.shape[0], sample.design.shape[1]
    xp = backend.xp

    def products(some: slice) -> Array:
        sizes = backend.clip(xp.abs(take(u, rows[some])), high=M_TUNING) + SETTINGS.log_offset
        features = _features(sample, take(sample.design, rows[some]))
        table = xp.concat([features, xp.log(sizes)[:, None]], axis=1)
        return Moments.of(table, xp.ones_like(sizes)).products

    moments = Moments(sum_chunks(products, u, length=n, width=_ARRAYS * d))
    covariance, diagonal = moments.covariance(), xp.linalg.diagonal
    block, shared = covariance[:-1, :-1], covariance[:-1, -1]
    # One row's worth of ridge settles a full set of dummies.
    inverse = invert_symmetric(block + diagonal(block) / n * identity_like(block))
    slopes = inverse @ shared
    variance = diagonal(inverse) * xp.abs(covariance[-1, -1] - slopes @ shared) / (n - d)
    clear = slopes**2 > float(chdtri(1, SETTINGS.noise_level / d)) * variance
    return xp.where(clear, slopes, 0.0), moments.mean[:-1], inverse


def _is_one_sided(
    sample: CasewiseProblem, u: Array, rows: Array, mean: Array, inverse: Array
) -> Array:
    """For each slope, whether the rejected rows that make it lie on one side of the fit.

    Noise falls on both sides. A cluster of outliers does not, and must not widen the intervals.
    """
    xp = backend_of(u).xp

    def sums(some: slice) -> Array:
        own = take(u, rows[some])
        side = xp.where(xp.abs(own) > M_TUNING, xp.sign(own), 0.0)
        influence = (_features(sample, take(sample.design, rows[some])) - mean) @ inverse
        return xp.stack([side @ influence, xp.abs(side) @ influence, xp.abs(side) @ influence**2])

    totals = sum_chunks(sums, u, length=rows.shape[0], width=_ARRAYS * mean.shape[0])
    signed, total, squares = xp.unstack(xp.abs(totals))
    errors = xp.full_like(mean, SETTINGS.lopsided_errors)
    if sample.tied is not None:
        discrete = xp.full_like(take(mean, sample.tied), SETTINGS.discrete_lopsided_errors)
        errors = backend_of(u).put_rows(errors, sample.tied, discrete)
    return signed > SETTINGS.lopsided_share * total + errors * xp.sqrt(squares)
