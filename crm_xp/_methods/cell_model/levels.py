"""What its unit's other rows lead one to expect of a cell. The method is in docs/panels.md.

Tables here have a row for each column of the data, and the data's rows in the order of their units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from crm_xp._core.backends import Array, backend_of, map_arrays, map_chunks, take
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._format import stored_as

from .settings import LEVELS, SETTINGS


@stored_as("levels")
@dataclass(frozen=True)
class Levels:
    """In the user's units, with a row for each row of the data, or for each unit."""

    center: Array  # NaN where the unit has too few other values
    spread: Array  # the mean distance of a good cell from it

    def take(self, rows: Array) -> "Levels":
        return map_arrays(lambda table: take(table, rows), self)

    def of_units(self, codes: Array) -> "Levels":
        """For rows of these units, of which -1 is one that is not known."""
        backend = backend_of(codes)
        own = self.take(backend.clip(codes, low=0))
        return replace(own, center=backend.xp.where(codes[:, None] < 0, backend.xp.nan, own.center))


class Learned(NamedTuple):
    of_rows: Levels  # each from the other rows of its unit
    of_units: Levels  # for new rows, whose place in a trend is not known
    fixed: Array  # (p,) the columns that have one value for each unit


def learn_levels(X: Array, codes: Array, n_units: int, scale: Array, order: Array) -> Learned:
    """``X`` is NaN where it cannot be used, ``scale`` is each column's, and ``order`` sorts the
    rows by their units' ``codes``, of which -1 is none."""
    xp, panel = backend_of(X).xp, _Panel.of(codes, order, n_units)
    back = xp.argsort(order)

    def chunk(columns: slice) -> tuple[Array, ...]:
        *of_rows, center, spread, fixed = _learn(
            panel.arranged(X[:, columns]), panel, scale[columns, None]
        )
        of_rows = [xp.take(table, back, axis=1) for table in of_rows]
        return *of_rows, center[:, 1:], spread[:, 1:], fixed

    parts = zip(*map_chunks(chunk, X, width=4 * X.shape[0], length=X.shape[1]), strict=True)
    *tables, fixed = map(xp.concat, parts)
    center, spread, *of_units = (table.T for table in tables)
    return Learned(Levels(center, spread), Levels(*of_units), fixed)


def medians_by_level(X: Array, codes: Array, n_levels: int, fewest: int = 1) -> Array:
    """Of shape (1 + levels, p), with 0 for no level, or one with under ``fewest`` values."""
    xp = backend_of(X).xp
    panel = _Panel.of(codes, xp.argsort(codes), n_levels)

    def chunk(columns: slice) -> Array:
        return _medians(panel.arranged(X[:, columns]), panel, fewest)

    return xp.concat(list(map_chunks(chunk, X, width=4 * X.shape[0], length=X.shape[1]))).T


@dataclass(frozen=True)
class _Panel:
    order: Array
    unit: Array  # (n,) ascending, and 0 for the rows with none
    starts: Array  # of each unit, and then n

    @classmethod
    def of(cls, codes: Array, order: Array, n_units: int) -> "_Panel":
        backend, unit = backend_of(codes), take(codes, order) + 1
        return cls(order, unit, backend.xp.searchsorted(unit, backend.arange(n_units + 2)))

    def arranged(self, X: Array) -> Array:
        xp = backend_of(X).xp
        return xp.where(self.unit > 0, xp.take(X.T, self.order, axis=1), xp.nan)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The first and the last position of each row's unit."""
        return take(self.starts, self.unit), take(self.starts, self.unit + 1) - 1

    def sums(self, values: Array) -> Array:
        backend, size = backend_of(values), self.starts.shape[0] - 1
        xp = backend.xp
        return xp.stack([backend.sum_by_index(self.unit, own, size) for own in xp.unstack(values)])

    def by_row(self, of_units: Array) -> Array:
        return backend_of(of_units).xp.take(of_units, self.unit, axis=1)

    def of_others(self, values: Array) -> Array:
        """The sums over the other rows of each row's unit."""
        return self.by_row(self.sums(values)) - values


