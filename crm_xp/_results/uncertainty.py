"""How sure a fit is of its coefficients, and of a new row's response."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from crm_xp._core.backends import Array, backend_of, collect_chunks, move_like, to_numpy
from crm_xp._core.linalg.columns import with_ones
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.scaling import Scaling
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

#: The levels at which the residuals' own quantiles are kept.
_LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.975, 0.99, 0.999])
#: Scale units past which a residual is an error, not a tail that a good new row may have.
_GROSS = 7.0
#: With this many residuals beyond a quantile, it counts as much as the normal's.
_PRIOR_RESIDUALS = 3
_ROWS = 20_000  # Their quantiles give a coverage to within 0.2%.


@stored_as("uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    freedom: int
    #: At each of the levels, the residuals' quantile over that of a normal with the fit's scale.
    tails: tuple[float, ...]
    covariance: Array = None  # of the standardised coefficients, over the scale squared
    std_error: tuple[float, ...] | None = None  # in the user's units; infinite where unknown
    caveat: str = ""

    def half_width(self, X: Array, units: Units, variance: Array, level: float) -> Array:
        """Of a prediction interval, in scale units, for rows whose fills add ``variance``."""
        backend, noise = backend_of(X), float(np.interp(level, _LEVELS, self.tails)) ** 2
        xp, (units, covariance) = backend.xp, move_like((units, self.covariance), X)

        def of_line(rows: slice) -> Array:
            design = with_ones(units.standardize(X[rows, :]))
            return backend.clip(xp.vecdot(design @ covariance, design), low=0.0)

        if covariance is not None:
            variance = variance + collect_chunks(of_line, X, width=2 * X.shape[1])
        return float(stdtrit(self.freedom, (1 + level) / 2)) * xp.sqrt(noise + variance)


def uncertainty_of(problem: Problem, estimate: StandardizedFit, residuals: Array) -> Uncertainty:
    xp, rows, errors = backend_of(residuals).xp, problem.rows, estimate.errors
    n, d = errors.n_rows, round(errors.share_fitted * errors.n_rows)
    residuals = residuals if errors.held_out is None else errors.held_out
    usable = xp.ones_like(residuals, dtype=xp.bool) if rows.mass is None else rows.mass > 0
    if errors.noise is None:
        # An imputed row's residual is too large, or, after CRM's repair, too small.
        untouched = usable & rows.complete & ~xp.any(rows.flagged, axis=1)
        usable = untouched if count_nonzero(untouched) > 2 * d else usable
    t = residuals / (estimate.scale if errors.noise is None else errors.noise)
    shrinkage = max(1 - errors.share_fitted, 0.05)
    if errors.covariance is None:
        tails = _residual_tails(t, usable, shrinkage / (1 + errors.share_fitted))
        return Uncertainty(max(n - d, 1), tails, caveat=errors.caveat)
    std_error = _standard_errors(errors.covariance, errors.unknown, problem.user)
    covariance = errors.covariance / estimate.scale**2
    return Uncertainty(
        max(n - d, 1), _residual_tails(t, usable, shrinkage), covariance, std_error, errors.caveat
    )


def _residual_tails(t: Array, usable: Array, shrinkage: float) -> tuple[float, ...]:
    """From residuals in scale units, whose variance the fit has multiplied by ``shrinkage``."""
    backend, stride = backend_of(t), -(-t.shape[0] // _ROWS)
    xp, size = backend.xp, backend.xp.abs(t[::stride])
    kept = usable[::stride] & (size < _GROSS)
    count = max(int(xp.count_nonzero(kept)), 1)
    ranks = backend.asarray(np.minimum((_LEVELS * (count + 1) - 0.5).astype(int), count - 1))
    quantiles = xp.take(backend.sort(xp.where(kept, size, _GROSS)), ranks)
    ratios = to_numpy(quantiles).astype(float) / ndtri((1 + _LEVELS) / 2)
    normal = (float(xp.sum(xp.where(kept, size * size, 0.0))) / count) ** 0.5
    trust = 1 / (1 + _PRIOR_RESIDUALS / (count * (1 - _LEVELS)))
    return tuple(((trust * ratios + (1 - trust) * normal) / shrinkage**0.5).tolist())


def _standard_errors(covariance: Array, unknown: Array, user: Scaling) -> tuple[float, ...]:
    """In the user's units, intercept first, from the standardised covariance."""
    xp, x = backend_of(user.x.scale).xp, user.x
    covariance, unknown = move_like((covariance, unknown), x.scale)
    origin = xp.concat([xp.ones_like(x.scale[:1]), -x.center / x.scale])  # the row of zeros
    variances = xp.concat(
        [(origin @ covariance @ origin)[None], xp.linalg.diagonal(covariance)[1:]]
    )
    errors = np.sqrt(np.abs(to_numpy(variances).astype(float))) * user.y_unit
    errors[1:] /= to_numpy(x.scale)
    lost = to_numpy(unknown)
    return tuple(
        np.where(np.r_[(lost & to_numpy(origin != 0)).any(), lost[1:]], np.inf, errors).tolist()
    )
