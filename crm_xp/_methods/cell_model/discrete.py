"""Columns whose cells are not compared with their rows, as most of their values are alike."""

from dataclasses import dataclass
from math import log, pi

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.statistics.location import sort_present, sorted_quantiles
from crm_xp._data.standardizing.fill_values import moves_the_response
from crm_xp._format import stored_as

from .settings import SETTINGS

_Z80 = 0.8416  # a normal quantile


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


def has_far_mode(X: Array, known: Array, median: Array, count: Array, y: Array) -> Array:
    """Whether a cluster lies far out, as when a sensor is seldom active, and is not just errors."""
    xp, n = backend_of(X).xp, X.shape[0]
    mode, enough = (
        count > max(int(share * n), SETTINGS.many_cells)
        for share in (SETTINGS.mode_share, SETTINGS.mode_share_given_y)
    )
    if y is None or not bool(xp.any(enough & ~mode)):
        return mode
    far = known & (xp.abs(X - median) > SETTINGS.far_mode)
    return mode | (enough & moves_the_response(far.T, y))


def is_repetitive(ordered: Array, count: Array) -> Array:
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


def learn_discrete_tails(ordered: Array, n: Array, mode: Array, band: Array) -> tuple[Array, ...]:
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
    quantiles = sorted_quantiles(distances, count, backend.asarray([0.5, 0.8], n.dtype))
    median, upper = xp.unstack(xp.where(count[:, None] > 0, quantiles, 1.0), axis=1)
    # Few values give a poor estimate, and levels none, so the tail is never taken to be short.
    least = SETTINGS.least_log_sd + 1 / xp.sqrt(1 + xp.astype(count, n.dtype))
    log_sd = xp.maximum(xp.log(upper / median) / _Z80, least)
    log_share = xp.log(backend.clip(xp.where(real, counts / n, 0.0), low=SETTINGS.bad_shares[0]))
    return median, log_share, xp.where(real, upper / median, 1.0), log_sd
