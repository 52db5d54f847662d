"""The noise of a regression: where it is larger, how far its tail reaches, and the rows' weights.

Residuals ``u`` are in units of the overall scale σ. docs/noise.md has the equations.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log

import numpy as np

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.errors import warn
from crm_xp._core.linalg.columns import spread_columns
from crm_xp._core.linalg.products import fitted_values, ratio_or_zero, read_together
from crm_xp._core.linalg.sums import Moments
from crm_xp._core.linalg.systems import identity_like, invert_symmetric
from crm_xp._format import stored_as

from .location import sort_present, value_at
from .weights import BISQUARE_CUTOFFS, M_TUNING, bisquare

NOISES = ("auto", "normal", "heavy")


@dataclass(frozen=True)
class NoiseSettings:
    #: The percentiles of the fitted values between which the log scale is linear, and the two
    #: shapes that it is fitted from: a trend, and a rise at both ends.
    knots: tuple[int, ...] = (2, 25, 50, 75, 98)
    shapes: tuple[tuple[float, ...], ...] = ((-2, -0.7, 0, 0.7, 2), (2, 0.1, -0.2, 0.1, 2))
    #: An effect on the scale is kept if its t² exceeds this, which chance gives once in 200 times.
    least_t_squared: float = 8.0
    #: The effects are on log(abs(u) + this), which keeps zeros from dominating.
    #: That understates them, by the second factor at the normal.
    log_offset: float = 0.2
    attenuation: float = 1.4
    log_scale_limits: tuple[float, float] = (-2.0, 3.0)
    rows_a_label: int = 5  # With fewer rows for each dummy, the scale ignores the labels.

    rows: int = 20_000  # to learn from. Their quantiles give an interval's coverage to 0.2%.

    #: The tail has ended at c if this share of the rows, plus two standard errors, lies between
    #: c / 2 and c. Normal noise has 1.9% there at the bisquare's cutoff.
    thin_share: float = 0.02
    few_rows: float = 0.05  # Up to this share beyond the end of the tail is rejected with no gap.
    #: A gap is sought in this share of the stretch from c to the median of the rows beyond it. A
    #: falling density puts an eighth of them there; a gap has significantly fewer, or a twentieth.
    gap_width: float = 0.25
    gap_share: float = 0.05
    gap_errors: float = 2.33
    fewest_to_mention: int = 4  # rows on which two fits differ, for the summary to name both
    margin: float = 2.0  # A long tail's cutoff is this many times its end, which it understates.

    #: Past this many σ a row's influence levels off. On real tables, less bends the fit towards the
    #: median, and more lets the tails pull it.
    corner: float = 0.8
    #: The ninth decile of abs(u) over its median is 2.44 at the normal and 3.3 for Laplace's law.
    #: The noise counts as wholly heavy once the log of that ratio is this much too large.
    heavy_excess: float = 0.1
    #: In a table of normal columns, the excess must first pass this many standard errors.
    normal_errors: float = 3.0


SETTINGS = NoiseSettings()
_CUTOFFS = M_TUNING * 1.1 ** np.arange(60)  # up to 1,300 σ
_NORMAL_RATIO, _RATIO_ERROR = 2.4387, 1.1  # of those quantiles; and its log's error, times √n


@stored_as("local scale")
@dataclass(frozen=True)
class LocalScale:
    """h, a row's noise over the usual. Its log is linear in the labels and between the knots."""

    knots: Array  # of the fitted values
    rises: Array  # of log h, from each knot to the next
    slopes: Array  # (p,); 0 outside the labels
    level: Array  # ()

    @classmethod
    def learn(cls, rows: "Residuals", u: Array, cutoff: Array | float) -> "LocalScale | None":
        """None if h is 1. A size of ``u`` beyond the ``cutoff`` counts as the cutoff for a label.

        For the fitted values it is left out, or a cluster of leverage points would pass for noise.
        """
        backend, xp = backend_of(u), backend_of(u).xp
        kept = rows.usable & (xp.abs(u) < cutoff)
        ordered, count = sort_present(rows.fitted, kept)
        sizes = xp.log(xp.where(kept, xp.abs(u), cutoff) + SETTINGS.log_offset)
        slopes, level, n = xp.zeros_like(rows.X[0, :]), 0.0, xp.astype(count, u.dtype)
        if 0 < (needed := rows.labels.shape[0] * SETTINGS.rows_a_label) <= u.shape[0]:
            labels = xp.take(rows.X, rows.labels, axis=1)
            found = _clear_effects(labels, sizes, rows.usable, n)
            effects, level = (xp.where(count >= needed, part, 0.0) for part in found)
            sizes = sizes - labels @ effects / SETTINGS.attenuation
            slopes = spread_columns(effects, rows.labels, rows.X.shape[1])
        knots = take(ordered, backend.asarray(SETTINGS.knots) * count // 100)
        steps = backend.asarray(np.diff(SETTINGS.shapes).T, u.dtype)
        effects, mean = _clear_effects(_ramps(rows.fitted, knots) @ steps, sizes, kept, n)
        unequal = xp.any(xp.concat([effects, slopes]) != 0)
        unequal = bool(unequal & (count >= 2 * len(SETTINGS.knots)))
        return cls(knots, steps @ effects, slopes, -level - mean) if unequal else None

    def at(self, X: Array, fitted: Array) -> Array:
        backend = backend_of(fitted)
        level = _ramps(fitted, self.knots) @ self.rises + fitted_values(X, self.slopes) + self.level
        return backend.xp.exp(backend.clip(level, *SETTINGS.log_scale_limits))


def _ramps(fitted: Array, knots: Array) -> Array:
    """How far each value has come from each knot to the next, from 0 to 1."""
    shares = ratio_or_zero(fitted[:, None] - knots[:-1], knots[1:] - knots[:-1])
    return backend_of(fitted).clip(shares, 0.0, 1.0)


def _clear_effects(features: Array, sizes: Array, kept: Array, n: Array) -> tuple[Array, Array]:
    """Least squares slopes, each times ``max(1 - least t² / t², 0)``; and their mean effect."""
    backend = backend_of(sizes)
    moments = Moments.of(
        backend.xp.concat([features, sizes[:, None]], axis=1), backend.xp.astype(kept, sizes.dtype)
    )
    covariance, diagonal = moments.covariance(), backend.xp.linalg.diagonal
    block = covariance[:-1, :-1]
    # One row's worth of ridge settles collinear labels.
    inverse = invert_symmetric(block + (diagonal(block) + 1e-6) / n * identity_like(block))
    slopes = inverse @ covariance[:-1, -1]
    noise = covariance[-1, -1] - slopes @ covariance[:-1, -1]
    freedom = backend.clip(n - slopes.shape[0], low=1.0)
    chance = SETTINGS.least_t_squared * diagonal(inverse) * noise / freedom
    shrunk = backend.finite_or_zero(slopes * backend.clip(1 - chance / slopes**2, 0.0, 1.0))
    return SETTINGS.attenuation * shrunk, SETTINGS.attenuation * (shrunk @ moments.mean[:-1])


def end_of_tail(ordered: Array, count: Array, gaps: bool = True) -> float | None:
    """The least cutoff beyond which rows stand apart from the noise; None if there is none.

    ``ordered`` starts with ``count`` sorted sizes of residuals. The rows must have thinned out
    before the cutoff, and those beyond it must be few, or, if ``gaps`` count, lie past a gap.
    """
    backend = backend_of(ordered)
    xp, cutoffs = backend.xp, backend.asarray(_CUTOFFS, ordered.dtype)

    def below(limits: Array) -> Array:
        return xp.astype(xp.searchsorted(ordered, limits), ordered.dtype)

    inside, n = below(cutoffs), xp.astype(count, ordered.dtype)
    beyond, expected = n - inside, SETTINGS.thin_share * inside
    thin = inside - below(cutoffs / 2) <= expected + 2 * xp.sqrt(expected)
    middle = take(ordered, xp.minimum((xp.searchsorted(ordered, cutoffs) + count) // 2, count - 1))
    near = below(cutoffs + SETTINGS.gap_width * (middle - cutoffs)) - inside
    falling = SETTINGS.gap_width / 2 * beyond
    most = xp.maximum(SETTINGS.gap_share * beyond, falling - SETTINGS.gap_errors * xp.sqrt(falling))
    ends = thin & ((beyond <= SETTINGS.few_rows * n) | ((near <= most) & gaps))
    first = int(xp.min(xp.where(ends, backend.arange(len(_CUTOFFS)), len(_CUTOFFS))))
    if first == len(_CUTOFFS):
        return None
    end = float(_CUTOFFS[first])
    return end * (1 + (SETTINGS.margin - 1) * (1 - (M_TUNING / end) ** 2))


@stored_as("noise")
@dataclass(frozen=True)
class Noise:
    """By default it is normal, and a row's weight is the bisquare's."""

    heaviness: float = 0.0  # from 0 to 1: the share of the weight that is that of a heavy tail
    reach: float = 0.0  # of that tail, in the units of y, if it is beyond the bisquare's cutoff
    local: LocalScale | None = None
    ended: bool = True  # False if the rejected rows never stop trailing off

    def learned(
        self, rows: "Residuals", scale: float, kind: str = "auto", normality: float = 0.0
    ) -> "Noise":
        """The noise of these residuals, starting from this one."""
        if kind == "normal":
            return self
        noise = self.with_tail(rows, scale, kind)
        if noise.heaviness or not noise.ended:
            return noise
        return Noise(_heaviness(rows.values / scale, rows.usable, normality))

    def with_tail(self, rows: "Residuals", scale: float, kind: str = "auto") -> "Noise":
        """With their local scale and the end of their tail. It is heavy if either shows that."""
        xp, u = backend_of(rows.values).xp, rows.values / scale
        local = LocalScale.learn(rows, u, self.cutoff(scale) * self.excess(rows.X, rows.fitted))
        excess = Noise(local=local).excess(rows.X, rows.fitted)
        ordered, count = sort_present(xp.abs(u) / excess, rows.usable)
        end = end_of_tail(ordered, backend_of(u).clip(count, low=1), gaps=kind == "auto")
        if end is None and kind == "heavy":
            end = max(float(value_at(ordered, count - 1 - count // 20)) * SETTINGS.margin, M_TUNING)
        if end is None:
            return Noise(ended=False)
        heavy = end > M_TUNING or local is not None or kind == "heavy"
        return Noise(float(heavy), end * scale * (end > M_TUNING), local)

    def cutoff(self, scale: float) -> float:
        return max(M_TUNING, self.reach / scale)

    def cutoffs(self, scale: float) -> tuple[float, float]:
        """In units of σ: where a weight falls below 0.9, and where it reaches 0."""
        return (
            (SETTINGS.corner / 2, self.cutoff(scale)) if self.heaviness > 0.5 else BISQUARE_CUTOFFS
        )

    def excess(self, X: Array, fitted: Array) -> Array | float:
        """h, but at least 1: a quiet row is never held to more than the overall scale."""
        if self.local is None:
            return 1.0
        return backend_of(fitted).clip(self.local.at(X, fitted), low=1.0)

    def weights(
        self, u: Array, scale: float, excess: Array | float = 1.0, power: float = 1.0
    ) -> Array:
        """The bisquare's to a ``power``; and for a heavy tail, a smooth Huber's to the cutoff."""
        return _weights(u, self.heaviness, self.cutoff(scale) * excess, power)

    def kept_variance(self, scale: float, power: float = 1.0) -> float:
        """κ, the variance of standard normal residuals under the weights."""
        return _kept_variance(self.heaviness, self.cutoff(scale), power)


@dataclass(frozen=True)
class Residuals:
    """What noise is learned from."""

    X: Array
    labels: Array  # the indices of its dummies and other two-valued columns
    fitted: Array
    values: Array  # less what imputations add to them
    usable: Array
    rows: slice  # which of the given rows these are

    @classmethod
    def of(
        cls, X: Array, labels: Array, fitted: Array, values: Array, usable: Array
    ) -> "Residuals":
        """Of evenly spaced rows, if there are many."""
        some = slice(None, None, -(-X.shape[0] // SETTINGS.rows))
        return cls(X[some, :], labels, fitted[some], values[some], usable[some], some)


def other_fit(noise: Noise, kind: str, n_rejected: int, n: int, rejected_if_normal: float) -> str:
    """What a summary says when another choice of ``noise`` is defensible too."""
    share, many = n_rejected / n, max(SETTINGS.few_rows * n, SETTINGS.fewest_to_mention)
    if n_rejected >= many and not noise.ended and kind == "auto":
        warn(
            f"{share:.0%} of the rows are rejected. They trail off from a tight majority, and "
            "may only be noisier. If so, pass noise='heavy'; if they are errors, noise='normal'."
        )
    if n_rejected >= many and kind != "heavy":
        return f"noise='heavy' would keep most of the {share:.0%} of the rows that are rejected."
    if (rejected_if_normal - share) * n >= many:
        return (
            f"noise='normal' would fit a tight majority, and reject about {rejected_if_normal:.0%} "
            "of the rows. They are kept here as noise."
        )
    return ""


def _heaviness(u: Array, usable: Array, normality: float) -> float:
    backend, size = backend_of(u), backend_of(u).xp.abs(u)
    ordered, count = sort_present(size, usable & (size < M_TUNING))
    middle, high = value_at(ordered, count // 2), value_at(ordered, 9 * count // 10)
    middle, high, n = read_together(middle, high, backend.xp.astype(count, u.dtype))
    if not 0 < middle < M_TUNING:
        return 0.0
    excess = (
        log(high / middle / _NORMAL_RATIO)
        - normality * SETTINGS.normal_errors * _RATIO_ERROR / n**0.5
    )
    return min(max(excess / SETTINGS.heavy_excess, 0.0), 1.0)


def _weights(u: Array, heaviness: float, cutoff: Array | float, power: float) -> Array:
    heavy = 0.0
    if heaviness:  # It takes the most temporaries, so it goes first.
        heavy = bisquare((u / cutoff) ** 4, 1.0)
        heavy = heaviness * (heavy / backend_of(u).xp.sqrt(1 + (u / SETTINGS.corner) ** 2))
    light = bisquare(u, M_TUNING)
    light = light if power == 1 else light**power
    return (1 - heaviness) * light + heavy if heaviness else light


@lru_cache(maxsize=16)
def _kept_variance(heaviness: float, cutoff: float, power: float) -> float:
    u = np.arange(0.025, 6, 0.05)
    mass = _weights(u, heaviness, cutoff, power) * np.exp(-u * u / 2)
    return float(mass @ (u * u) / mass.sum())
