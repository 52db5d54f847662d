"""Weight functions of residuals."""

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of

Levels = tuple[float, float, float]
HAMPEL_LEVELS: Levels = (0.95, 0.975, 0.999)
#: The bisquare's tuning for 95% efficiency at the normal.
M_TUNING = 4.685061
#: The residuals, in scale units, at which its weight falls below 0.9, and reaches 0.
BISQUARE_CUTOFFS = (1.06, 4.685)


def hampel_cutoffs(levels: Levels) -> Levels:
    first, second, third = (float(ndtri(level)) for level in levels)
    return first, second, third


def hampel(residuals: Array, scale: Array | float, levels: Levels) -> Array:
    """Weights of exactly 1 up to the first cut-off, which fall to exactly 0 at the third."""
    backend = backend_of(residuals)
    first, second, third = hampel_cutoffs(levels)
    size = backend.xp.abs(residuals) / scale
    descent = backend.clip((third - size) / (third - second), 0.0, 1.0)
    return backend.xp.where(size <= first, 1.0, first / size * descent)


def bisquare(residuals: Array, cutoff: Array | float) -> Array:
    """Tukey's weights, which reach 0 at ``cutoff``."""
    backend = backend_of(residuals)
    inside = backend.clip(1 - backend.xp.square(residuals / cutoff), low=0.0)
    return inside * inside


def leverage_weights(largest_cell: Array) -> Array:
    """Positive weights that cap a row's leverage at that of a row three scale units out."""
    return (3 / backend_of(largest_cell).clip(largest_cell, low=3.0)) ** 2
