"""Scales of residuals."""

from crm_xp._core.backends import Array, backend_of

from .location import median, median_where

MAD_CONSISTENCY = 1.4826
#: The bisquare's tuning for an S-estimate with a breakdown point of one half.
S_TUNING = 1.54764
# Newton's method on the log scale overshoots where the slope is flat, so both are limited.
_LEAST_SLOPE, _LONGEST_STEP = 1e-3, 0.5


def residual_scale(residuals: Array) -> Array:
    """The median absolute residual, made consistent at the normal."""
    return MAD_CONSISTENCY * median(backend_of(residuals).xp.abs(residuals))


def nonzero_scale(residuals: Array, resolution: Array | float = 0.0) -> Array:
    """`residual_scale` of the values further than ``resolution`` from 0; 0 if there is none."""
    size = backend_of(residuals).xp.abs(residuals)
    return MAD_CONSISTENCY * median_where(size, size > resolution)


def m_scale(residuals: Array, n_coef: int, floor: float, steps: int = 8) -> Array:
    """The bisquare M-scale of each row of ``residuals``, as a column, and at least ``floor``."""
    backend, n = backend_of(residuals), residuals.shape[-1]
    xp = backend.xp
    # This order statistic is zero exactly when the M-scale is.
    guess = backend.kth_smallest(xp.abs(residuals), n - (n - n_coef) // 2 - 1)[..., None]
    scale = backend.clip(MAD_CONSISTENCY * guess, low=floor)
    for _ in range(steps):
        scale = improve_m_scale(residuals, scale, n_coef, floor)
    return scale


def improve_m_scale(residuals: Array, scale: Array, n_coef: int, floor: float) -> Array:
    """One Newton step, in the log of the scale, on ``sum(rho) = (n - n_coef) / 2``."""
    backend, n = backend_of(residuals), residuals.shape[-1]
    xp = backend.xp
    inside = backend.clip(1 - xp.square(residuals / (S_TUNING * scale)), low=0.0)
    squares = inside * inside
    cubes = xp.sum(squares * inside, axis=-1, keepdims=True)
    excess = (n + n_coef) / 2 - cubes
    slope = 6 * (xp.sum(squares, axis=-1, keepdims=True) - cubes)
    step = backend.clip(
        excess / backend.clip(slope, low=_LEAST_SLOPE), -_LONGEST_STEP, _LONGEST_STEP
    )
    return backend.clip(scale * xp.exp(step), low=floor)
