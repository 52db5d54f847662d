"""A bisquare regression in which a row counts for less, the less sure its imputations are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Generic, TypeVar

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.linalg.sandwich import Sandwich, Score
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.statistics.weights import bisquare
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.findings import Findings, predictors_and_gaps
from crm_xp._methods.cell_model.imputation import Imputed, Imputer
from crm_xp._methods.mm_lts.mm import M_TUNING

from .settings import SETTINGS

Cells = TypeVar("Cells", Imputed, Findings)

#: κ, the variance of standard normal residuals under the bisquare's weights.
_KEPT_VARIANCE = 0.8281


@stored_as("regression state")
@dataclass(frozen=True)
class RegressionState:
    coef: Array  # (1 + p,) intercept first
    scale: float  # σ, the noise of a row with no imputed cell
    least_scale: float
    active: Array  # the indices of the estimated coefficients
    #: τ, from 0 to 1: how far the data are normal, so that the normal likelihood can be used.
    normality: float = 0.0
    #: The mean square of the slopes, for the ridges. If it moved with each step, they could cycle.
    slope_size: float = 0.0

    def weigh(self, residuals: Array, variance: Array) -> tuple[Array, Array]:
        """Each row's bisquare weight w, and its discount σ² / (σ² + v)."""
        xp, discount = backend_of(residuals).xp, 1 / (1 + variance / self.scale**2)
        return bisquare(residuals * xp.sqrt(discount), M_TUNING * self.scale), discount

    def flatten(self, weights: Array) -> Array:
        """On normal data the root of the weights is safe, and has 99% efficiency, not 95%."""
        return weights ** (1 - self.normality / 2)

    def score(self, variance: Array) -> Score:
        def weigh(residuals: Array) -> Array:
            weights, discount = self.weigh(residuals, variance)
            return self.flatten(weights) * discount

        return Score(weigh, backend_of(variance).xp.sqrt(self.scale**2 + variance))

    def improved(
        self, sums: "RegressionSums", near: bool = False
    ) -> tuple["RegressionState", float]:
        """After a step in the coefficients and the scale, and its length in standard errors.

        An IRLS step is about κ times a Newton step, so ``near`` convergence it is divided by κ.
        """
        d, total = self.active.shape[0], max(sums.information, 1e-9)
        equations = sums.equations.penalized(self._ridge(sums), self.coef)
        reach = _KEPT_VARIANCE if near else 1.0
        step = equations.solve(self.active) / (reach + self.normality * (1 - reach) / 2)
        # Each coefficient uses up one row's worth of information.
        freedom = max(total - d * sums.scale_information / total, total / 5)
        excess = (sums.squares / _KEPT_VARIANCE / freedom - 1) * total
        growth = 1 + excess / reach / max(sums.scale_information, total / SETTINGS.most_rescaling)
        growth = min(max(growth, 1 / SETTINGS.most_rescaling), SETTINGS.most_rescaling)
        scale = max(self.scale * growth**0.5, self.least_scale)
        moved = (abs(float(step @ equations.gradient)) / d) ** 0.5 / self.scale
        moved = max(moved, abs(scale / self.scale - 1) * sums.scale_information**0.5)
        return replace(self, coef=self.coef + step, scale=scale), moved

    def _ridge(self, sums: "RegressionSums") -> Array:
        """Hoerl, Kennard and Baldwin's ridge, times the share of information lost to imputing.

        With few complete rows, it shrinks the directions that imputing has left undetermined.
        A far smaller ridge is always added, for columns that are nearly collinear to begin with.
        """
        xp, lost = backend_of(self.coef).xp, 1 - sums.information / max(sums.weight, 1e-9)
        ridge = self.normality * max(lost, 0.0) / self.slope_size if self.slope_size else 0.0
        ridge = self.scale**2 * (ridge + 1 / (SETTINGS.wild_slope**2 + self.slope_size / 10))
        return xp.concat([xp.zeros_like(self.coef[:1]), xp.full_like(self.coef[1:], ridge)])


