"""Each column on its own: a map that removes its skew, or the finding that it is discrete."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import log, pi

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of, map_chunks
from crm_xp._core.linalg.columns import contiguous, with_ones
from crm_xp._core.linalg.systems import solve_symmetric
from crm_xp._core.statistics.location import sort_present
from crm_xp._data.standardizing.fill_values import moves_the_response
from crm_xp._format import stored_as

from .settings import SETTINGS, CellMechanisms

_Z80, _Z90, _Z97 = 0.8416, 1.2816, 1.8808  # normal quantiles
_SKEW_ERROR = 1.25  # the standard error of g, times the root of n
_LARGEST = 1e6  # z is cut here, so that its square times a precision stays finite in float32.


@stored_as("discrete tails")
@dataclass(frozen=True)
class DiscreteTails:
    """A log-normal density for the distance of a discrete column's other values from its mode."""

    log_share: Array  # (2, p): of the rows below and above the mode
    usual: Array  # (2, p): the distances, below and above, that are never doubted
    log_sd: Array

    def log_density(self, z: Array) -> Array:
        backend = backend_of(z)
        xp, below = backend.xp, z < 0
        distance = xp.log(backend.clip(xp.abs(z), low=1.0))
        share = xp.where(below, self.log_share[0, :], self.log_share[1, :])
        density = share - (distance / self.log_sd) ** 2 / 2 - distance - xp.log(self.log_sd)
        usual = (z >= -self.usual[0, :]) & (z <= self.usual[1, :])
        return xp.where(usual, xp.inf, density - log(2 * pi) / 2)


