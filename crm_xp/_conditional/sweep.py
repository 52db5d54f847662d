"""One pass over the rows under a normal model: flag cells, impute them, and sum what EM needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._backends import Array, backend_of, collect_chunks, map_chunks, sum_chunks
from .._format import stored_as
from .._linalg.columns import take_block, take_columns, with_ones
from .._linalg.conditioning import Conditioned, conditioning_width
from .._linalg.products import cross_product
from .._linalg.sums import Moments, Scatter
from .._linalg.systems import invert_symmetric
from .cells import Detector

_OutlierTest = Callable[[Array, Array, Array], Array]


@stored_as("normal rules")
@dataclass(frozen=True)
class Rules:
    """How the d columns are judged."""

    free: Array  # (d,) may be flagged
    discrete: Array  # indices of columns such as dummies, in which a rare value is no outlier
    false_alarms: float  # expected in a clean row
    #: By how much the error of an estimated model inflates a clean cell's surprise.
    inflation: float

    @property
    def threshold(self) -> float:
        return self.inflation * float(chdtri(1, self.false_alarms / self.free.shape[0]))


@dataclass(frozen=True)
class Sweep:
    filled: Array  # (n, d)
    flagged: Array  # (n, d)
    kept: Array  # (n,) rows that are no longer outlying once filled
    #: The precision of the last column given a row's other known cells, and its surprise.
    last_precision: Array
    last_surprise: Array
    #: Over the kept rows, the cross-product of [1, filled], and the summed covariance of the
    #: imputed cells, which EM adds to it.
    products: Array
    uncertainty: Array

    def normal(self, columns: int, ridge: float) -> Scatter:
        """The estimate for the first ``columns`` columns."""
        moments = Moments(self.products[: columns + 1, : columns + 1])
        covariance = moments.covariance(unseen=self.uncertainty[:columns, :columns])
        return Scatter.of(moments.mean, covariance, ridge)


def sweep(Z: Array, gaps: Array, model: Scatter, rules: Rules, guess: Array | None = None) -> Sweep:
    """Judge all rows, starting from a ``guess`` at their flags, or from their largest cells."""
    backend, d = backend_of(Z), Z.shape[1]
    xp, is_kept = backend.xp, _outlier_test(model, rules)
    flagged = _flag(Z, gaps, model, rules, guess)
    cells = flagged | gaps
    counts = xp.count_nonzero(cells, axis=1)
    filled, precision, uncertainty = _fill(Z, cells, counts, model, is_kept)

    def judge(rows: slice) -> Array:
        z = filled[rows, :] - model.mean
        pull = z @ model.precision
        return xp.stack([xp.astype(is_kept(z, pull, counts[rows]), z.dtype), pull[:, -1]], axis=1)

    weights, pull = xp.unstack(collect_chunks(judge, Z, width=4 * d), axis=1)
    precision = xp.where(cells[:, -1], 0.0, weights * precision)
    surprise = xp.where(precision > 0, pull**2 / precision, 0.0)
    products = sum_chunks(
        lambda rows: cross_product(with_ones(filled[rows, :]), weights[rows]), Z, width=min(d, 512)
    )
    return Sweep(filled, flagged, weights > 0, precision, surprise, products, uncertainty)


def _flag(Z: Array, gaps: Array, model: Scatter, rules: Rules, guess: Array | None) -> Array:
    backend, d = backend_of(Z), Z.shape[1]
    xp = backend.xp
    detector = Detector(model, rules.free, rules.threshold)
    if guess is None:
        guess = collect_chunks(lambda i: detector.suspects(Z[i, :], gaps[i, :]), Z, width=4 * d)
    counts = xp.count_nonzero(guess | gaps, axis=1)
    doubtful = collect_chunks(lambda rows: detector.is_surprising(Z[rows, :]), Z, width=4 * d)
    rows, order = _by_count(counts, doubtful | (counts > 0))
    Z, gaps, start = (xp.take(part, xp.take(rows, order), axis=0) for part in (Z, gaps, guess))
    found = collect_chunks(
        lambda i: detector.search(Z[i, :], gaps[i, :], start[i, :]), Z, width=4 * d
    )
    return backend.put_rows(xp.zeros_like(guess), rows, xp.take(found, xp.argsort(order), axis=0))


def _fill(
    Z: Array, cells: Array, counts: Array, model: Scatter, is_kept: _OutlierTest
) -> tuple[Array, Array, Array]:
    """The filled rows, each row's precision of the last column, and the summed uncertainty."""
    backend, d = backend_of(Z), Z.shape[1]
    xp, (rows, order) = backend.xp, _by_count(counts, counts > 0)
    z, cells, counts = (xp.take(part, xp.take(rows, order), axis=0) for part in (Z, cells, counts))

    def fill(some: slice) -> tuple[Array, Array, Array]:
        given = Conditioned(z[some, :] - model.mean, cells[some, :], model.precision)
        kept = xp.astype(is_kept(given.filled, given.pull, counts[some]), Z.dtype)
        precision = given.known_precision(slice(d - 1, d))[:, 0]
        return given.filled + model.mean, precision, given.uncertainty(kept)

    filled, precisions, uncertainty = [], [], xp.zeros_like(model.precision)
    for part in map_chunks(fill, z, width=conditioning_width(cells)):
        filled.append(part[0])
        precisions.append(part[1])
        uncertainty = uncertainty + part[2]

    def placed(whole: Array, parts: list[Array]) -> Array:
        return backend.put_rows(whole, rows, xp.take(xp.concat(parts), xp.argsort(order), axis=0))

    complete = xp.zeros_like(Z[:, 0]) + model.precision[-1, -1]
    return placed(xp.asarray(Z, copy=True), filled), placed(complete, precisions), uncertainty


def _by_count(counts: Array, wanted: Array) -> tuple[Array, Array]:
    """The ``wanted`` rows, and their order by count, in which a chunk needs little padding."""
    xp = backend_of(counts).xp
    (rows,) = xp.nonzero(wanted)
    return rows, xp.argsort(xp.take(counts, rows), stable=True)


def _outlier_test(model: Scatter, rules: Rules) -> _OutlierTest:
    """Whether filled rows are within the 0.9999 quantile, given their discrete columns."""
    backend, d, n_discrete = backend_of(model.mean), model.mean.shape[0], rules.discrete.shape[0]
    xp = backend.xp
    freedom = np.maximum(d - n_discrete - np.arange(d + 1), 1)
    limits = backend.asarray(rules.inflation * chdtri(freedom, 1e-4), model.mean.dtype)
    if n_discrete:
        discrete_precision = invert_symmetric(take_block(model.covariance, rules.discrete))

    def is_kept(z: Array, pull: Array, n_filled: Array) -> Array:
        distance = xp.sum(z * pull, axis=1)
        if n_discrete:
            z = take_columns(z, rules.discrete)
            distance = distance - xp.sum(z * (z @ discrete_precision), axis=1)
        return distance < xp.take(limits, n_filled)

    return is_kept
