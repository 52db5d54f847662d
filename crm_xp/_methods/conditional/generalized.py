"""The regression for a `Family`, by Fisher scoring. The equations are in docs/families.md."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from crm_xp._core.backends import Array, backend_of, to_numpy
from crm_xp._core.caching import cached_property
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.products import fitted_values, read_together
from crm_xp._core.linalg.sandwich import Score
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.statistics.families import Family, Moments
from crm_xp._core.statistics.weights import leverage_weights
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.problem import Outcome

from .regression import FilledRows, regress, trusted_weights
from .settings import SETTINGS
from .study import Equation


class OneOutcomeError(InputError):
    """Every response is at one end of its family's range."""


@dataclass(frozen=True)
class MeanFit:
    """How some rows fit, as a `RowFit` says for normal noise."""

    family: Family
    y: Array
    eta: Array
    variance: Array  # v, which the row's imputations add to η
    held: Array = None  # the weight of each response, if that is not to follow from this fit
    trusted: Array = None  # the responses that are known to be good

    @cached_property
    def moments(self) -> Moments:
        return self.family.moments(self.y, self.eta, self.variance)

    @cached_property
    def believed(self) -> Array:
        if self.held is not None:
            return self.held
        return self._if_trusted(self.family.weights(self.y, self.eta, self.variance))

    def _if_trusted(self, weights: Array) -> Array:
        if self.trusted is None:
            return weights
        size = (self.y - self.moments.mean) / self.moments.noise**0.5
        return backend_of(weights).xp.where(self.trusted, trusted_weights(size), weights)

    @cached_property
    def fitting(self) -> Array:
        """The working weights."""
        return self.believed * self.moments.slope * (self.moments.slope / self.moments.variance)

    @cached_property
    def residuals(self) -> Array:
        """The working residuals, on the scale of η."""
        moments = self.moments
        return backend_of(self.y).xp.where(
            self.fitting > 0, (self.y - moments.mean) / moments.slope, 0.0
        )

    def weights(self) -> Array:
        """The probability that each response is right, or 0 if it is more likely wrong."""
        good = self.family.good(self.y, self.eta, self.variance)
        return self._if_trusted(backend_of(good).xp.where(good < 0.5, 0.0, good))

    def score(self) -> Score:
        noise = (self.family.dispersion * self.moments.noise) ** 0.5
        return Score(lambda _: self.fitting, noise / self.moments.slope)

    def merit(self) -> float:
        return self.family.merit(self.y, self.eta, self.variance)

    def outcome(self, rows: FilledRows, level: Array = None) -> Outcome:
        """The deviances leave out the rejected rows. ``level`` is the intercept with no slopes."""
        xp, family, offset = backend_of(self.y).xp, self.family, rows.offset_or_zero
        weights = xp.astype(self.weights() > 0, self.y.dtype) * (
            1.0 if rows.mass is None else rows.mass
        )
        y, mean = xp.where(weights > 0, self.y, 0.0), family.mean(self.eta, self.variance)
        level = family.level(y, offset, weights) if level is None else level
        null = family.mean(level + offset + 0 * y, 0.0)
        sums = [
            xp.sum(xp.where(weights > 0, weights * family.deviance(y, m), 0.0))
            for m in (mean, null)
        ]
        return Outcome(family, self.y - mean, *read_together(*sums))


@dataclass(frozen=True)
class MeanSums:
    equations: NormalEquations


@dataclass(frozen=True)
class MeanState:
    """As a `RegressionState` is for normal noise."""

    coef: Array
    active: Array
    family: Family
    scale: ClassVar[float] = 1.0
    normality: ClassVar[float] = 0.0

    def prepared(self) -> "MeanState":
        return self

    def fit(self, design: Array, y: Array, fitted: Array, variance: Array) -> MeanFit:
        return MeanFit(self.family, y, fitted, variance)

    def sums(self, rows: FilledRows) -> MeanSums:
        fit = rows.fit(self)
        weights = fit.fitting if rows.mass is None else fit.fitting * rows.mass
        return MeanSums(NormalEquations.of(rows.design, fit.residuals, weights))

    def improved(self, sums: MeanSums, near: bool = False) -> tuple["MeanState", float]:
        """After a step, and its length in standard errors. A weak prior keeps the slopes finite."""
        xp = backend_of(self.coef).xp
        ridge = xp.concat([0 * self.coef[:1], xp.full_like(self.coef[1:], SETTINGS.wild_slope**-2)])
        equations = sums.equations.penalized(self.family.dispersion * ridge, self.coef)
        step = equations.solve(self.active)
        gain, weight = read_together(xp.abs(step @ equations.gradient), equations.gram[0, 0])
        # Far from the solution a full step overshoots, so η moves by at most 1 in a typical row.
        share = min(1.0, (weight / max(gain, 1e-30)) ** 0.5)
        return replace(self, coef=self.coef + share * step), (gain / self.family.dispersion) ** 0.5