def _learn(X: Array, panel: _Panel, scale: Array) -> tuple[Array, ...]:
    """The two `Levels` of `Learned`, and its ``fixed``, for some columns."""
    backend, present = backend_of(X), X == X
    # Differences from one of a unit's own values are exactly 0 if it is fixed.
    xp, pivot = backend.xp, _medians(X, panel)
    X, level = xp.where(present, X - panel.by_row(pivot), 0.0), xp.zeros_like(X)
    trending = _is_trending(X, present, panel)
    if has_trends := bool(xp.any(trending)):
        level = xp.where(trending, _running_medians(X, panel), level)
    spread = _usual_distance(xp.abs(X - level), present, scale)
    for _ in range(LEVELS.passes):
        good = _good_cells(xp.abs(X - level) > LEVELS.suspect * spread, present, panel, X)
        count = panel.of_others(good)
        mean = xp.where(count > 0, panel.of_others(X * good) / count, level)
        flat = _Spreads.of(xp.abs(X - mean), good, present, panel, scale)
        level, last, own = mean, level, flat
        if has_trends:
            weights = good / (xp.abs(X - last) + flat.of_rows)
            level, wider = _with_trends(X, mean, weights, trending, panel)
            own = _Spreads.of(xp.abs(X - level) / wider, good, present, panel, scale)
            own = replace(own, of_rows=own.of_rows * wider)
        spread = own.of_rows
    counts = panel.sums(good)
    means = pivot + ratio_or_zero(panel.sums(X * good), counts)
    shrink = _Shrinkage.of(means, counts, flat.usual)
    level = level + panel.by_row(pivot) + shrink.move(mean + panel.by_row(pivot), count)
    sizes = panel.sums(xp.astype(present, X.dtype))
    known = panel.by_row(sizes) - xp.astype(present, X.dtype) >= LEVELS.fewest_others
    # A trend goes on, so a new row may lie further from its unit's mean than the fitted ones did.
    ahead = backend.clip(ratio_or_zero(flat.usual, own.usual), 1.0, LEVELS.most_trend)
    fixed = _mean(xp.astype(X != 0, X.dtype), present & known) < LEVELS.changing_share
    # In a fixed column, another value that lasts is a true change, and is its own level.
    lasting = xp.where(_is_repeated(X, panel), X, 0.0)
    changed = fixed & (panel.sums(xp.abs(lasting)) > 0)
    means = xp.where(fixed, pivot, means + shrink.move(means, counts))
    return (
        xp.where(known, xp.where(fixed, panel.by_row(pivot) + lasting, level), xp.nan),
        spread,
        xp.where((sizes > LEVELS.fewest_others) & ~changed, means, xp.nan),
        flat.of_units * ahead,
        fixed[:, 0],
    )


def _is_repeated(X: Array, panel: _Panel) -> Array:
    """In the row of its unit before it, or in that after it."""
    xp, same = backend_of(X).xp, (X[:, 1:] == X[:, :-1]) & (panel.unit[1:] == panel.unit[:-1])
    none = xp.zeros_like(X[:, :1], dtype=xp.bool)
    return xp.concat([none, same], axis=1) | xp.concat([same, none], axis=1)


def _good_cells(suspect: Array, present: Array, panel: _Panel, like: Array) -> Array:
    """As 0 and 1. A unit with many suspect cells is noisy, or has moved, so all of its are good."""
    xp = backend_of(like).xp
    n_suspect, n = (panel.sums(xp.astype(own & present, like.dtype)) for own in (suspect, present))
    many = (n_suspect >= SETTINGS.few_cells) & (n_suspect > LEVELS.most_suspect * n)
    return xp.astype(present & (~suspect | panel.by_row(many)), like.dtype)


