"""Responses that are not normal: their means, densities and deviances.

A row has the linear predictor η, to which its imputations add the variance v. To add a family,
write a class like these and list it in `FAMILIES`.
"""

from dataclasses import dataclass, replace
from math import log, pi
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import stats

from crm_xp._core.backends import Array, backend_of
from crm_xp._format import stored_as

#: The gain in log likelihood that a further parameter must bring, which chance gives once in 1,000.
_EVIDENCE = 4.8
_NEARLY_NONE = 1e-12  # of a total, which keeps its logarithm finite


class Moments(NamedTuple):
    """Of each row's response. Its working weight is ``slope² / variance``."""

    mean: Array
    slope: Array  # of the mean, on η
    variance: Array  # up to a factor that all rows share
    noise: Array  # the same with that factor, but for the family's ``dispersion``


@stored_as("binomial")
@dataclass(frozen=True)
class Binomial:
    """A yes or no, or a share of yeses, with the logit link. A label may have been reversed."""

    name: ClassVar[str] = "binomial"
    title: ClassVar[str] = "logistic"
    ratio: ClassVar[str] = "odds ratio"
    valid: ClassVar[tuple[float, float]] = (0.0, 1.0)
    allowed: ClassVar[str] = "booleans, two labels, or shares from 0 to 1"
    has_labels: ClassVar[bool] = True
    _LARGEST: ClassVar[float] = 15.0  # η, at which float32 can still tell the mean from 1
    #: The rates of reversal that are tried, as shares of the rarer outcome. They stay well under 1,
    #: so that a rare outcome is never put down to reversals.
    _REVERSALS: ClassVar[tuple[float, ...]] = (0.0, 0.005, 0.01, 0.02, 0.04, 0.06, 0.09, 0.13, 0.2)

    bad_share: float = 0.0  # λ, of the labels that are reversed
    dispersion: float = 1.0  # φ, which is less for shares of several trials

    def level(self, y: Array, offset: Array | float, weights: Array) -> Array:
        """The intercept of a fit with no slopes, or a start for it."""
        xp = backend_of(y).xp
        yes, no = (xp.sum(weights * share) + _NEARLY_NONE for share in (y, 1 - y))
        return xp.log(yes / no) - xp.sum(weights * offset) / xp.sum(weights)

    def mean(self, eta: Array, v: Array | float) -> Array:
        """The probability of a true yes. A normal error in η flattens the curve (MacKay, 1992)."""
        eta = backend_of(eta).clip(eta / (1 + pi / 8 * v) ** 0.5, -self._LARGEST, self._LARGEST)
        return 1 / (1 + backend_of(eta).xp.exp(-eta))

    def predict(self, eta: Array, v: Array | float) -> Array:
        """The probability of a recorded yes."""
        return self.bad_share + (1 - 2 * self.bad_share) * self.mean(eta, v)

    def moments(self, y: Array, eta: Array, v: Array) -> Moments:
        true, kept = self.mean(eta, v), 1 - 2 * self.bad_share
        mean, slope = self.bad_share + kept * true, kept * true * (1 - true)
        variance = mean * (1 - mean)
        return Moments(mean, slope / (1 + pi / 8 * v) ** 0.5, variance, variance)

    def log_density(self, y: Array, eta: Array, v: Array) -> Array:
        """Good or bad. A share counts as one trial, which understates its evidence."""
        xp, mean = backend_of(y).xp, self.predict(eta, v)
        return xp.where(y > 1, 0.0, y * xp.log(mean) + (1 - y) * xp.log(1 - mean))

    def good(self, y: Array, eta: Array, v: Array) -> Array:
        """The probability that each response is right. One that is missing is given as over 1."""
        xp, true = backend_of(y).xp, self.mean(eta, v)
        own = y * true + (1 - y) * (1 - true)
        kept, reversed_ = (1 - self.bad_share) * own, self.bad_share * (1 - own)
        return xp.where(y > 1, 0.0, kept / (kept + reversed_))

    def weights(self, y: Array, eta: Array, v: Array) -> Array:
        """Of the rows in the equations, whose `moments` allow for the reversals already."""
        return backend_of(y).xp.astype(y <= 1, y.dtype)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (_relative_entropy(y, mean) + _relative_entropy(1 - y, 1 - mean))

    def starts(self, y: Array) -> list[Self]:
        """For fits from no slopes, of which the best is kept. The last rejects least."""
        return [self]

    def rivals(self, y: Array) -> list[Self]:
        """For each round to choose from: no reversals, and some. Shares have no rivals."""
        return [self, replace(self, bad_share=0.1 * rarer)] if (rarer := _rarer(y)) else []

    def learned(self, y: Array, eta: Array, v: Array) -> Self:
        if not self.bad_share:
            return self if _rarer(y) else replace(self, dispersion=_dispersion(self, y, eta, v))
        tried = [replace(self, bad_share=share * _rarer(y)) for share in self._REVERSALS[1:]]
        xp = backend_of(y).xp
        return tried[int(xp.argmax(xp.stack([xp.sum(f.log_density(y, eta, v)) for f in tried])))]

    def merit(self, y: Array, eta: Array, v: Array) -> float:
        """The log likelihood, less what the reversals must gain.

        They must show among the sure yeses and the sure noes alike. An excess on one side alone is
        a rare outcome, or a curve that is not logistic.
        """
        xp, own = backend_of(y).xp, self.log_density(y, eta, v)
        if not self.bad_share:
            return float(xp.sum(own))
        gain = own - Binomial().log_density(y, eta, v)
        sides = (xp.sum(xp.where(side, gain, 0.0)) for side in (eta < 0, eta > 0))
        return float(xp.sum(own)) - _EVIDENCE if min(map(float, sides)) > _EVIDENCE else -np.inf

    # For messages, on the host

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))

    def usual_range(self, mean: np.ndarray, level: float) -> np.ndarray:
        return np.array([mean > (1 + level) / 2, mean > (1 - level) / 2], dtype=float)

    def describe(self, y: float, mean: float) -> str:
        return f"that a probability of {abs(1 - y - mean):.2g}, so it may have been reversed"

    def facts(self) -> dict[str, str]:
        return {"Reversed labels": f"about {self.bad_share:.1%}"} if self.bad_share else {}


