"""Reasons other than error for which a cell may not fit the joint model of its row.

Errors fall at random, and structure does not. Each component here is a further density of good
cells, learned from the cells that the search found outlying. An outlying cell that one of them
explains better than an error does keeps its value. Each holds a summary of fixed size, and no row.
"""

from dataclasses import dataclass
from math import log, pi
from typing import Protocol

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.columns import contiguous, keep_rows
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._core.linalg.subsets import ALL_CELLS, CellLists, Chosen
from crm_xp._core.linalg.sums import Moments, Scatter
from crm_xp._core.statistics.location import median_where, value_at
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._format import stored_as

from .densities import log_t
from .settings import SETTINGS

_GROUP_DOF = 4.0


class Component(Protocol):
    def density(self, X: Array, z: Array, residual: Array, chosen: Chosen) -> Array:
        """Of the ``chosen`` cells of standardised and of mapped rows, given their residuals."""


@stored_as("wide residuals")
@dataclass(frozen=True)
class WideResiduals:
    """A share of a column's cells follows its row only loosely, or not at all.

    That is so where a relation is curved, or holds in most rows but not in all. These residuals
    are no wider than the column itself, so gross errors do not pass for them.
    """

    shares: Array  # (1 + scales, p): of the cells that ignore their row, then of each scale

    @classmethod
    def learn(
        cls, z: Array, residual: Array, sd: Array, others: Array, judged: Array
    ) -> "WideResiduals | None":
        """By EM on the residuals in the tail, beside the density of all ``others``, good or bad."""
        backend, (n, p) = backend_of(z), z.shape
        xp, start = backend.xp, SETTINGS.suspect_size * sd
        row, column = xp.nonzero(judged & (xp.abs(residual) > start))
        if row.shape[0] < SETTINGS.few_cells:
            return None
        # The share of each component that lies in the tail, by a logistic fit to the normal's.
        scales = backend.asarray([2**0.5, *SETTINGS.wide_scales], z.dtype)[:, None]
        edge = xp.mean(start, axis=0) / scales
        seen = xp.where(edge < SETTINGS.widest_edge, 2 / (1 + xp.exp(1.7 * edge)), xp.inf)
        densities = _normal_densities(z[row, column], residual[row, column])
        slots = xp.reshape(backend.arange(scales.shape[0])[:, None] * p + column, (-1,))
        shares, others = SETTINGS.bad_shares[0] / seen, others[row, column]
        for _ in range(SETTINGS.em_steps):
            parts = xp.take(shares, column, axis=1) * densities
            parts = xp.reshape(ratio_or_zero(parts, xp.sum(parts, axis=0) + others), (-1,))
            counts = xp.reshape(backend.sum_by_index(slots, parts, scales.shape[0] * p), (-1, p))
            shares = backend.clip(counts / (n * seen), high=1.0)
        # The few widest residuals are taken for errors, and not for a share of the column.
        wider = xp.cumulative_sum(counts, axis=0)
        shares = ratio_or_zero(shares, counts) * xp.minimum(
            backend.clip(wider - (SETTINGS.few_cells - 1), low=0.0), counts
        )
        return cls(shares) if bool(xp.any(shares > 0)) else None

    def density(self, X: Array, z: Array, residual: Array, chosen: Chosen) -> Array:
        shares = self.shares[:, None, :]
        if isinstance(chosen, CellLists):
            shares = self.shares[
                backend_of(z).arange(shares.shape[0])[:, None, None], chosen.columns
            ]
        return backend_of(z).xp.sum(
            shares * _normal_densities(chosen.of_table(z), residual), axis=0
        )


def _normal_densities(z: Array, residual: Array) -> Array:
    backend, shape = backend_of(z), (-1,) + (1,) * z.ndim
    xp, scales = backend.xp, backend.asarray((1.0, *SETTINGS.wide_scales), z.dtype)
    t = xp.stack([z, *[residual] * len(SETTINGS.wide_scales)]) / xp.reshape(scales, shape)
    return xp.exp(-0.5 * t * t) / xp.reshape((2 * pi) ** 0.5 * scales, shape)


@stored_as("groups")
@dataclass(frozen=True)
class Groups:
    """Sets of rows in which one column is usually outlying, and which the other columns identify.

    A row is in group k if its score ``z @ directions[:, k]`` exceeds ``thresholds[k]``.
    """

    directions: Array  # (p, k): Fisher's discriminants, which are 0 at the group's own column
    thresholds: Array  # (k,)
    columns: Array  # (k, p): 1 at that column
    center: Array  # (k,) of the group's residuals
    spread: Array

    @classmethod
    def learn(cls, z: Array, residual: Array, outlying: Array) -> "Groups | None":
        """The cells that are too high in a column are one candidate, and the low ones another."""
        backend, p = backend_of(z), z.shape[1]
        xp = backend.xp
        sides = xp.concat([outlying & (residual > 0), outlying & (residual < 0)], axis=1)
        counts = xp.count_nonzero(sides, axis=0)
        largest = xp.argsort(-counts, stable=True)[: min(SETTINGS.most_groups, 2 * p)]
        (tried,) = keep_rows(take(counts, largest) >= SETTINGS.many_cells, largest)
        if tried.shape[0] == 0:
            return None
        members, own = xp.take(sides, tried, axis=1), tried % p
        directions, scores = _discriminate(_context(z), xp.astype(members, z.dtype), own)
        thresholds, evidence = _best_thresholds(contiguous(scores.T), contiguous(members.T))
        (real,) = xp.nonzero(evidence > log(z.shape[0] * 2 * p) + SETTINGS.group_evidence)
        if real.shape[0] == 0:
            return None
        inside, own = take((members & (scores > thresholds)).T, real), take(own, real)
        residuals = take(residual.T, own)
        center = median_where(residuals, inside)
        spread = MAD_CONSISTENCY * median_where(xp.abs(residuals - center[:, None]), inside)
        columns = xp.astype(own[:, None] == backend.arange(p), z.dtype)
        spread = spread + SETTINGS.group_spread * xp.abs(center)
        return cls(take(directions.T, real).T, take(thresholds, real), columns, center, spread)

    def density(self, X: Array, z: Array, residual: Array, chosen: Chosen = ALL_CELLS) -> Array:
        xp = backend_of(z).xp
        t = (chosen.place(residual, xp.zeros_like(z)) @ self.columns.T - self.center) / self.spread
        inside = _context(z) @ self.directions > self.thresholds
        density = xp.where(inside, xp.exp(log_t(t, _GROUP_DOF)) / self.spread, 0.0)
        return chosen.of_table(density @ self.columns)


