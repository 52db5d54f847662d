"""Spikes, offsets and drifts in one column. Each is a shape, which explains some of its jumps.

A spike or an offset begins with a jump and ends with the opposite one. A drift ends with a jump
that undoes it.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Self

from crm_xp._core.backends import Array, backend_of, map_arrays, take
from crm_xp._results.faults import DRIFT, OFFSET, SPIKE

from .sequence import UNRELATED, running_totals
from .settings import SETTINGS


@dataclass(frozen=True)
class Runs:
    """Faults of one column, each from its row ``start`` to before its ``stop``."""

    start: Array
    stop: Array
    first: Array  # the error at its start,
    last: Array  # and at its end
    odds: Array
    cause: Array

    def where(self, mask: Array) -> Self:
        (kept,) = backend_of(mask).xp.nonzero(mask)
        return map_arrays(lambda field: take(field, kept), self)

    def by_row(self, like: Array) -> tuple[Array, Array, Array]:
        """Each row's log odds, cause and error. Of runs that overlap, the later one counts."""
        backend = backend_of(like)
        xp, rows = backend.xp, backend.arange(like.shape[0])
        order = xp.argsort(self.start)
        latest = backend.clip(
            xp.searchsorted(take(self.start, order), rows, side="right") - 1, low=0
        )
        own = map_arrays(lambda field: take(field, take(order, latest)), self)
        share = xp.astype(rows - own.start, like.dtype) / xp.astype(
            backend.clip(own.stop - 1 - own.start, low=1), like.dtype
        )
        error = own.first + share * (own.last - own.first)
        inside = (
            (rows >= own.start)
            & (rows < own.stop)
            & (xp.abs(error) > SETTINGS.faint_share * xp.abs(own.last))
        )
        return (
            xp.where(inside, own.odds, -xp.inf),
            xp.where(inside, own.cause, 0.0),
            xp.where(inside, error, 0.0),
        )


@dataclass(frozen=True)
class Column:
    values: Array  # with lines through its gaps
    jump: Array
    scale: Array
    level: Array  # what the other columns leave of its slow changes, in their usual size
    level_scale: Array  # () that size
    clock: Array


def surprise(t: Array) -> Array:
    """Minus the log of a t density, less that at 0."""
    return (SETTINGS.dof + 1) / 2 * backend_of(t).xp.log1p(t * t / SETTINGS.dof)


def find_runs(column: Column) -> list[Array]:
    """Each row's log odds, cause and error. Of faults that overlap, the shorter kind counts."""
    xp = backend_of(column.jump).xp
    (rows,) = xp.nonzero(xp.abs(column.jump) > SETTINGS.least_jump * column.scale)
    found = [xp.full_like(column.jump, -xp.inf), 0 * column.jump, 0 * column.jump]
    for kind in (spikes, offsets, drifts):
        if rows.shape[0] and (runs := kind(column, rows)).start.shape[0]:
            pairs, free = zip(runs.by_row(column.jump), found, strict=True), found[1] == 0
            found, rows = [xp.where(free, *pair) for pair in pairs], _unused(rows, runs)
    return found


def spikes(column: Column, rows: Array) -> Runs:
    """A spike between two rows that are spikes too would be the good one among them."""
    backend, n = backend_of(rows), column.jump.shape[0]
    xp = backend.xp
    start = xp.sort(xp.unique_values(backend.clip(xp.concat([rows - 1, rows]), 0, max(n - 2, 0))))
    found = _boxes(column, start, backend.clip(start + 1, high=n - 1), SETTINGS.prices[0], SPIKE)
    odds, apart = found.odds, start[1:] - start[:-1] > 1
    edge = odds[:1] * 0 - xp.inf
    before, after = xp.where(apart, -xp.inf, odds[:-1]), xp.where(apart, -xp.inf, odds[1:])
    best = (odds > xp.concat([edge, before])) & (odds >= xp.concat([after, edge]))
    return found.where(best & (odds > 0))


def offsets(column: Column, rows: Array) -> Runs:
    """Pairs of jumps, of which each is the other's best partner."""
    backend, k, m = backend_of(rows), rows.shape[0], SETTINGS.partners
    xp, own = backend.xp, backend.arange(k)
    later = own[:, None] + 1 + backend.arange(m)
    partner = xp.reshape(backend.clip(later, high=max(k - 1, 0)), (-1,))
    start, stop = xp.reshape(rows[:, None] + 0 * later, (-1,)), take(rows, partner)
    found = _boxes(column, start, stop, SETTINGS.prices[1], OFFSET, SETTINGS.most_surprise)
    steps = xp.astype(backend.clip(stop - start, low=1), found.odds.dtype)
    odds = found.odds - SETTINGS.per_length * xp.log(steps) + _level_evidence(column, found)
    odds = xp.where((stop > start) & (steps <= SETTINGS.longest), odds, -xp.inf)
    odds = xp.where(later < k, xp.reshape(odds, (k, m)), -xp.inf)
    earlier = own[:, None] - 1 - backend.arange(m)
    as_end = xp.where(
        earlier >= 0, odds[backend.clip(earlier, low=0), backend.arange(m) + 0 * earlier], -xp.inf
    )
    best, odds = xp.max(xp.concat([odds, as_end], axis=1), axis=1), xp.reshape(odds, (-1,))
    mutual = (odds >= xp.reshape(best[:, None] + 0 * xp.astype(later, best.dtype), (-1,))) & (
        odds >= take(best, partner)
    )
    found = Runs(start, stop, found.first, found.last, odds, found.cause).where(mutual & (odds > 0))
    return _unless_habitual(found, column, rows)


