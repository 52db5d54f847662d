"""The Qn scale: a low quantile of the distances between pairs, found without listing them.

In a sorted column, the partners within a distance ``t`` of each value end at one position, and
a single search finds all those ends. So pairs can be counted in O(n log n). Secant steps narrow
``t`` until O(n) pairs lie between two trials, and only those are listed. All columns of a batch
go in step.
"""

from dataclasses import dataclass
from math import isqrt

from crm_xp._core.backends import HOST, Array, backend_of

from .location import value_at

_CONSISTENCY = 2.21914  # for the standard deviation of normal data
_SMALL_SAMPLE = (
    *(1.0, 1.0, 0.399356, 0.99365, 0.51321, 0.84401, 0.6122),
    *(0.85877, 0.66993, 0.87344, 0.72014, 0.88906, 0.75743),
)
_SECANT_TRIALS = 8  # Four or five usually do; after this many, only bisection is trusted.
_ANCHORS = 2048  # The values whose partners are counted for the first trial.


def sorted_qn(ordered: Array, count: Array) -> Array:
    """Qn of each row of ``ordered``: ``count`` sorted values, then infinities for missing ones."""
    backend = backend_of(ordered)
    xp = backend.xp
    if ordered.shape[1] ** 2 > xp.iinfo(count.dtype).max:  # JAX's int32 cannot count the pairs.
        with HOST.computing():
            qn = sorted_qn(backend.to_numpy(ordered), backend.to_numpy(count).astype("int64"))
        return backend.asarray(qn, ordered.dtype)
    half, missing = count // 2 + 1, ordered.shape[1] - count
    # Two infinities count as a tie, so their pairs come first in the ranking.
    rank = half * (half - 1) // 2 + missing * (missing - 1) // 2
    # The closest quarter of all pairs cannot be further apart than half the values are.
    span = value_at(ordered, count // 4 + half - 1) - value_at(ordered, count // 4)
    distance = _select_distance(ordered, rank, xp.where(count > 1, span, 0.0))
    return _CONSISTENCY * distance * _small_sample_factor(count, ordered)


def _small_sample_factor(count: Array, like: Array) -> Array:
    backend = backend_of(like)
    xp = backend.xp
    n = xp.astype(count, like.dtype)
    odd = 1.60188 + (-2.1284 - 5.172 / n) / n
    even = 3.67561 + (1.9654 + (6.987 - 77 / n) / n) / n
    tabled = xp.take(backend.asarray(_SMALL_SAMPLE, like.dtype), backend.clip(count, high=12))
    return xp.where(count > 12, 1 / (1 + xp.where(count % 2 == 1, odd, even) / n), tabled)


@dataclass(frozen=True)
class _Cut:
    """The pairs no further apart than a distance."""

    distance: Array  # (columns,)
    ends: Array  # (columns, n): the partners of value i are those from i + 1 up to ends[i]
    pairs: Array  # (columns,)

    @classmethod
    def at(cls, ordered: Array, distance: Array) -> "_Cut":
        backend, n = backend_of(ordered), ordered.shape[1]
        ends = backend.search_rows(ordered, ordered + distance[:, None])
        return cls(distance, ends, backend.xp.sum(ends, axis=1) - n * (n + 1) // 2)

    def replaced(self, where: Array, other: "_Cut") -> "_Cut":
        xp = backend_of(where).xp
        return _Cut(
            xp.where(where, other.distance, self.distance),
            xp.where(where[:, None], other.ends, self.ends),
            xp.where(where, other.pairs, self.pairs),
        )


def _select_distance(ordered: Array, rank: Array, span: Array) -> Array:
    """The ``rank``-th smallest distance between pairs, which is known to be at most ``span``."""
    xp = backend_of(ordered).xp
    few = ordered.shape[1]
    low, high = _open_bracket(ordered, span)
    trial, slope = _estimate(ordered, rank, span)
    tied, answer = span == 0, xp.zeros_like(span)
    for attempt in range(400):  # Bisecting a float's whole range takes under 100 steps.
        cut = _Cut.at(ordered, trial)
        low, high = low.replaced(cut.pairs < rank, cut), high.replaced(cut.pairs >= rank, cut)
        between = xp.where(tied, 0, high.pairs - low.pairs)
        if attempt > 0 and (most := int(xp.max(between))) <= few:
            break
        # Aim a little past the rank, on the side whose end is further off, to pull that end in.
        margin = min(few // 8, 8 * isqrt(few)) + 1
        aim = xp.where(high.pairs - rank > rank - low.pairs, rank + margin, rank - margin)
        secant = _step_from(trial, xp.astype(aim - cut.pairs, span.dtype) / slope)
        inside = (secant > low.distance) & (secant < high.distance) & (attempt < _SECANT_TRIALS)
        halfway = low.distance / 2 + high.distance / 2
        if attempt >= 3:
            halfway, largest, stuck = _bisect_ties(ordered, low, high)
            answer, tied = xp.where(stuck & ~tied, largest, answer), tied | stuck
        previous, trial = cut, xp.where(inside, secant, halfway)
        trial = xp.where((between <= few) | tied, previous.distance, trial)
        if attempt > 0:
            slope = _secant_slope(low, high, slope, few)
    listed = _list_and_select(ordered, low, high, rank - low.pairs, between, min(most, few))
    return xp.where(tied, answer, listed)


def _open_bracket(ordered: Array, span: Array) -> tuple[_Cut, _Cut]:
    """Cuts that hold no pair and every pair, which take no search."""
    backend = backend_of(ordered)
    xp, n = backend.xp, ordered.shape[1]
    itself = xp.broadcast_to(backend.arange(1, n + 1), ordered.shape)
    none = xp.zeros_like(itself[:, 0])
    everything = xp.broadcast_to(none[:, None] + n, ordered.shape)
    return _Cut(0 * span, itself, none), _Cut(2 * span, everything, none + n * (n - 1) // 2)


def _step_from(trial: Array, step: Array) -> Array:
    """With millions of float32 values a step can round to nothing, and cost a slow bisection."""
    xp = backend_of(trial).xp
    shortest = float(xp.finfo(trial.dtype).eps) * trial
    return trial + xp.sign(step) * xp.maximum(xp.abs(step), shortest)


def _secant_slope(low: _Cut, high: _Cut, slope: Array, few: int) -> Array:
    """Pairs per unit of distance across the bracket, once that is short enough to be straight."""
    xp = backend_of(slope).xp
    pairs = high.pairs - low.pairs
    across = xp.astype(pairs, slope.dtype) / (high.distance - low.distance)
    return xp.where(pairs < few * few // 32, across, slope)


def _estimate(ordered: Array, rank: Array, span: Array) -> tuple[Array, Array]:
    """A first trial, and the pairs per unit of distance there, from evenly spaced values only."""
    backend = backend_of(ordered)
    xp, n = backend.xp, ordered.shape[1]
    stride = max(min(8, n // 32), min(n // _ANCHORS, int(n**0.5) // 8)) | 1
    anchors, own = ordered[:, stride // 2 :: stride], backend.arange(stride // 2, n, stride) + 1
    target = xp.astype(rank, span.dtype)

    def pairs_within(distance: Array) -> Array:
        partners = backend.search_rows(ordered, anchors + distance[:, None]) - own
        return xp.astype(xp.sum(partners, axis=1), span.dtype) * stride

    trial = span / 3  # Right for normal data.
    pairs = pairs_within(trial)
    slope = pairs / trial
    for _ in range(2 if n < _ANCHORS else 4):
        step = backend.clip((target - pairs) / (slope * trial), -0.75, 1.0) * trial
        step = xp.where(xp.isfinite(step), step, 0.0)
        trial, before = trial + step, pairs
        pairs = pairs_within(trial)
        # A tiny step would measure the noise of the count, not its slope.
        slope = xp.where(xp.abs(pairs - before) > 4 * n, (pairs - before) / step, slope)
    return xp.minimum(trial, span), slope


def _bisect_ties(ordered: Array, low: _Cut, high: _Cut) -> tuple[Array, Array, Array]:
    """Halve the range of the distances that occur in the bracket, which heavy ties need.

    Returns the next trial, the largest distance, and whether no trial can split the bracket.
    """
    backend = backend_of(ordered)
    xp, n = backend.xp, ordered.shape[1]
    occupied = (high.ends > low.ends) & xp.isfinite(ordered)
    first = backend.take_along(ordered, backend.clip(low.ends, high=n - 1)) - ordered
    last = backend.take_along(ordered, high.ends - 1) - ordered
    largest = xp.max(xp.where(occupied, last, 0.0), axis=1)
    bottom = xp.maximum(xp.min(xp.where(occupied, first, xp.inf), axis=1), low.distance)
    top = xp.minimum(largest, high.distance)
    halfway = xp.sqrt(bottom) * xp.sqrt(top)  # 0 tries the exact ties first.
    splits = (halfway < top) & ((halfway > bottom) | (bottom == 0))
    return halfway, largest, ~splits


def _list_and_select(
    ordered: Array, low: _Cut, high: _Cut, rank: Array, size: Array, most: int
) -> Array:
    """The ``rank``-th smallest of the ``size`` distances between two cuts, at ``most`` so many."""
    backend = backend_of(ordered)
    xp, n = backend.xp, ordered.shape[1]
    size, slots = size[:, None], backend.arange(max(1, most))
    filled = xp.cumulative_sum(high.ends - low.ends, axis=1)
    first = backend.search_rows(filled, xp.broadcast_to(slots, (size.shape[0], slots.shape[0])))
    first = backend.clip(first, high=n - 1)
    second = backend.take_along(high.ends, first) - backend.take_along(filled, first)
    second = backend.clip(second + slots, 0, n - 1)
    near, far = (backend.take_along(ordered, index) for index in (first, second))
    distances = xp.where(slots < size, xp.where(far == near, 0.0, far - near), xp.inf)
    return value_at(backend.sort(distances), rank - 1)