class Scoring:
    """A `Solver` for a family."""

    def __init__(self, equation: Equation, family: Family) -> None:
        self.problem, self.rows, self.family = equation.problem, equation.rows, family

    def start(self, filled: FilledRows, relations: Any, normality: float) -> MeanState:
        """From no slopes, with less weight on the far rows, which may hold bad cells."""
        bounded = replace(filled, mass=leverage_weights(self.rows.largest_cell))
        states = [
            _stepped(null, bounded, SETTINGS.first_steps) for null in self.without_slopes(filled)
        ]
        for _ in range(SETTINGS.rounds - 1):
            states = [_stepped(state, bounded) for state in states]
        return self.refit(_best(states, filled), bounded, normality)

    def without_slopes(self, filled: FilledRows) -> list[MeanState]:
        """One for each of the family's starts."""
        backend, kept, offset = backend_of(filled.design), ~self.rows.lost, filled.offset_or_zero
        xp, y = backend.xp, backend.xp.where(kept, filled.response, 0.0)
        _check_outcomes(y, kept, self.family)
        if filled.offset is not None:  # One wrong exposure could outweigh all others.
            offset = xp.minimum(offset, backend.kth_smallest(offset, 49 * (y.shape[0] - 1) // 50))
        level = self.family.level(y, offset, xp.astype(kept, y.dtype))
        coef = xp.concat([level[None] * float(self.problem.estimated[0]), 0 * filled.design[0, 1:]])
        return [MeanState(coef, self.problem.active, own) for own in self.family.starts(y)]

    def refit(self, state: MeanState, filled: FilledRows, normality: float) -> MeanState:
        """After a few steps; and the best of the family's rivals, if it has any."""
        first, *others = self.family.rivals(filled.response) or [state.family]
        states = [_stepped(replace(state, family=first), filled)]
        states += [_stepped(_stepped(replace(states[0], family=f), filled), filled) for f in others]
        return _best(states, filled)


def _check_outcomes(y: Array, kept: Array, family: Family) -> None:
    xp = backend_of(y).xp
    for end in family.valid:
        if bool(xp.all((y == end) | ~kept)):
            raise OneOutcomeError(
                f"y is constant: it is {end:g} in every row that is used, so family="
                f"{family.name!r} has no finite fit. Add rows with another outcome."
            )


def _best(states: list[MeanState], filled: FilledRows) -> MeanState:
    return max(states, key=lambda own: filled.fit(own).merit()) if states[1:] else states[0]


def _stepped(
    state: MeanState, filled: FilledRows, steps: int = SETTINGS.steps_a_round
) -> MeanState:
    state = regress(state, filled.sums, 1.0, steps)[0]
    fit = filled.fit(state)
    return replace(state, family=state.family.learned(fit.y, fit.eta, fit.variance))


def separating_columns(
    state: MeanState, filled: FilledRows, schema: Schema, sums: MeanSums | None = None
) -> Array:
    """The coefficients that only the prior keeps finite, with a warning that names them.

    Without the prior, each Newton step would move η by about 1 in the rows that they separate.
    ``sums`` are those of all rows, if the ``filled`` ones are a sample.
    """
    xp, step = backend_of(state.coef).xp, (sums or state.sums(filled)).equations.solve(state.active)
    moves = xp.max(
        xp.abs(fitted_values(filled.design, step))
        * xp.astype(filled.fit(state).fitting > 0, step.dtype)
    )
    sizes = xp.concat([0 * step[:1], xp.abs(step[1:])])
    runaway = (
        (sizes >= SETTINGS.separating_step * xp.max(sizes))
        & (moves > SETTINGS.separating_step)
        & (sizes > 0)
    )
    if len(columns := np.flatnonzero(to_numpy(runaway)[1:])):
        warn(
            f"The outcome is separated by {schema.describe(columns)}: beyond some value, all rows "
            "have one outcome. So only a weak prior keeps such a slope finite, and its standard "
            "error is unknown. Merge rare levels, drop the column, or use penalized_regression."
        )
    return runaway