@stored_as("marginals")
@dataclass(frozen=True)
class Marginals:
    """Tukey's g: ``z = log(1 + g u) / g`` for ``u = (x - median) / scale``."""

    median: Array
    scale: Array
    skew: Array  # g; None if it is 0 in every column
    discrete: Array
    discrete_tails: DiscreteTails | None
    knee: Array | float  # the z on the short side from which the map is linear

    @classmethod
    def learn(
        cls, X: Array, known: Array, zero: Array, y: Array, use: CellMechanisms
    ) -> "Marginals":
        """From the ``known`` cells of standardised ``X``, in which the user's 0 is at ``zero``.

        A response can confirm a far mode.
        """
        xp = backend_of(X).xp
        count, repeats, n_far, lower, low, median, high, higher = _by_column(_describe, X, known)
        skew = _g(low, median, high, 0.9)
        repeats = repeats | ~xp.isfinite(skew)
        far = _has_far_mode(X, known, median, n_far, y) & use.far_modes
        idle = ~repeats & ((xp.abs(skew) > SETTINGS.most_skew) | far)
        discrete, n = repeats | idle, xp.astype(count, X.dtype)
        excess = (xp.abs(skew) - SETTINGS.skew_of_errors) * xp.sqrt(n) / _SKEW_ERROR
        evidence, (own, strongest) = xp.where(discrete, 0.0, excess), SETTINGS.skew_evidence
        skewed = (evidence > own) & (xp.max(evidence) > strongest) & use.skew_maps
        # A bounded column is less skewed further out, and its map would hide errors there.
        outer, (chance, least) = _g(lower, median, higher, 0.97) / skew, SETTINGS.outer_skew
        skew = xp.where(skewed, skew * backend_of(X).clip(outer + chance, least, 1.0), 0.0)
        short = xp.where(skew > 0, lower, higher)
        skew = _at_most_log_normal(skew, (high - low) / 2, median - zero, short - zero)
        scale = (high - low) / 2 / xp.where(skewed, xp.sinh(_Z90 * skew) / skew, _Z90)
        tails = None
        if bool(xp.any(discrete)):
            band = SETTINGS.idle_band * xp.astype(idle, X.dtype)
            distance, *parts = _by_column(_learn_discrete_tails, X, known, median, band)
            scale, tails = xp.where(discrete, distance, scale), DiscreteTails(*parts)
        if not bool(xp.any(skewed)):
            return cls(median, scale, None, discrete, tails, 0.0)
        near, far, slack = SETTINGS.knees
        fits = xp.log1p(skew * (short - median) / scale) / xp.abs(skew) > -_Z97 - slack
        return cls(median, scale, skew, discrete, tails, xp.where(fits, far, near + 0 * skew))

    def straight(self) -> "Marginals":
        """With no skew, under which linear relations between the columns stay linear."""
        return replace(self, skew=None)

    def within_labels(self, X: Array, known: Array, labels: Array) -> "Marginals":
        """Without the maps of columns whose skew comes from a labelled group."""
        xp, (columns,) = backend_of(X).xp, backend_of(X).xp.nonzero(labels)
        if self.skew is None or not 0 < columns.shape[0] * SETTINGS.rows_for_a_scatter < X.shape[0]:
            return self
        low, high = _by_column(partial(_quantiles, levels=(0.05, 0.95)), X, known)
        trimmed = xp.where(known, xp.minimum(xp.maximum(X, low), high), self.median)
        design = with_ones(xp.take(X, columns, axis=1))
        product = backend_of(X).product
        fitted = design @ solve_symmetric(product(design.T, design), product(design.T, trimmed))
        explained = xp.var(fitted, axis=0) > SETTINGS.label_r_squared * xp.var(trimmed, axis=0)
        left = _skew(X - fitted, known, 0.9)
        mixed = explained & (xp.abs(left) < SETTINGS.skew_within_labels * xp.abs(self.skew))
        skew = xp.where(mixed, 0.0, self.skew)
        scale = xp.where(mixed, 1.0, self.scale)
        return replace(self, skew=skew if bool(xp.any(skew != 0)) else None, scale=scale)

    def probe(self, X: Array, known: Array) -> "Marginals":
        """These marginals, without maps if the skew is in the tails alone, as that of errors is."""
        if self.skew is None:
            return self
        xp = backend_of(X).xp
        inner = _skew(X, known, 0.75)
        inner = xp.where(xp.isfinite(inner), inner, self.skew)
        if float(xp.sum(inner * self.skew - SETTINGS.inner_skew * self.skew**2)) > 0:
            return self
        return replace(self, skew=None, scale=xp.where(self.discrete, self.scale, 1.0))

    def forward(self, X: Array) -> Array:
        backend, u, g = backend_of(X), (X - self.median) / self.scale, self.skew
        if g is not None:
            xp, knee = backend.xp, backend.xp.expm1(self.knee * backend.xp.abs(g))
            bent = xp.maximum(g * u, knee)
            u = xp.where(g == 0, u, (xp.log1p(bent) + (g * u - bent) / (1 + knee)) / g)
        return backend.clip(u, -_LARGEST, _LARGEST)

    def stretch(self, X: Array) -> Array:
        """One over the derivative of `forward`."""
        xp, g = backend_of(X).xp, self.skew
        if g is None:
            return self.scale
        bent = xp.maximum(g * (X - self.median) / self.scale, xp.expm1(self.knee * xp.abs(g)))
        return self.scale * (1 + bent)

    def at(self, pick: Callable[[Array], Array]) -> "Marginals":
        """The maps of some cells, whose entries ``pick`` takes from a vector of all columns'."""
        some = replace(self, median=pick(self.median), scale=pick(self.scale))
        if self.skew is None:
            return some
        return replace(some, skew=pick(self.skew), knee=pick(self.knee + 0 * self.skew))

    def back(self, z: Array) -> tuple[Array, Array]:
        """The inverse of `forward`, and its derivative."""
        backend, g = backend_of(z), self.skew
        xp = backend.xp
        if g is None:
            return self.median + self.scale * z, xp.broadcast_to(self.scale, z.shape)
        bent = xp.maximum(backend.clip(g * z, high=log(_LARGEST)), self.knee * xp.abs(g))
        slope = xp.exp(bent)
        u = xp.where(g == 0, z, (xp.expm1(bent) + (g * z - bent) * slope) / g)
        return self.median + self.scale * u, self.scale * slope


def _by_column(
    measure: Callable[..., tuple[Array, ...]], X: Array, known: Array, *vectors: Array
) -> list[Array]:
    """``measure`` takes some columns' known values in order, their counts and their ``vectors``."""

    def chunk(columns: slice) -> tuple[Array, ...]:
        ordered, count = sort_present(*(contiguous(a[:, columns].T) for a in (X, known)))
        return measure(ordered, count, *(vector[columns] for vector in vectors))

    xp, (n, p) = backend_of(X).xp, X.shape
    parts = zip(*map_chunks(chunk, X, width=n, length=p), strict=True)
    return [xp.concat(part, axis=-1) for part in parts]


def _describe(ordered: Array, count: Array) -> tuple[Array, ...]:
    """The count, whether the values repeat, how many of them are far out, and five quantiles."""
    xp, levels = backend_of(ordered).xp, (0.03, 0.1, 0.5, 0.9, 0.97)
    quantiles = [xp.where(count > 0, q, 0.0) for q in _quantiles(ordered, count, levels)]
    n_near = xp.count_nonzero(xp.abs(ordered - quantiles[2][:, None]) <= SETTINGS.far_mode, axis=1)
    return count, _is_repetitive(ordered, count), count - n_near, *quantiles


