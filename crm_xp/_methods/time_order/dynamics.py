"""How the columns change: how far in one step, and how much of that the other columns share."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.linalg.products import cross_product, ratio_or_zero
from crm_xp._core.linalg.systems import identity_like, invert_symmetric
from crm_xp._core.statistics.location import median_where, sort_present, sorted_quantiles
from crm_xp._format import stored_as

from .sequence import NORMAL_QUANTILE, elapsed, local_scales, nearest
from .settings import SETTINGS

_SMALLEST = 1e-4  # scale of a change, for a column that hardly ever has one


def quantiles(table: Array, present: Array, *levels: float) -> tuple[Array, ...]:
    """Of each column; 0 where it has no value."""
    backend = backend_of(table)
    ordered, count = sort_present(contiguous(table.T), contiguous(present.T))
    found = sorted_quantiles(ordered, count, backend.asarray(levels, table.dtype))
    return tuple(backend.xp.unstack(backend.finite_or_zero(found), axis=1))


class Jumps(NamedTuple):
    """Tables of each cell's change since the last known one of its column."""

    size: Array  # the part that is its own
    scale: Array  # of a good one
    residual: Array  # what the other columns leave of the change, even if it is their fault


@stored_as("dynamics")
@dataclass(frozen=True)
class Dynamics:
    """For standardised columns. The first axes follow `TimeSettings.lags`."""

    #: (lags, p, p) Column j holds 1 and minus its slopes, so changes times it are residuals.
    filters: Array
    scales: Array  # (lags, p) of those residuals
    own_scale: Array  # (p,) of a plain change in one step
    resolution: Array  # (p,) the usual difference between two neighbouring values

    @classmethod
    def learn(cls, Z: Array, clock: Array) -> Self:
        """``Z`` is NaN where it is not known."""
        backend, n = backend_of(Z), Z.shape[0]
        xp, rows = backend.xp, backend.arange(n)[:: -(-n // SETTINGS.learning_rows)]
        found = []
        for lag in SETTINGS.lags:
            earlier = backend.clip(rows - min(lag, max(n // 8, 1)), low=0)
            columns = [_change(z, earlier, rows, clock) for z in xp.unstack(Z, axis=1)]
            found.append(_relations(xp.stack(columns, axis=1)))
        filters, scales, own = map(xp.stack, zip(*found, strict=True))
        return cls(filters, scales, own[0, :], _resolution(take(Z, rows)))

    def changes(self, Z: Array, clock: Array) -> tuple[Array, Array]:
        """Each cell's since the last known one, or 0; and the root of the steps that it took."""
        xp, rows = backend_of(Z).xp, backend_of(Z).arange(Z.shape[0])
        earlier = backend_of(Z).clip(rows - 1, low=0)
        usual, changes, roots = elapsed(clock, earlier, rows, Z) ** 0.5, [], []
        for z in xp.unstack(Z, axis=1):
            last, root = earlier, usual
            if bool(xp.any(z != z)):
                last = take(nearest(z == z)[0], earlier)
                root = elapsed(clock, last, rows, Z) ** 0.5
            changes.append(backend_of(Z).finite_or_zero(z - take(z, last)))
            roots.append(root)
        root = backend_of(Z).clip(xp.stack(roots).T, low=1.0)
        return xp.where(xp.isinf(root), 0.0, xp.stack(changes).T), root

    def jumps(self, Z: Array, clock: Array, local: bool = True) -> Jumps:
        """A jump is the smaller of a cell's change and what the other columns leave of that.

        So neither a change that they share, nor a fault of theirs, gives one.
        """
        backend, (change, root) = backend_of(Z), self.changes(Z, clock)
        xp, residual = backend.xp, change @ self.filters[0, ...]

        def scale_of(values: Array, usual: Array) -> Array:
            least = xp.maximum(usual * (SETTINGS.quiet_share if local else 1), self.resolution / 2)
            if not local:
                return root * least
            sizes = xp.where(Z == Z, xp.abs(values) / root, NORMAL_QUANTILE * usual)
            return root * local_scales(sizes, least)

        scale = scale_of(residual, self.scales[0, :])
        # The process moves in rows where another column jumps, and not by the usual slopes.
        shared = _largest_other(xp.abs(change) / scale_of(change, self.own_scale))
        inflation = backend.clip(shared / SETTINGS.shared_jump, low=1.0) ** 2
        # One fault leaves a residual in all related columns, and the largest in its own.
        t = xp.abs(residual) / scale
        inflation = xp.maximum(
            inflation, backend.clip(ratio_or_zero(_largest_other(t), t), 1.0, 10.0) ** 2
        )
        smaller = xp.where(xp.abs(residual) < 2 * xp.abs(change), residual, change)
        return Jumps(xp.where(residual * change > 0, smaller, 0.0), scale * inflation, residual)


def _change(z: Array, earlier: Array, rows: Array, clock: Array) -> Array:
    """NaN if unknown. Where ``earlier`` is a gap, the change since before it is scaled down."""
    backend, start = backend_of(z), earlier
    if bool(backend.xp.any(z != z)):
        start = take(nearest(z == z)[0], earlier)
    wanted, taken = (elapsed(clock, first, rows, z) for first in (earlier, start))
    change = (take(z, rows) - take(z, start)) * ratio_or_zero(wanted, taken) ** 0.5
    return backend.xp.where(backend.xp.isfinite(taken) & (earlier < rows), change, backend.xp.nan)


def _relations(changes: Array) -> tuple[Array, Array, Array]:
    """The filter of these changes, the scales of their residuals, and their own."""
    backend, present = backend_of(changes), changes == changes
    xp, changes = backend.xp, backend.finite_or_zero(changes)
    own, high = quantiles(xp.abs(changes), present, SETTINGS.quantile, 0.9)
    high = xp.maximum(high, xp.mean(xp.abs(changes), axis=0) + _SMALLEST)
    unit = changes / high
    weights = backend.clip(xp.max(xp.abs(unit), axis=1) / SETTINGS.clipping, low=1.0) ** -4
    gram = cross_product(unit, weights)
    # A ridge for chance, which is more for a column that seldom changes.
    ridge = SETTINGS.ridge * xp.linalg.diagonal(gram) + gram.shape[0]
    precision = invert_symmetric(gram + ridge * identity_like(gram))
    filter_ = precision / xp.linalg.diagonal(precision) / high[:, None] * high
    (left,) = quantiles(xp.abs(changes @ filter_), present, SETTINGS.quantile)
    left, own = (backend.clip(size / NORMAL_QUANTILE, low=_SMALLEST) for size in (left, own))
    return filter_, left, own


def _resolution(Z: Array) -> Array:
    backend = backend_of(Z)
    ordered = backend.sort(contiguous(backend.xp.where(Z == Z, Z, backend.xp.inf).T))
    steps = backend.finite_or_zero(ordered[:, 1:] - ordered[:, :-1])
    return median_where(steps, steps > 0)


def _largest_other(sizes: Array) -> Array:
    """For each cell, the largest of the others in its row."""
    xp = backend_of(sizes).xp
    largest = xp.max(sizes, axis=1, keepdims=True)
    is_largest = backend_of(sizes).arange(sizes.shape[1]) == xp.argmax(sizes, axis=1, keepdims=True)
    second = xp.max(xp.where(is_largest, 0.0, sizes), axis=1, keepdims=True)
    return xp.where(is_largest, second, largest)
