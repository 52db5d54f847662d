"""Draws of the true table by data augmentation. The method is in docs/draws.md.

The regressions here are linear in the recorded units, and are fitted by least squares to a table
whose bad cells are already replaced. The maps that serve for flagging would bend linear relations,
and bias the slopes that the user estimates from the draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, log

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.linalg.conditioning import Conditioned
from crm_xp._core.linalg.like_rows import collect_like_rows, map_like_rows
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._core.linalg.sums import Moments, Scatter
from crm_xp._core.linalg.systems import rounding_ridge, solve_symmetric

from .calibration import calibrated
from .doubt import Doubt
from .support import Label, Support

_DONORS = 10  # Fewer repeat the same values, and more are less like the row that they serve.
_JITTER = 0.01  # in residual standard deviations. It breaks ties between donors at random.
_RIDGE = 1e-9  # of each variance, so that columns with an exact relation have a precision matrix
#: Successive draws may have this autocorrelation, which lowers their variance by 1% in 20 draws.
_AUTOCORRELATION = 0.1
_STEPS = (2, 50)  # between draws. The most suffice for a column of which nine tenths are unknown.
_BURN_IN = 3  # times those steps, since the imputations that the chain starts from vary too little


def draw_tables(
    doubt: Doubt, support: Support, start: Array, m: int, rng: np.random.Generator
) -> Iterator[Array]:
    """``m`` states of one Markov chain, from a complete table in the user's units."""
    xp, steps = backend_of(start).xp, _steps_between_draws(doubt)
    X = xp.where(doubt.unusable, support.units.columns.typical, start)
    known = doubt.probability < 0.5
    for number in range(m):
        for _ in range(steps * (1 if number else _BURN_IN)):
            step, drawn = _Step.of(support, X, known, doubt.explained, rng), doubt.draw(rng)
            unknown = xp.isnan(drawn)
            drawn = step.complete(xp.where(unknown, X, drawn), unknown)
            # Levels and limits can leave a relation with no solution. Such a row does not move.
            stays = support.breaks(drawn) & ~support.breaks(X)
            X, known = xp.where(stays, X, drawn), (stays & known) | ~(stays | unknown)
        yield xp.where(doubt.unusable, doubt.recorded, X)


def _steps_between_draws(doubt: Doubt) -> int:
    """One step's autocorrelation is the largest fraction of missing information.

    Gaps that depend on other columns cost more than their share, so its root stands in for that.
    """
    xp = backend_of(doubt.probability).xp
    rate = np.clip(float(xp.max(xp.mean(doubt.probability, axis=0))) ** 0.5, 1e-3, 1 - 1e-3)
    return int(np.clip(ceil(log(_AUTOCORRELATION) / log(rate)), *_STEPS))