def _quantiles(ordered: Array, count: Array, levels: tuple[float, ...]) -> tuple[Array, ...]:
    """Of the first ``count`` values in each row."""
    backend = backend_of(ordered)
    xp, last = backend.xp, backend.clip(count - 1, low=0)[:, None]
    position = backend.asarray(levels, ordered.dtype) * xp.astype(last, ordered.dtype)
    below = xp.astype(xp.floor(position), count.dtype)
    lower, upper = (backend.take_along(ordered, xp.minimum(i, last)) for i in (below, below + 1))
    return xp.unstack(lower + (position - xp.floor(position)) * (upper - lower), axis=1)


def _g(low: Array, median: Array, high: Array, level: float) -> Array:
    """From the median and the quantiles at ``level`` on either side."""
    return backend_of(low).xp.log((high - median) / (median - low)) / float(ndtri(level))


def _skew(X: Array, known: Array, level: float) -> Array:
    low, median, high = _by_column(partial(_quantiles, levels=(1 - level, 0.5, level)), X, known)
    return _g(low, median, high, level)


def _at_most_log_normal(skew: Array, half_range: Array, median: Array, short: Array) -> Array:
    """g, lowered to the logarithm's if that puts the map's pole at 0 and not just above it.

    Errors on the long side raise g, and a pole that is too near stretches the smallest values.
    """
    xp = backend_of(skew).xp
    pole = median - half_range / xp.sinh(_Z90 * skew)
    near_zero = (skew > 0) & (pole > 0) & (pole < short) & (short < median / 2)
    return xp.where(near_zero, xp.asinh(half_range / median) / _Z90, skew)


def _has_far_mode(X: Array, known: Array, median: Array, count: Array, y: Array) -> Array:
    """Whether a cluster lies far out, as when a sensor is seldom active, and is not just errors."""
    xp, n = backend_of(X).xp, X.shape[0]
    mode, enough = (
        count > max(int(share * n), SETTINGS.mode_cells)
        for share in (SETTINGS.mode_share, SETTINGS.mode_share_given_y)
    )
    if y is None or not bool(xp.any(enough & ~mode)):
        return mode
    far = known & (xp.abs(X - median) > SETTINGS.far_mode)
    return mode | (enough & moves_the_response(far.T, y))


def _is_repetitive(ordered: Array, count: Array) -> Array:
    backend = backend_of(ordered)
    xp, present = backend.xp, backend.xp.isfinite(ordered)
    run = xp.astype(SETTINGS.modal_share * xp.astype(count, ordered.dtype), count.dtype)
    later = backend.clip(backend.arange(ordered.shape[1]) + run[:, None], high=ordered.shape[1] - 1)
    full = backend.arange(ordered.shape[1]) + run[:, None] < count[:, None]
    dominant = xp.any(full & (xp.take_along_axis(ordered, later, axis=1) == ordered), axis=1)
    return dominant | (_count_values(ordered, present) <= SETTINGS.few_values)


def _count_values(ordered: Array, among: Array) -> Array:
    xp = backend_of(ordered).xp
    new = xp.concat([among[:, :1], among[:, 1:] & (ordered[:, 1:] > ordered[:, :-1])], axis=1)
    return xp.count_nonzero(new, axis=1)


def _learn_discrete_tails(ordered: Array, n: Array, mode: Array, band: Array) -> tuple[Array, ...]:
    """The median distance from the mode, and the fields of `DiscreteTails` in that unit."""
    backend, offset = backend_of(ordered), ordered - mode[:, None]
    xp, n = backend.xp, backend.xp.astype(n, ordered.dtype)
    sides = [offset < -band[:, None], xp.isfinite(offset) & (offset > band[:, None])]
    counts = xp.astype(xp.stack([xp.count_nonzero(side, axis=1) for side in sides]), n.dtype)
    values = xp.astype(xp.stack([_count_values(offset, side) for side in sides]), n.dtype)
    # Errors alone can fill one side, but thinly and with no repeats, as with negative amounts.
    real = (4 * counts >= xp.sum(counts, axis=0)) | (2 * values <= counts)
    used = (sides[0] & real[0, :, None]) | (sides[1] & real[1, :, None])
    distances, count = sort_present(xp.abs(offset), used)
    median, upper = (xp.where(count > 0, q, 1.0) for q in _quantiles(distances, count, (0.5, 0.8)))
    # Few values give a poor estimate, and levels none, so the tail is never taken to be short.
    least = SETTINGS.least_log_sd + 1 / xp.sqrt(1 + xp.astype(count, n.dtype))
    log_sd = xp.maximum(xp.log(upper / median) / _Z80, least)
    log_share = xp.log(backend.clip(xp.where(real, counts / n, 0.0), low=SETTINGS.least_side_share))
    return median, log_share, xp.where(real, upper / median, 1.0), log_sd
