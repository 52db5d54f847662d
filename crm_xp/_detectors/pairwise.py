"""The one-step estimators of DDC. Each works along the last axis and skips NaN."""

from .._backends import Array, backend_of
from .._linalg.rowwise import ratio_or_zero
from .._robust.location import median_where
from .._robust.scale import MAD_CONSISTENCY
from .._robust.weights import bisquare

#: The root of the 0.99 quantile of chi-squared on one degree of freedom.
CUTOFF = 2.5758
# The 0.99 quantile on two degrees.
_ELLIPSE = 9.21034


def location(x: Array) -> Array:
    """The bisquare-weighted mean about the median."""
    xp = backend_of(x).xp
    center = _median(x)
    x = x - center
    weights = bisquare(x, 3 * MAD_CONSISTENCY * _median(xp.abs(x)))
    used = weights > 0
    return center + ratio_or_zero(_sum(weights * x, used), _sum(weights, used))


def scale(x: Array) -> Array:
    """The scale of centred values, with their squares capped."""
    backend = backend_of(x)
    xp, present = backend.xp, ~backend.xp.isnan(x)
    first = MAD_CONSISTENCY * _median(xp.abs(x))
    capped = backend.clip(xp.square(x / first), high=2.84335)
    count = xp.astype(xp.count_nonzero(present, axis=-1, keepdims=True), x.dtype)
    return first * xp.sqrt(ratio_or_zero(_sum(capped, present), count) / 0.844472)


def slope(y: Array, x: Array) -> Array:
    """Least squares through the origin, on the points near the median of ``y / x``."""
    xp = backend_of(x).xp
    residuals = y - _median(xp.where(x == 0, xp.nan, y / x)) * x
    near = xp.abs(residuals) <= CUTOFF * scale(residuals)
    return ratio_or_zero(_sum(x * y, near), _sum(x * x, near))


def correlation(a: Array, b: Array) -> Array:
    """The correlation of standardised values, inside the ellipse of a first robust estimate."""
    backend = backend_of(a)
    first = backend.clip((scale(a + b) ** 2 - scale(a - b) ** 2) / 4, -0.99, 0.99)
    aa, ab, bb = a * a, a * b, b * b
    inside = aa - 2 * first * ab + bb <= _ELLIPSE * (1 - first**2)
    return ratio_or_zero(_sum(ab, inside), backend.xp.sqrt(_sum(aa, inside) * _sum(bb, inside)))


def _median(x: Array) -> Array:
    return median_where(x, ~backend_of(x).xp.isnan(x))[..., None]


def _sum(x: Array, where: Array) -> Array:
    xp = backend_of(x).xp
    return xp.sum(xp.where(where, x, 0.0), axis=-1, keepdims=True)
