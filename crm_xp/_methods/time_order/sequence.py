"""Rows in time order: the nearest marked ones, and lines and local scales along them."""

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._data.inputs.times import UNRELATED as UNRELATED

from .settings import SETTINGS

NORMAL_QUANTILE = 1.44  # of a standard normal's size, at the settings' level


def nearest(marked: Array) -> tuple[Array, Array]:
    """For each row, the last marked one up to it and the first from it; or else the row itself."""
    backend = backend_of(marked)
    xp, rows = backend.xp, backend.arange(marked.shape[0])
    places, marks = (
        xp.concat([rows[:1], xp.nonzero(marked)[0], rows[:1]]),
        xp.astype(marked, rows.dtype),
    )
    count = xp.cumulative_sum(marks)
    before, after = take(places, count), take(places, count - marks + 1)
    return xp.where(count > 0, before, rows), xp.where(count - marks < count[-1], after, rows)


def series_starts(clock: Array) -> Array:
    """Marks the rows that have no related one before them."""
    first, steps = clock[:1] == clock[:1], clock[1:] - clock[:-1]
    return backend_of(clock).xp.concat([first, steps >= UNRELATED])


def elapsed(clock: Array, first: Array, second: Array, like: Array) -> Array:
    """The steps from the ``first`` rows to the ``second``; infinite if they are unrelated."""
    xp, steps = backend_of(like).xp, take(clock, second) - take(clock, first)
    return xp.where(steps < UNRELATED, xp.astype(steps, like.dtype), xp.inf)


class Bridge:
    """Straight lines between the ``good`` rows of one column, which are level past the ends."""

    def __init__(self, good: Array, clock: Array, like: Array) -> None:
        backend = backend_of(good)
        xp, (self.rows,) = backend.xp, backend.xp.nonzero(~good)
        self.before, self.after = (take(own, self.rows) for own in nearest(good))
        since, until = (
            xp.where(take(good, end), elapsed(clock, *pair, like), xp.inf)
            for end, pair in [
                (self.before, (self.before, self.rows)),
                (self.after, (self.rows, self.after)),
            ]
        )
        self.share = xp.where(xp.isinf(since), 1.0, ratio_or_zero(since, since + until))
        #: The variance of a random walk's error at each row, in steps; infinite with no good end.
        self.distance = 1 / (1 / since + 1 / until)

    def at_others(self, values: Array) -> Array:
        """At the ``rows`` that are not good."""
        xp = backend_of(values).xp
        line = (1 - self.share) * take(values, self.before) + self.share * take(values, self.after)
        return xp.where(xp.isinf(self.distance), 0.0, line)


def local_scales(sizes: Array, least: Array) -> Array:
    """For each cell, from a quantile of the ``sizes`` in its block of rows, and those beside it."""
    backend, (n, p), block = backend_of(sizes), sizes.shape, SETTINGS.block
    xp = backend.xp
    if n < block:
        return least + 0 * sizes
    blocks = xp.reshape(sizes[: n - n % block, :], (-1, block, p))
    own = backend.kth_smallest(xp.permute_dims(blocks, (0, 2, 1)), int(SETTINGS.quantile * block))
    rows = backend.arange(n)
    first, second = (
        backend.clip((rows + side * (block // 4)) // block, 0, n // block - 1) for side in (-1, 1)
    )
    return xp.maximum(xp.maximum(take(own, first), take(own, second)) / NORMAL_QUANTILE, least)


def running_totals(values: Array) -> Array:
    """The sum of ``values[a:b]`` is the difference of those at b and at a."""
    return backend_of(values).xp.cumulative_sum(values, include_initial=True)
