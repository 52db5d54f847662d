"""Filling missing and wild cells with what the rest of their row predicts.

A conditional mean leaves an error that is uncorrelated with the filled row, so the slopes stay
unbiased. A draw from a neighbour would act as measurement error, and shrink them.
"""

from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, cut, move_like, take
from crm_xp._core.linalg.columns import keep_rows
from crm_xp._core.linalg.conditioning import Conditioned
from crm_xp._core.linalg.like_rows import collect_like_rows, map_like_rows
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._core.linalg.sums import Moments
from crm_xp._core.linalg.systems import identity_like, invert_symmetric
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._format import stored_as

from .rows import StandardizedRows
from .units import Units

#: Spreads beyond which a cell may be bad, so its row is not learned from and the cell is clipped.
_EXTREME = 4.0
#: The rows to learn from. With these, a fill's coefficients are within about 0.01.
_ROWS = 20_000
_EM_STEPS, _EM_TOLERANCE = 30, 2e-3


@stored_as("gap filler")
@dataclass(frozen=True)
class GapFiller:
    """A linear model of each column on the others, in spreads from the medians."""

    units: Units
    mean: Array
    covariance: Array

    @classmethod
    def learn(cls, rows: StandardizedRows, units: Units) -> "GapFiller":
        """The mean and covariance of the rows with no extreme cell, by EM if they have gaps."""
        xp, (n, p) = backend_of(rows.design).xp, rows.flagged.shape
        ordinary = rows.largest_cell < _EXTREME
        if int(xp.count_nonzero(ordinary)) < max(n // 4, 2 * p):
            ordinary = xp.ones_like(ordinary)
        # With no gap here, the model serves only `predict`, for which fewer rows will do.
        limit = 5 * p + (_ROWS // 10 if rows.gaps is None else _ROWS)
        some = sample_rows(ordinary, limit, np.random.default_rng(0))  # Any even sample will do.
        z = collect_chunks(
            lambda i: _in_spreads(rows.predictors(some[i]), units),
            rows.design,
            width=p,
            length=some.shape[0],
        )
        return cls(units, *(_moments(z) if rows.gaps is None else _em(z, rows.gaps_in(some))))

    def fill_gaps(self, rows: StandardizedRows) -> None:
        if rows.gaps is not None:
            (index,) = backend_of(rows.design).xp.nonzero(~rows.complete)
            for part in cut(rows.design, index.shape[0], rows.design.shape[1]):
                some = index[part]
                rows.overwrite(some, self.impute(rows.predictors(some), rows.gaps_in(some)))

    def fill(self, X: Array) -> Array:
        """``X``, in the user's units, with its NaN filled. Gradients flow through the rest."""
        backend = backend_of(X)
        xp, missing, model = backend.xp, backend.xp.isnan(X), move_like(self, X)
        (rows,) = xp.nonzero(xp.any(missing, axis=1))
        Z = model.units.standardize(xp.take(backend.adopt(X), rows, axis=0))
        filled = model.units.within_bounds(model.units.restore(model.impute(Z, xp.isnan(Z))))
        return xp.where(missing, backend.put_rows(xp.zeros_like(X), rows, filled), X)

    def variance(self, X: Array, slopes: Array) -> Array:
        """What the fills of ``X`` add to the variance of ``X @ slopes``, in the user's units."""
        xp, model = backend_of(X).xp, move_like(self, X)
        missing, precision = xp.isnan(X), invert_symmetric(model.covariance)

        def variance(rows: Array, most: int) -> Array:
            given = _conditioned(xp.zeros_like(take(X, rows)), take(missing, rows), precision, most)
            b = given.lists.look_up(slopes * model.units.columns.spread)
            return xp.vecdot(given.times_covariance(b), b)

        return collect_like_rows(variance, missing, xp.zeros_like(X[:, 0]))

    def impute(self, Z: Array, cells: Array) -> Array:
        """Standardised rows with their ``cells`` predicted, within their columns' ranges."""
        xp, units, precision = backend_of(Z).xp, self.units, invert_symmetric(self.covariance)
        lowest, highest = map(units.standardize, (units.columns.lowest, units.columns.highest))

        def impute(rows: Array, most: int) -> Array:
            given, unknown = take(Z, rows), take(cells, rows)
            z = _in_spreads(given, units) - self.mean
            expected = _conditioned(z, unknown, precision, most).filled + self.mean
            expected = units.origin + units.spread * expected
            expected = xp.minimum(xp.maximum(expected, lowest), highest)
            return xp.where(unknown, expected, given)

        return collect_like_rows(impute, cells, xp.asarray(Z, copy=True))


def _conditioned(z: Array, gaps: Array, precision: Array, most: int) -> Conditioned:
    return Conditioned(z, gaps, precision, CellLists.of(gaps, most))


def _in_spreads(Z: Array, units: Units) -> Array:
    return backend_of(Z).clip((Z - units.origin) / units.spread, -_EXTREME, _EXTREME)


def _moments(z: Array, unseen: Array | float = 0.0) -> tuple[Array, Array]:
    xp, (n, p) = backend_of(z).xp, z.shape
    moments = Moments.of(z, xp.ones_like(z[:, 0]))
    mean, covariance = moments.mean, moments.covariance(unseen=unseen)
    # The ridge steadies a wide table, and vanishes faster than the sampling error as n grows.
    ridge = (p / n) ** 2 + float(xp.finfo(z.dtype).eps) ** 0.6
    return mean, covariance + ridge * identity_like(covariance)


def _em(z: Array, gaps: Array) -> tuple[Array, Array]:
    backend, (mean, covariance) = backend_of(z), _moments(z)
    xp = backend.xp
    rows, incomplete, gaps = keep_rows(xp.any(gaps, axis=1), backend.arange(z.shape[0]), z, gaps)
    for _ in range(_EM_STEPS):
        filled, unseen = _expect(incomplete - mean, gaps, invert_symmetric(covariance))
        z, previous = backend.put_rows(z, rows, filled + mean), covariance
        mean, covariance = _moments(z, unseen)
        if float(xp.max(xp.abs(covariance - previous))) < _EM_TOLERANCE:
            break
    return mean, covariance


def _expect(z: Array, gaps: Array, precision: Array) -> tuple[Array, Array]:
    """The filled rows, and the summed covariance of what was filled."""
    backend = backend_of(z)
    filled, unseen = backend.xp.empty_like(z), 0 * precision

    def expect(rows: Array, most: int) -> tuple[Array, Array]:
        given = _conditioned(take(z, rows), take(gaps, rows), precision, most)
        return given.filled, given.uncertainty()

    for some, (part, uncertainty) in map_like_rows(expect, backend.arange(z.shape[0]), gaps, z):
        filled, unseen = backend.put_rows(filled, some, part), unseen + uncertainty
    return filled, unseen
