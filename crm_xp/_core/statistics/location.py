"""Robust centres."""

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import ConvergenceWarning, warn

_WEISZFELD_STEPS = 2000  # Most data need under 100; nearly collinear rows need many more.


def median(x: Array) -> Array:
    """The median along the last axis of an array that holds no NaN."""
    lower, upper = backend_of(x).middle_pair(x)
    return lower / 2 + upper / 2


def sort_present(x: Array, present: Array) -> tuple[Array, Array]:
    """Each row's ``present`` values in order, padded with infinity, and their number."""
    backend = backend_of(x)
    xp = backend.xp
    return backend.sort(xp.where(present, x, xp.inf)), xp.count_nonzero(present, axis=-1)


def value_at(ordered: Array, rank: Array) -> Array:
    """``ordered[..., rank]`` with one rank for each row."""
    backend = backend_of(ordered)
    rank = backend.clip(rank, 0, ordered.shape[-1] - 1)
    return backend.take_along(ordered, rank[..., None])[..., 0]


def sorted_median(ordered: Array, count: Array) -> Array:
    """The median of the first ``count`` values of each sorted row."""
    return value_at(ordered, (count - 1) // 2) / 2 + value_at(ordered, count // 2) / 2


def sorted_quantiles(ordered: Array, count: Array, levels: Array) -> Array:
    """Of the first ``count`` values of each sorted row, at common ``levels`` or at its own."""
    backend = backend_of(ordered)
    xp, last = backend.xp, backend.clip(count - 1, low=0)[:, None]
    position = levels * xp.astype(last, ordered.dtype)
    below = xp.astype(xp.floor(position), count.dtype)
    lower, upper = (backend.take_along(ordered, xp.minimum(i, last)) for i in (below, below + 1))
    return lower + (position - xp.floor(position)) * (upper - lower)


def median_where(x: Array, present: Array) -> Array:
    """The median of the ``present`` values along the last axis; 0 where there is none."""
    ordered, count = sort_present(x, present)
    return backend_of(x).xp.where(count > 0, sorted_median(ordered, count), 0.0)


def spatial_median(X: Array) -> Array:
    """The L1 median of the rows, by Weiszfeld's iteration from the columns' medians."""
    xp = backend_of(X).xp
    origin = median(X.T)
    X = X - origin
    center = xp.zeros_like(origin)
    tolerance = 8 * float(xp.finfo(X.dtype).eps) ** 0.8 * median(_lengths(X))
    for step in range(1, _WEISZFELD_STEPS + 1):
        move = _weiszfeld_move(X - center)
        center = center + move
        if step % 8 == 0 and bool(xp.max(xp.abs(move)) <= tolerance):
            return origin + center
    warn(
        f"The L1 median had not converged after {_WEISZFELD_STEPS} steps. "
        "Use the columns' medians instead.",
        ConvergenceWarning,
    )
    return origin + center


def _lengths(X: Array) -> Array:
    """Euclidean row lengths that neither overflow on a fill value nor underflow."""
    xp = backend_of(X).xp
    largest = xp.max(xp.abs(X), axis=1)
    return largest * xp.linalg.vector_norm(X / xp.where(largest > 0, largest, 1.0)[:, None], axis=1)


def _weiszfeld_move(offsets: Array) -> Array:
    backend = backend_of(offsets)
    xp = backend.xp
    lengths = _lengths(offsets)
    away = lengths > xp.finfo(offsets.dtype).smallest_normal * offsets.shape[0]
    closeness = xp.where(away, 1 / lengths, 0.0)
    pull = backend.product(closeness, offsets)
    # Vardi and Zhang: shorten the step by the number of rows that coincide with the iterate.
    held = xp.sum(xp.astype(~away, offsets.dtype)) / xp.linalg.vector_norm(pull)
    return xp.where(held < 1, (1 - held) * pull / xp.sum(closeness), 0.0)