def _context(z: Array) -> Array:
    """The cells as recorded, so that columns that move together identify each other's groups."""
    return backend_of(z).clip(z, -SETTINGS.gross_size, SETTINGS.gross_size)


def _discriminate(z: Array, members: Array, own: Array) -> tuple[Array, Array]:
    """The discriminants without the ``own`` columns, and each row's score if it were left out."""
    xp, moments = backend_of(z).xp, Moments.of(z, backend_of(z).xp.ones_like(z[:, 0]))
    mean, covariance = moments.mean, moments.covariance()
    ridge = SETTINGS.group_ridge * xp.linalg.diagonal(covariance) + 1e-6
    precision, centered = Scatter.of(mean, covariance, ridge).precision, z - mean
    pull, diagonal = centered @ precision, take(xp.linalg.diagonal(precision), own)
    shares = members / xp.sum(members, axis=0)
    own_pull = xp.take(pull, own, axis=1)
    directions = backend_of(z).product(pull.T, shares)
    directions = (
        directions - xp.take(precision, own, axis=1) * xp.sum(own_pull * shares, axis=0) / diagonal
    )
    leverage = xp.vecdot(centered, pull)[:, None] - own_pull**2 / diagonal
    return directions, z @ directions - shares * leverage


def _best_thresholds(scores: Array, members: Array) -> tuple[Array, Array]:
    """The cuts above which most rows are members, and their binomial log likelihood ratios."""
    backend, n = backend_of(scores), scores.shape[1]
    xp, order = backend.xp, backend.xp.argsort(-scores, axis=1, stable=False)
    hits = xp.cumulative_sum(xp.astype(backend.take_along(members, order), scores.dtype), axis=1)
    size = xp.astype(backend.arange(1, n + 1), scores.dtype)
    rate, base = backend.clip(hits / size, high=0.999), hits[:, -1:] / n
    ratio = hits * xp.log(rate / base) + (size - hits) * xp.log((1 - rate) / (1 - base))
    usual = (rate >= SETTINGS.group_rate) & (hits >= SETTINGS.many_cells) & (rate > base)
    ratio, ordered = xp.where(usual, ratio, 0.0), backend.take_along(scores, order)
    best = xp.argmax(ratio, axis=1)
    return (value_at(ordered, best) + value_at(ordered, best + 1)) / 2, xp.max(ratio, axis=1)


@stored_as("trends")
@dataclass(frozen=True)
class Trends:
    """Columns that rise or fall through the training rows may go on doing so in new ones."""

    direction: Array  # (p,): 1, -1, or 0 for a column with no trend
    end: Array  # the last good value in that direction, times the direction
    reach: Array  # how much further a new value may lie

    @classmethod
    def learn(cls, X: Array, z: Array, unknown: Array) -> "Trends | None":
        backend, n = backend_of(X), X.shape[0]
        xp, z = backend.xp, backend.xp.where(unknown, 0.0, z)
        time, z = xp.astype(backend.arange(n), z.dtype) - (n - 1) / 2, z - xp.mean(z, axis=0)
        lengths = xp.linalg.vector_norm(z, axis=0) * xp.linalg.vector_norm(time)
        correlation = ratio_or_zero(backend.product(time, z), lengths)
        trending = xp.abs(correlation) > max(SETTINGS.trend, SETTINGS.significance / n**0.5)
        if not bool(xp.any(trending)):
            return None
        direction = xp.where(trending, xp.sign(correlation), 0.0)
        end, start = (
            xp.max(xp.where(unknown, -xp.inf, s * direction * X), axis=0) for s in (1, -1)
        )
        return cls(direction, end, SETTINGS.trend_reach * (end + start))

    def is_ahead(self, X: Array) -> Array:
        return self.direction * X > self.end

    def density(self, X: Array, z: Array, residual: Array, chosen: Chosen) -> Array:
        """Uniform beyond the end, unless the other trending columns place the row early."""
        xp, beyond = backend_of(X).xp, self.direction * X - self.end
        lateness = _context(z) * self.direction - xp.abs(self.direction) * SETTINGS.late
        late = xp.sum(lateness, axis=1, keepdims=True) - lateness >= 0
        inside = late & (beyond > 0) & (beyond < self.reach)
        return xp.astype(chosen.of_table(inside), X.dtype) / SETTINGS.trend_reach