@stored_as("poisson")
@dataclass(frozen=True)
class Poisson:
    """A count with the log link. The equations are Poisson's, and so estimate the mean.

    A negative binomial with the variance ``μ (1 + δ + α μ)`` judges which counts are gross.
    """

    name: ClassVar[str] = "poisson"
    title: ClassVar[str] = "Poisson"
    ratio: ClassVar[str] = "rate ratio"
    valid: ClassVar[tuple[float, float]] = (0.0, np.inf)
    allowed: ClassVar[str] = "counts, which are not negative"
    has_labels: ClassVar[bool] = False
    _LARGEST: ClassVar[float] = 40.0  # η, whose mean's square float32 still holds
    _MOST_VARIANCE: ClassVar[float] = 2.0  # Past this, an imputation's error is seldom normal.
    _OVERSHOOT: ClassVar[float] = 10.0  # times a gross count, which no fitted mean is above its own
    _LEAST_EXCESS: ClassVar[float] = 1e-4  # α, under which the counts are as good as Poisson
    _BAD_SHARES: ClassVar[tuple[float, float]] = (1e-4, 0.04)
    _NEAR: ClassVar[float] = 2.0  # No count within this of its mean is gross, however rare.
    _NO_SHARE: ClassVar[float] = 1e-9
    _MOST_OF_POSITIVE: ClassVar[float] = 1 / 3  # of the counts that are not 0, that may be gross
    _EXCESSES: ClassVar[tuple[float, ...]] = (0, *np.geomspace(0.003, 90, 15).tolist())  # α

    linear: float = 0.0  # δ
    quadratic: float = 1.0  # α
    bad_share: float = 0.01
    gross: float = 10.0  # c, the median of the gross counts, whose density is c / (y + c)²
    dispersion: float = 1.0  # φ, which is less for rates, or amounts in large units

    def level(self, y: Array, offset: Array | float, weights: Array) -> Array:
        xp = backend_of(y).xp
        return xp.log(
            (xp.sum(weights * y) + _NEARLY_NONE) / xp.sum(weights * xp.exp(offset + 0 * y))
        )

    def mean(self, eta: Array, v: Array | float) -> Array:
        backend = backend_of(eta)
        eta = eta + backend.clip(v + 0 * eta, high=self._MOST_VARIANCE) / 2
        return backend.xp.exp(backend.clip(eta, -self._LARGEST, self._LARGEST))

    predict = mean

    def moments(self, y: Array, eta: Array, v: Array) -> Moments:
        """Far above the count, the mean goes on as a line, or a step would lower η by only 1."""
        backend, highest = backend_of(y), self._OVERSHOOT * (y + self.gross)
        xp, mean = backend.xp, self.mean(eta, v)
        beyond, mean = backend.clip(eta - xp.log(highest), low=0.0), xp.minimum(mean, highest)
        own, excess = 1 + self.linear + self.quadratic * mean, 1 + self._excess(mean, v) * mean
        return Moments(mean * (1 + beyond), mean, mean * excess / own, mean * excess)

    def _excess(self, mean: Array, v: Array) -> Array:
        """The variance beyond Poisson's, over μ². The imputations add to it."""
        backend = backend_of(mean)
        added = (1 + self.quadratic) * backend.xp.expm1(
            backend.clip(v, high=4 * self._MOST_VARIANCE)
        )
        return self.linear / mean + self.quadratic + added + self._LEAST_EXCESS

    def _log_densities(self, y: Array, eta: Array, v: Array) -> tuple[Array, Array]:
        """Of a good and of a gross count, each with its prior."""
        xp, mean = backend_of(y).xp, self.mean(eta, v)
        good = _log_negative_binomial(y, mean, 1 / self._excess(mean, v))
        bad = log(self.bad_share * self.gross) - 2 * xp.log(y + self.gross)
        return good, xp.where(xp.abs(y - mean) > self._NEAR, bad, -xp.inf)

    def log_density(self, y: Array, eta: Array, v: Array) -> Array:
        good, bad = self._log_densities(y, eta, v)
        return backend_of(y).xp.logaddexp(good, bad)

    def good(self, y: Array, eta: Array, v: Array) -> Array:
        good, bad = self._log_densities(y, eta, v)
        return 1 / (1 + backend_of(y).xp.exp(bad - good))

    weights = good

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (_relative_entropy(y, mean) - (y - mean))

    def starts(self, y: Array) -> list[Self]:
        """Gross counts are taken to be ten times the usual ones, as after a slipped digit.

        With no slopes, a level of high counts looks gross. So a second start keeps nearly all.
        """
        backend = backend_of(y)
        without_top = backend.sort(y)[: y.shape[0] - y.shape[0] // 50]
        wary = replace(self, gross=10 * (1 + float(backend.xp.mean(without_top))))
        return [wary, replace(wary, quadratic=self._EXCESSES[-1], bad_share=self._NO_SHARE)]

    def rivals(self, y: Array) -> list[Self]:
        return []

    def merit(self, y: Array, eta: Array, v: Array) -> float:
        return float(backend_of(y).xp.sum(self.log_density(y, eta, v)))

    def learned(self, y: Array, eta: Array, v: Array) -> Self:
        """With the variance that these counts show, and their share of gross ones by an EM step.

        If many counts would be gross, they are rather a part of the data that the mean must
        include, as when most counts are 0. Then only absurd ones are rejected.
        """
        (least, most), was_off = self._BAD_SHARES, self.bad_share == self._NO_SHARE
        new = replace(self, bad_share=most if was_off else self.bad_share)._dispersed(y, eta, v)
        xp = backend_of(y).xp
        share, positive = (float(xp.mean(a)) for a in (1 - new.good(y, eta, v), xp.sign(y)))
        new = replace(new, bad_share=max(share, least))
        if share > min(most, self._MOST_OF_POSITIVE * positive):
            new = replace(self, bad_share=self._NO_SHARE)._dispersed(y, eta, v)
        return replace(new, dispersion=_dispersion(new, y, eta, v))

    def _dispersed(self, y: Array, eta: Array, v: Array) -> Self:
        """With δ and α by maximum likelihood on a grid."""
        backend = backend_of(y)
        grids = np.meshgrid([0, 0.3, 1, 3, 10, 30, 100], self._EXCESSES)
        linear, quadratic = (backend.asarray(grid.reshape(-1, 1), y.dtype) for grid in grids)
        tried = replace(self, linear=linear, quadratic=quadratic)
        best = int(backend.xp.argmax(backend.xp.sum(tried.log_density(y, eta, v), axis=1)))
        return replace(
            self, linear=float(grids[0].flat[best]), quadratic=float(grids[1].flat[best])
        )

    # For messages, on the host

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def usual_range(self, mean: np.ndarray, level: float) -> np.ndarray:
        size, ends = 1 / self._excess(mean, 0 * mean), np.array([[1 - level], [1 + level]]) / 2
        return stats.nbinom.ppf(ends, size, size / (size + mean))

    def describe(self, y: float, mean: float) -> str:
        return f"a mean of {mean:.3g}, so its row was rejected"

    def facts(self) -> dict[str, str]:
        if self.dispersion < 0.5:
            return {"Variance": f"about {self.dispersion:.2g} mean"}
        extra = f" + {self.quadratic:.2g} mean²" * (self.quadratic > 0)
        return {"Variance": f"about {f'{1 + self.linear:.2g} ' * (self.linear > 0)}mean{extra}"}


Family = Binomial | Poisson
FAMILIES: dict[str, Family] = {family.name: family for family in (Binomial(), Poisson())}


def _dispersion(family: Family, y: Array, eta: Array, v: Array) -> float:
    """Pearson's, if it is under 1. More than that is in the family's own variance."""
    xp, moments, weights = backend_of(y).xp, family.moments(y, eta, v), family.weights(y, eta, v)
    squares = xp.where(weights > 0, weights * (y - moments.mean) ** 2 / moments.noise, 0.0)
    return min(max(float(xp.sum(squares) / (xp.sum(weights) + _NEARLY_NONE)), _NEARLY_NONE), 1.0)


def _rarer(y: Array) -> float:
    """The share of the rarer outcome; 0 if some responses are shares themselves."""
    xp = backend_of(y).xp
    yes, no = (xp.mean(xp.astype(y == value, y.dtype)) for value in (1, 0))
    return float(xp.where(xp.any((y > 0) & (y < 1)), 0 * yes, xp.minimum(yes, no)))


def _relative_entropy(y: Array, mean: Array) -> Array:
    """y log(y / μ), which is 0 at y = 0."""
    xp = backend_of(y).xp
    return xp.where(y > 0, y * xp.log(y / mean), 0.0)


def _log_negative_binomial(y: Array, mean: Array, size: Array) -> Array:
    """By Stirling's formula, to within 0.05. The Array API has no gamma function."""
    xp, total = backend_of(y).xp, y + size
    deviance = _relative_entropy(y, mean) - total * xp.log(total / (mean + size))
    spread = 2 * pi * (y + 1 / 6) * (total / size) ** 2 * (size + 1 / 6) / (total + 1 / 6)
    return -deviance - xp.log(spread) / 2