@dataclass(frozen=True)
class FilledRows(Generic[Cells]):
    """Rows with their flagged and missing cells imputed from the predictors alone."""

    design: Array
    response: Array
    imputed: Sequence[Cells]
    mass: Array = None

    @classmethod
    def of(cls, rows: StandardizedRows, imputer: Imputer, flagged: Array) -> "FilledRows[Imputed]":
        X, gaps = predictors_and_gaps(rows)
        imputed = imputer.impute(X, gaps | flagged)
        design = backend_of(X).xp.asarray(rows.design, copy=True)
        for part in imputed:
            design = part.write(design)
        return FilledRows(design, rows.response, imputed, rows.mass)

    def residuals(self, state: RegressionState) -> tuple[Array, Array]:
        """r, and v, the variance that each row's imputations add to it."""
        backend = backend_of(self.response)
        variance = backend.xp.zeros_like(self.response)
        for part in self.imputed:
            variance = backend.put_rows(variance, part.rows, part.effect(state.coef[1:])[1])
        residuals = self.response - fitted_values(self.design, state.coef)
        return residuals, backend.clip(variance, low=0.0)

    def sums(self, state: RegressionState) -> "RegressionSums":
        backend, (residuals, variance) = backend_of(state.coef), self.residuals(state)
        xp, (weights, discount) = backend.xp, state.weigh(residuals, variance)
        flattened = state.flatten(weights) * discount
        if self.mass is not None:
            weights, flattened = weights * self.mass, flattened * self.mass
        information, squares = weights * discount, discount * (residuals / state.scale) ** 2
        equations = NormalEquations.of(self.design, residuals, flattened)
        if state.normality > 0:
            excess = state.normality * information * (squares - _KEPT_VARIANCE)
            gradient = equations.gradient + self._spread_score(state, excess)
            equations = NormalEquations(equations.gram, gradient)
        terms = (weights, information, information * discount, information * squares)
        return RegressionSums(
            equations, *backend.to_numpy(xp.stack(list(map(xp.sum, terms)))).tolist()
        )

    def sandwich(self, state: RegressionState, inverse_gram: Array) -> Sandwich:
        residuals, variance = self.residuals(state)
        return Sandwich.of(self.design, residuals, self.mass, state.score(variance), inverse_gram)

    def _spread_score(self, state: RegressionState, excess: Array) -> Array:
        """v grows with the slopes, so the size of an imputed row's residual tells of them."""
        backend, score = backend_of(excess), 0 * state.coef
        xp = backend.xp
        for part in self.imputed:
            pull = part.effect(state.coef[1:])[0] * xp.take(excess, part.rows)[:, None]
            columns, pull = (xp.reshape(a, (-1,)) for a in (part.columns + 1, pull))
            score = score + backend.sum_by_index(columns, pull, score.shape[0])
        return score


@dataclass(frozen=True)
class RegressionSums:
    """With weights w and discounts a. Those of separate rows add up."""

    equations: NormalEquations
    weight: float  # of w
    information: float  # of w a
    scale_information: float  # of w a²
    squares: float  # of w a r² / (σ² + v)


def regress(
    state: RegressionState,
    sums_at: Callable[[RegressionState], RegressionSums],
    tol: float,
    max_iter: int,
    near: bool = False,
) -> tuple[RegressionState, RegressionSums, int, bool]:
    """The state, its last sums, the steps that it took, and whether it converged."""
    size = float(backend_of(state.coef).xp.sum(state.coef[1:] ** 2)) / state.active.shape[0]
    state = replace(state, slope_size=size)
    share, last_step, last_moved = 1.0, 0 * state.coef, 0.0
    for n_iter in count(1):
        sums = sums_at(state)
        new, moved = state.improved(sums, near)
        step = new.coef - state.coef
        # Where v grows steeply with a slope, full steps can oscillate without end.
        if moved > last_moved / 2 and float(step @ last_step) < 0:
            share /= 2
        state, last_step, last_moved = replace(new, coef=state.coef + share * step), step, moved
        converged = moved * share * (SETTINGS.left_of_a_step if near else 1) <= tol
        if converged or n_iter == max_iter:
            break
    return state, sums, n_iter, converged