def _medians(X: Array, panel: _Panel, fewest: int = 1) -> Array:
    """Each unit's lower one, or 0 if it has under ``fewest`` values."""
    backend = backend_of(X)
    xp, present = backend.xp, X == X
    by_value = xp.argsort(xp.where(present, X, xp.inf), axis=1)
    by_unit = xp.argsort(panel.unit[by_value], axis=1, stable=True)
    counts = xp.astype(panel.sums(xp.astype(present, X.dtype)), by_unit.dtype)
    middle = backend.clip(panel.starts[:-1] + (counts - 1) // 2, 0, X.shape[1] - 1)
    positions = backend.take_along(by_value, backend.take_along(by_unit, middle))
    return xp.where(counts >= fewest, backend.take_along(X, positions), 0.0)


def _mean(values: Array, weights: Array) -> Array:
    """Of each column of the data."""
    xp = backend_of(values).xp
    weights = xp.astype(weights, values.dtype, copy=False)
    return ratio_or_zero(*(xp.sum(a, axis=1, keepdims=True) for a in (values * weights, weights)))


def _usual_distance(distance: Array, present: Array, scale: Array) -> Array:
    """The mean over all cells, bad ones too, in which none counts for more than a gross one."""
    return _mean(backend_of(scale).xp.minimum(distance, LEVELS.gross * scale), present)


@dataclass(frozen=True)
class _Spreads:
    usual: Array  # the mean distance of a column's good cells
    of_rows: Array
    of_units: Array

    @classmethod
    def of(
        cls, distance: Array, good: Array, present: Array, panel: _Panel, scale: Array
    ) -> "_Spreads":
        """Each unit's own, shrunk towards the usual one.

        A column that seldom changes has almost no spread, so the changes add to that of all units.
        """
        xp, usual, prior = backend_of(good).xp, _mean(distance, good), LEVELS.prior_rows
        floor = _usual_distance(distance, present, scale) * LEVELS.floor + LEVELS.least * scale
        totals, counts = panel.sums(distance * good) + prior * usual, panel.sums(good) + prior
        others = (panel.by_row(totals) - distance * good) / (panel.by_row(counts) - good)
        return cls(usual, xp.hypot(others, floor), xp.hypot(totals / counts, floor))


class _Shrinkage(NamedTuple):
    """A unit's mean moves towards the table's by σ² / (σ² + count τ²)."""

    overall: Array
    within: Array  # σ²
    between: Array  # τ²

    @classmethod
    def of(cls, means: Array, counts: Array, usual: Array) -> "_Shrinkage":
        backend, overall, within = (
            backend_of(means),
            _mean(means, counts),
            LEVELS.to_variance * usual**2,
        )
        excess = (means - overall) ** 2 - ratio_or_zero(within, counts)
        return cls(overall, within, backend.clip(_mean(excess, counts > 0), low=0.0))

    def move(self, means: Array, counts: Array) -> Array:
        share = ratio_or_zero(self.within, self.within + counts * self.between)
        return share * (self.overall - means)


def _is_trending(X: Array, present: Array, panel: _Panel) -> Array:
    """By a sign test. If the order means nothing, the last row is no nearer than the one before."""
    xp, usable = backend_of(X).xp, present[:, 2:] & present[:, 1:-1] & present[:, :-2]
    signs = xp.sign(xp.abs(X[:, 2:] - X[:, :-2]) - xp.abs(X[:, 2:] - X[:, 1:-1]))
    signs = xp.where(usable & (panel.unit[2:] == panel.unit[:-2]), signs, 0.0)
    excess, count = (xp.sum(own, axis=1, keepdims=True) for own in (signs, xp.abs(signs)))
    return excess > LEVELS.trend_errors * xp.sqrt(count)


def _with_trends(
    X: Array, mean: Array, weights: Array, trending: Array, panel: _Panel
) -> tuple[Array, Array]:
    """The levels, given the neighbouring rows too; and how much less sure those at the ends are.

    The ``weights`` are those of least absolute deviations, so large units do not dominate.
    """
    xp, good, level = backend_of(X).xp, weights > 0, mean
    *neighbours, at_end = _neighbours(X, good, panel)
    line, nearest = (own - mean for own in neighbours)
    for rows in (at_end, ~at_end):
        fitted = _fit_on_two(line, nearest, X - mean, xp.where(rows, weights, 0.0))
        level = xp.where(rows & trending, mean + fitted, level)
    inner, outer = (_mean(xp.abs(X - level), good & rows) for rows in (~at_end, at_end))
    wider = backend_of(X).clip(ratio_or_zero(outer, inner), 1.0, LEVELS.most_trend)
    return level, xp.where(at_end & trending, wider, 1.0)


def _running_medians(X: Array, panel: _Panel) -> Array:
    """Of three successive rows of a unit."""
    backend, (first, last) = backend_of(X), panel.ends
    xp = backend.xp
    middle = xp.minimum(xp.maximum(backend.arange(X.shape[1]), first + 1), last - 1)
    rows = (xp.minimum(xp.maximum(middle + lag, first), last) for lag in (-1, 0, 1))
    a, b, c = (xp.take(X, own, axis=1) for own in rows)
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))


def _neighbours(X: Array, good: Array, panel: _Panel) -> tuple[Array, Array, Array]:
    """For each cell: the line through the two nearest good cells of its unit, one on each side if
    it can be; the nearer one's value; and whether both are on one side."""
    backend, (k, n) = backend_of(X), X.shape
    xp, good, position = backend.xp, _flat(good), backend.arange(k * n)
    first, last = (_flat(own + n * backend.arange(k)[:, None]) for own in panel.ends)
    places = xp.concat([position[:2] * 0 - 1, xp.nonzero(good)[0], position[:2] * 0 + k * n])
    marks = xp.astype(good, position.dtype)
    after = xp.cumulative_sum(marks) + 2
    before = after - marks - 1
    has_before, has_after = take(places, before) >= first, take(places, after) <= last
    near = xp.where(has_before, before, after)
    far = xp.where(has_before, xp.where(has_after, after, before - 1), after + 1)
    near, far = (take(places, own) for own in (near, far))
    near = xp.minimum(xp.maximum(near, first), last)
    far = xp.where((far < first) | (far > last), near, far)
    value, other = take(_flat(X), near), take(_flat(X), far)
    share = ratio_or_zero(*(xp.astype(own - near, X.dtype) for own in (position, far)))
    found = value + share * (other - value), value, ~(has_before & has_after)
    line, value, at_end = (xp.reshape(own, (k, n)) for own in found)
    return line, value, at_end


def _flat(table: Array) -> Array:
    return backend_of(table).xp.reshape(table, (-1,))


def _fit_on_two(a: Array, b: Array, y: Array, weights: Array) -> Array:
    """The fitted values of weighted least squares, with a ridge in case ``a`` is ``b``."""
    aa, bb, ab, ay, by = (_mean(v, weights) for v in (a * a, b * b, a * b, a * y, b * y))
    aa, bb = aa * (1 + LEVELS.least), bb * (1 + LEVELS.least)
    determinant = aa * bb - ab * ab
    slopes = (ratio_or_zero(own, determinant) for own in (bb * ay - ab * by, aa * by - ab * ay))
    return next(slopes) * a + next(slopes) * b
