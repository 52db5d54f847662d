"""The regression with an effect for each level of some factors. See docs/panels.md.

The fitted value is ``x̃'b + a``, where x̃ is the row less its weighted fit on the factors' dummies,
and a is a sum of effects. Steps in a and in b alternate, and hardly disturb each other.
"""

from dataclasses import replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.errors import ConvergenceWarning, warn
from crm_xp._core.linalg.absorbing import Dummies
from crm_xp._core.linalg.columns import with_ones
from crm_xp._core.linalg.products import cross_product, fitted_values, ratio_or_zero
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import dependent_columns
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._core.statistics.weights import leverage_weights

from .regression import FilledRows, State
from .settings import PANELS


class Absorber:
    """Holds x̃ and a for ``filled`` rows, of which those with a ``mass`` are used."""

    def __init__(self, filled: FilledRows, dummies: Dummies, mass: Array, family: bool) -> None:
        xp = backend_of(mass).xp
        self.filled, self.dummies, self.mass, self.family = filled, dummies, mass, family
        self.y, self.effects = xp.where(mass > 0, filled.response, 0.0), 0 * mass
        # A normal row's residual has the variance (1 - h) σ², so it is weighed by c r.
        self.for_leverage = 1 + 0 * mass if family else _left_by_effects(dummies, mass) ** -0.5
        self.c = self.for_leverage
        self.design, self.converged = filled.design * self.c[:, None], True
        # Imputations would lend variation to a column that has none within the levels.
        imputed = filled.variance(xp.ones_like(filled.design[0, 1:])) > 0
        self._sure = mass * xp.where(imputed, PANELS.trace, 1 + 0 * mass)
        self._demean(self._sure)

    @property
    def rows(self) -> FilledRows:
        """As for a fit with no effects. The mass undoes c in the equations for the slopes."""
        offset, mass = self.c * self.effects + self.filled.offset_or_zero, self.mass / self.c**2
        return replace(
            self.filled, design=self.design, response=self.c * self.y, offset=offset, mass=mass
        )

    def varying(self) -> np.ndarray:
        """Which columns vary within the levels, apart from the columns before them."""
        xp, X = backend_of(self.mass).xp, self.filled.design[:, 1:]
        gram = cross_product(self.design[:, 1:], self._sure)
        rounding = max(PANELS.least_variation, 100 * float(xp.finfo(X.dtype).eps)) ** 2
        left = xp.linalg.diagonal(gram) > rounding * (self._sure @ (X * X))
        return to_numpy(left) & ~dependent_columns(xp.where(left[:, None] & left, gram, 0.0))

    def start(self, active: Array, least_scale: float) -> tuple[Array, float]:
        """The coefficients and the scale of Huber's fit, to the logarithms of counts.

        Its loss is convex, so a level of few rows cannot settle on its bad one.
        """
        backend, c, used = backend_of(self.mass), self.c, self.mass > 0
        xp, coef = backend.xp, 0 * self.design[0, :]
        y = xp.log(self.y + 0.5) - self.filled.offset_or_zero if self.family else self.y
        self.effects, bounded = median_where(y, used) + 0 * y, self._leverage_weights()
        for _ in range(PANELS.first_steps):
            residuals = c * (y - self.effects) - fitted_values(self.design, coef)
            scale = max(MAD_CONSISTENCY * float(median_where(xp.abs(residuals), used)), least_scale)
            weights = self.mass / backend.clip(xp.abs(residuals) / scale, low=1.0)
            weights = weights / (1 + self.filled.variance(coef[1:]) / scale**2)
            residuals = residuals - c * self._move(residuals / c, weights)
            equations = NormalEquations.of(self.design, residuals, weights * bounded / c**2)
            coef = coef + equations.solve(active)
        return coef, scale

    def sums(self, state: State) -> object:
        """For a step in the slopes, after one in the effects."""
        self._improve_effects(state)
        return self.rows.sums(state)

    def settle(self, state: State) -> None:
        """Fit the effects at these slopes, and take x̃ under the weights that then hold."""
        xp = backend_of(self.mass).xp
        for _ in range(PANELS.last_steps):
            if float(xp.max(xp.abs(self._improve_effects(state)))) < PANELS.settled * state.scale:
                break
        before = fitted_values(self.design, state.coef)
        self._demean(self.mass * self.rows.fit(state).fitting)
        self.effects += (before - fitted_values(self.design, state.coef)) / self.c

    def allow_for_noisy_levels(self, state: State) -> None:
        """Judge each residual by the noise of its level of the first factor, if that is larger.

        That noise is the geometric mean of the other rows' sizes, shrunk towards the usual one.
        """
        backend, first = (
            backend_of(self.mass),
            Dummies(self.dummies.codes[:1], self.dummies.sizes[:1]),
        )
        xp, used = backend.xp, backend.xp.astype(self.mass > 0, self.mass.dtype)
        size = xp.abs(self.rows.fit(state).net_residuals) * self.for_leverage / self.c / state.scale
        logs = xp.log(backend.clip(size, low=PANELS.least_size))
        logs = used * (logs - median_where(logs, used > 0))
        total, count = (first.times(first.totals(own)) - own for own in (logs, used))
        c = self.for_leverage / xp.exp(backend.clip(total / (count + PANELS.prior_rows), low=0.0))
        self.design, self.c = with_ones(self.design[:, 1:] * (c / self.c)[:, None]), c

    def by_level(self, coef: Array, set_aside: Array) -> Array:
        """The effects that go with the slopes on the rows as they are; NaN for a level with no row.

        A level whose rows were all ``set_aside`` gets the effect that fits those.
        """
        backend, dummies, used = backend_of(coef), self.dummies, self.mass > 0
        xp, linear = backend.xp, fitted_values(self.filled.design, coef)
        sums = self.effects + fitted_values(self.design, coef) / self.c - linear
        effects, converged = dummies.solve(sums, xp.astype(used, sums.dtype), PANELS.tolerance)
        self._check(converged)
        rows, counts = xp.astype(set_aside, sums.dtype), dummies.totals(xp.astype(used, sums.dtype))
        factors = xp.concat([j + 0 * own for j, own in enumerate(dummies.split(counts))])
        y, linear = (
            xp.where(set_aside, self.filled.response, 0.0),
            linear + self.filled.offset_or_zero,
        )
        for j in range(len(dummies.sizes)):
            fitted = xp.where(set_aside, linear + dummies.times(effects), 0.0)
            if self.family:
                ratio = ratio_or_zero(dummies.totals(y), dummies.totals(rows * xp.exp(fitted)))
                own = xp.log(backend.clip(ratio, low=PANELS.trace))
            else:
                own = ratio_or_zero(dummies.totals(y - fitted), dummies.totals(rows))
            effects = xp.where((counts == 0) & (factors == j), own, effects)
        return xp.where(counts + dummies.totals(rows) > 0, effects, xp.nan)

    def _improve_effects(self, state: State) -> Array:
        fit = self.rows.fit(state)
        return self._move(fit.residuals / self.c, self.mass * fit.fitting)

    def _move(self, residuals: Array, weights: Array) -> Array:
        """One step of the effects, by row. For counts a long one would overshoot."""
        step = self.dummies.solve(residuals, weights, PANELS.rough_tolerance)[0]
        longest = float(backend_of(step).xp.finfo(step.dtype).max) if not self.family else 1.0
        step = self.dummies.times(backend_of(step).clip(step, -longest, longest))
        self.effects = self.effects + step
        return step

    def _demean(self, weights: Array) -> None:
        c = self.c[:, None]
        X, converged = self.dummies.demean(self.design[:, 1:] / c, weights, PANELS.tolerance)
        X *= c
        self.design = with_ones(X)
        self._check(converged)

    def _check(self, converged: bool) -> None:
        if self.converged and not converged:
            warn(
                "The absorbed effects did not converge, as few rows link the factors' levels. Fit "
                "the largest linked part of the data, or absorb fewer factors.",
                ConvergenceWarning,
            )
        self.converged &= converged

    def _leverage_weights(self) -> Array:
        xp, sizes = backend_of(self.mass).xp, backend_of(self.mass).xp.abs(self.design[:, 1:])
        usual = (self.mass @ sizes) / xp.sum(self.mass)
        return leverage_weights(xp.max(ratio_or_zero(sizes, MAD_CONSISTENCY * usual), axis=1))


def _left_by_effects(dummies: Dummies, mass: Array) -> Array:
    """1 - h for each row's leverage h on the effects, as in a balanced panel."""
    backend, left = backend_of(mass), 1 + 0 * mass
    counts = dummies.split(dummies.totals(backend.xp.astype(mass > 0, mass.dtype)))
    for own, codes in zip(counts, dummies.codes, strict=True):
        left = left * take(1 - 1 / backend.clip(own, low=2.0), codes)
    return left