def drifts(column: Column, rows: Array) -> Runs:
    """Jumps that undo a slow rise in a level."""
    backend, size = backend_of(rows), -take(column.jump, rows)
    start, gain = _best_ramps(column, rows, size)
    sharp = backend.clip(surprise(size / take(column.scale, rows)), high=SETTINGS.most_surprise)
    odds = sharp + gain - SETTINGS.prices[2] - _smallness(size / SETTINGS.drift_size)
    rise = (take(column.values, rows - 1) - take(column.values, start)) / size
    found = Runs(start, rows, 0 * size, size, odds, DRIFT + 0 * size)
    found = found.where((odds > 0) & (gain > 0) & (rise > SETTINGS.least_rise))
    return _unless_habitual(found, column, rows)


def _best_ramps(column: Column, rows: Array, size: Array) -> tuple[Array, Array]:
    """The start of the ramp up to ``size`` that best fits the levels before each of the ``rows``.

    With its log odds against the better of a level that never moved, and one that stepped for good.
    """
    backend, n, stride = backend_of(rows), column.jump.shape[0], SETTINGS.drift_stride
    xp, lengths = backend.xp, backend.asarray(SETTINGS.drift_lengths)
    # A quarter more than the longest ramp shows the level that it rose from.
    back = 1 + backend.arange(int(1.25 * SETTINGS.drift_lengths[-1]))[::stride]
    earlier = backend.clip(rows[:, None] - back, low=0)
    related = take(column.clock, rows)[:, None] - column.clock[earlier] < UNRELATED
    related &= rows[:, None] >= back
    # Levels, from that just after the jump: (jumps, lengths, rows back)
    after = take(column.level, backend.clip(rows + 1, high=n - 1))
    levels = (column.level[earlier] - after[:, None])[:, None, :]
    ramps = 1 - xp.astype(back, size.dtype) / xp.astype(lengths, size.dtype)[:, None]
    top = size[:, None, None] / column.level_scale
    left = surprise(levels - top * backend.clip(ramps, low=0.0))
    flat, stepped = (
        xp.sum(xp.where(related[:, None, :], surprise(levels - step) - left, 0.0), axis=2)
        for step in (0.0, top)
    )
    best = xp.argmax(flat, axis=1)
    length, gain = take(lengths, best), backend.take_along(xp.minimum(flat, stepped), best[:, None])
    first = xp.min(xp.where(related, earlier, rows[:, None]), axis=1)
    per_level = gain[:, 0] * stride / xp.astype(length, size.dtype)
    return xp.maximum(rows - length, first), SETTINGS.drift_weight * per_level


def _unless_habitual(runs: Runs, column: Column, rows: Array) -> Runs:
    """If a column often steps for good, as a set point does, some steps undo others by chance."""
    backend, left = backend_of(rows), _unused(rows, runs)
    xp, size = backend.xp, backend.xp.abs(take(column.jump, left))
    steps = (size > SETTINGS.usual_size / 2) & (
        size > SETTINGS.sure_jump * take(column.scale, left)
    )
    rate = xp.sum(xp.astype(steps, size.dtype)) / max(column.jump.shape[0], SETTINGS.longest)
    odds = runs.odds - SETTINGS.per_habit * xp.log1p(rate * SETTINGS.habit_rows)
    return replace(runs, odds=odds).where(odds > 0)


def _boxes(
    column: Column, start: Array, stop: Array, price: float, cause: int, most: float = inf
) -> Runs:
    """With the log odds that one error, of the size that fits best, explains both jumps."""
    xp, (up, down) = backend_of(start).xp, (take(column.jump, start), -take(column.jump, stop))
    first, second = (take(column.scale, rows) for rows in (start, stop))
    size = (up / first**2 + down / second**2) / (first**-2 + second**-2)
    gain = sum(
        backend_of(d).clip(surprise(d / s), high=most) - surprise((d - size) / s)
        for d, s in [(up, first), (down, second)]
    )
    related = take(column.clock, stop) - take(column.clock, start) < UNRELATED
    odds = xp.where(related & (up * down > 0), gain - price - _smallness(size), -xp.inf)
    return Runs(start, stop, up, down, odds, cause + 0 * up)


def _smallness(size: Array) -> Array:
    """Real series often jump by many of their usual steps, but seldom by their whole spread."""
    backend = backend_of(size)
    share = backend.clip(backend.xp.abs(size) / SETTINGS.usual_size, 1e-30, 1.0)
    return -SETTINGS.per_size * backend.xp.log(share)


def _level_evidence(column: Column, runs: Runs) -> Array:
    """A run that is an offset stands apart from the levels around it until that is subtracted."""
    backend, totals, n = backend_of(runs.odds), running_totals(column.level), column.level.shape[0]
    xp, length = backend.xp, backend.clip(runs.stop - runs.start, low=1)
    low, high = (
        backend.clip(runs.start - 2 * length, low=0),
        backend.clip(runs.stop + 2 * length, high=n),
    )
    inside, whole = (
        take(totals, b) - take(totals, a) for a, b in [(runs.start, runs.stop), (low, high)]
    )
    around = (whole - inside) / xp.astype(high - low - length, totals.dtype)
    apart, size = inside / xp.astype(length, totals.dtype) - around, (runs.first + runs.last) / 2
    gain = surprise(apart) - surprise(apart - size / column.level_scale)
    return SETTINGS.level_weight * backend.finite_or_zero(gain)


def _unused(rows: Array, runs: Runs) -> Array:
    """The ``rows`` of the jumps that begin or end none of the runs."""
    xp = backend_of(rows).xp
    used = xp.sort(xp.concat([runs.start, runs.stop]))
    free = xp.searchsorted(used, rows) == xp.searchsorted(used, rows, side="right")
    return take(rows, xp.nonzero(free)[0])
