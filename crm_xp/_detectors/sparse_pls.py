"""The direction in which a row is most outlying, made sparse by partial least squares."""

from .._backends import Array, backend_of
from .._linalg.rowwise import ratio_or_zero, row_dot


def sparse_direction(z: Array, covariance: Array, eta: Array | float, n_components: int) -> Array:
    """A unit direction for each row of ``z``, by sparse NIPALS of that row's indicator.

    NIPALS deflates the whole weighted data matrix ``Z`` for each row. But every quantity that
    it needs is a product with ``Z'Z``, a multiple of ``covariance``, or with the row itself, so
    all rows go at once and nothing of size n is made.
    """
    xp = backend_of(z).xp
    remaining = _unit(z)  # Z'e, for the deflated indicator e
    active = xp.zeros_like(z, dtype=xp.bool)
    components: list[tuple[Array, Array]] = []
    direction = xp.zeros_like(z)
    for _ in range(n_components):
        v = _deflate(remaining, components)
        threshold = eta * xp.max(xp.abs(v), axis=1, keepdims=True)
        active = active | (xp.abs(v) >= threshold)
        v = _unit(xp.where(active, v - xp.sign(v) * threshold, 0.0))
        r = _on_original_columns(v, components)  # The score is t = Z r.
        covariances = r @ covariance
        variance = row_dot(r, covariances)
        slope = ratio_or_zero(row_dot(r, remaining), variance)
        loading = xp.where(active, ratio_or_zero(_deflate(covariances, components), variance), 0.0)
        remaining = remaining - slope * covariances
        components.append((v, loading))
        direction = direction + slope * r
    return _unit(direction)


def _deflate(products: Array, components: list[tuple[Array, Array]]) -> Array:
    """``Z'a`` for the deflated ``Z``, from that for the original one."""
    for v, loading in components:
        products = products - loading * row_dot(v, products)
    return products


def _on_original_columns(weights: Array, components: list[tuple[Array, Array]]) -> Array:
    """The weights on the original ``Z`` that give the same score as these on the deflated one."""
    for v, loading in reversed(components):
        weights = weights - v * row_dot(loading, weights)
    return weights


def _unit(rows: Array) -> Array:
    return ratio_or_zero(rows, backend_of(rows).xp.sqrt(row_dot(rows, rows)))