@dataclass(frozen=True)
class _Step:
    """One draw of the parameters from the last complete table, and draws of cells given them."""

    support: Support
    last: Array
    donors: Array  # its cells that were not drawn
    weights: Array  # (n,) of the Bayesian bootstrap
    scatter: Scatter  # in standardised units
    rng: np.random.Generator

    @classmethod
    def of(
        cls, support: Support, X: Array, known: Array, used: Array, rng: np.random.Generator
    ) -> "_Step":
        backend = backend_of(X)
        xp, weights = backend.xp, backend.asarray(rng.exponential(size=X.shape[0]), X.dtype)
        moments = Moments.of(support.units.standardize(X), xp.where(used, weights, 0.0))
        covariance = moments.covariance()
        # The rounding error of a covariance is in proportion to the squares about 0.
        squares = xp.linalg.diagonal(covariance) + moments.mean**2 + _RIDGE
        ridge = max(_RIDGE, 10 * rounding_ridge(covariance)) * squares
        scatter = Scatter.of(moments.mean, covariance, ridge)
        return cls(support, X, known & used[:, None], weights, scatter, rng)

    def complete(self, X: Array, unknown: Array) -> Array:
        """``X`` with new values in its ``unknown`` cells."""
        backend, support = backend_of(X), self.support
        X, unknown = support.solved(X, unknown)
        rows_of, columns = _rows_by_column(unknown), backend.arange(X.shape[1])
        for label in support.labels:
            if (rows := rows_of[label.features.start]).shape[0]:
                X = self._with_label(X, unknown, rows, label)
                unknown = unknown & (
                    (columns < label.features.start) | (columns >= label.features.stop)
                )
        X, unknown = support.solved(X, unknown)
        X, rows_of = self._jointly_normal(X, unknown), _rows_by_column(unknown)
        predicted, discrete = self._centered(self.last) @ self._slopes, to_numpy(support.discrete)
        for j in np.argsort(~discrete, kind="stable").tolist():
            if (rows := rows_of[j]).shape[0]:
                values = self._from_donors(take(X, rows), j, predicted[:, j])
                values = backend.xp.where(take(unknown[:, j], rows), values, take(X[:, j], rows))
                X = backend.put_cells(X, rows, 0 * rows + j, values)
                if discrete[j]:
                    X, unknown = support.solved(X, unknown & (columns != j))
        return support.enforced(X, unknown)

    def _with_label(self, X: Array, unknown: Array, rows: Array, label: Label) -> Array:
        """By a logistic regression on the discriminant scores of the rows' known cells."""
        backend, own = backend_of(X), label.features
        xp, columns = backend.xp, backend.arange(X.shape[1])
        scores = self._discriminants(
            X, unknown | ((columns >= own.start) & (columns < own.stop)), label
        )
        actual = xp.all(self.last[:, None, own] == label.levels, axis=2)
        weights = xp.where(self.donors[:, own.start], self.weights, 0.0)
        chances = calibrated(scores, xp.astype(actual, X.dtype), weights)
        old, new = take(X, rows), take(label.levels, self._choose(take(chances, rows)))
        return backend.put_rows(
            X, rows, xp.concat([old[:, : own.start], new, old[:, own.stop :]], axis=1)
        )

    def _discriminants(self, X: Array, unknown: Array, label: Label) -> Array:
        """Each row's log probabilities of the levels, up to a constant, if the columns are normal.

        With N the normal density, P(level | known) ∝ P(level) N(level | known) / N(level).
        """
        backend, own, units = backend_of(X), label.features, self.support.units
        xp, features = backend.xp, backend.arange(own.start, own.stop)
        levels = (label.levels - units.center[own]) / units.scale[own] - self.scatter.mean[own]
        shares = (self.scatter.mean[own] * units.scale[own] + units.center[own]) - label.levels[
            0, :
        ]
        shares = shares / xp.sum(label.levels[1:, :] - label.levels[0, :], axis=0)
        prior = xp.log(backend.clip(xp.concat([1 - xp.sum(shares)[None], shares]), low=0.0))
        prior = prior + _squared_distances(levels.T, self.scatter.covariance[own, own]) / 2

        def log_posterior(some: Array, most: int) -> Array:
            given = self._given(self._centered(take(X, some)), take(unknown, some), most)
            pick = xp.astype(given.lists.columns[..., None] == features, X.dtype)
            covariance = pick.mT @ given.covariance @ pick
            return prior - _squared_distances(levels.T - given.filled[:, own, None], covariance) / 2

        parts = list(map_like_rows(log_posterior, backend.arange(X.shape[0]), unknown, X))
        order = xp.argsort(xp.concat([some for some, _ in parts]))
        return take(xp.concat([part for _, part in parts]), order)

    def _jointly_normal(self, X: Array, unknown: Array) -> Array:
        """If e is a draw of a whole centred row, e + E[z - e | known] is one of z given those."""
        backend, units = backend_of(X), self.support.units
        root = backend.xp.linalg.cholesky(self.scatter.covariance)
        e = backend.asarray(self.rng.standard_normal(X.shape), X.dtype) @ root.T
        z = self._centered(X) - e
        z = collect_like_rows(
            lambda i, k: self._given(take(z, i), take(unknown, i), k).filled, unknown, z
        )
        return backend.xp.where(unknown, units.restore(self.scatter.mean + z + e), X)

    def _from_donors(self, X: Array, j: int, predicted: Array) -> Array:
        """Column j of these rows: its prediction, plus the residual of a row with a like one.

        So a draw has the skew, the spread and the curvature that the column has there.
        """
        backend, support = backend_of(X), self.support
        xp, own = backend.xp, self._centered(X) @ self._slopes[:, j]
        donor = self._match(own, predicted, j)
        value, theirs = take(self.last[:, j], donor), take(predicted, donor)
        center, scale = support.units.center[j], support.units.scale[j]
        residual = (value - center) / scale - self.scatter.mean[j] - theirs
        # The fit shrinks the residuals of its own rows, and the bootstrap does so once more.
        n = xp.sum(xp.astype(self.donors[:, j], X.dtype)) + 1
        overfit = n / xp.maximum(n - X.shape[1], n / 2)
        drawn = center + scale * (self.scatter.mean[j] + own + overfit * residual)
        inside = (xp.minimum(drawn, value) > support.lowest[j]) & (
            xp.maximum(drawn, value) < support.highest[j]
        )
        return xp.where(inside & ~support.discrete[j], drawn, value)

    def _match(self, own: Array, predicted: Array, j: int) -> Array:
        """For each of the ``own`` predictions, one of the rows with the next ones in rank."""
        backend, donors = backend_of(own), self.donors[:, j]
        xp, jitter = backend.xp, _JITTER * self.scatter.precision[j, j] ** -0.5
        own, predicted = (
            values + jitter * backend.asarray(self.rng.random(values.shape), values.dtype)
            for values in (own, predicted)
        )
        predicted, n = xp.where(donors, predicted, xp.inf), xp.count_nonzero(donors)
        order = xp.argsort(predicted)
        first = xp.minimum(xp.searchsorted(take(predicted, order), own) - _DONORS // 2, n - _DONORS)
        ranks = backend.clip(first, low=0)[:, None] + backend.arange(_DONORS)
        near = order[ranks % backend.clip(n, low=1)]
        return backend.take_along(near, self._choose(self.weights[near])[:, None])[:, 0]

    def _choose(self, weights: Array) -> Array:
        """A position in each row, with probabilities in proportion to the ``weights``."""
        backend = backend_of(weights)
        times = backend.asarray(self.rng.exponential(size=weights.shape), weights.dtype)
        return backend.xp.argmax(weights / times, axis=1)

    @property
    def _slopes(self) -> Array:
        """Column j holds those of its regression on all the others."""
        precision, backend = self.scatter.precision, backend_of(self.last)
        identity = backend.identity(precision.shape[0], precision.dtype)
        return identity - precision / backend.xp.linalg.diagonal(precision)

    def _centered(self, X: Array) -> Array:
        return self.support.units.standardize(X) - self.scatter.mean

    def _given(self, z: Array, unknown: Array, most: int) -> Conditioned:
        return Conditioned(z, unknown, self.scatter.precision, CellLists.of(unknown, most))


def _squared_distances(columns: Array, covariance: Array) -> Array:
    return backend_of(columns).xp.sum(columns * solve_symmetric(covariance, columns), axis=-2)


def _rows_by_column(cells: Array) -> list[Array]:
    """With two waits for the device, however many columns there are."""
    xp = backend_of(cells).xp
    rows, ends = (
        xp.nonzero(cells.T)[1],
        np.cumsum(to_numpy(xp.count_nonzero(cells, axis=0))).tolist(),
    )
    return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]
