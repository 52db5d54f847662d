"""A robust regression in which a row counts for less, the less sure its imputations are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeAlias

from crm_xp._core.backends import Array, backend_of, map_arrays, take
from crm_xp._core.caching import cached_property
from crm_xp._core.linalg.products import fitted_values, read_together
from crm_xp._core.linalg.sandwich import Sandwich, Score
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.statistics.noise import Noise
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.imputation import Imputed
from crm_xp._methods.cell_model.loadings import Loadings

from .settings import SETTINGS

#: A `RegressionState`, or the `MeanState` of a family. Each can fit rows, sum them and improve.
State: TypeAlias = Any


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
    largest_slope: float = 0.0  # squared, and held likewise
    noise: Noise = field(default_factory=Noise)
    #: (1 + p, 1 + p) A prior precision in the directions where exact relations leave no variation.
    undetermined: Array = None

    @property
    def power(self) -> float:
        """Of the bisquare's weights. On normal data their root is safe, and 99% efficient."""
        return 1 - self.normality / 2

    def prepared(self) -> "RegressionState":
        """For a run of steps, through which the sizes of the slopes are held."""
        xp, squares = backend_of(self.coef).xp, self.coef[1:] ** 2
        total, largest = read_together(xp.sum(squares), xp.max(squares))
        return replace(self, slope_size=total / self.active.shape[0], largest_slope=largest)

    def fit(self, design: Array, y: Array, fitted: Array, variance: Array) -> "RowFit":
        return RowFit(self, y - fitted, variance, self.noise.excess(design, fitted))

    def sums(self, rows: "FilledRows") -> "RegressionSums":
        """The sample weights enter the coefficients' equations, but not the scale's."""
        backend, fit = backend_of(self.coef), rows.fit(self)
        xp, weights, mass = backend.xp, fit.weights(), 1.0 if rows.mass is None else rows.mass
        fitting = (weights if self.power == 1 else fit.weights(self.power)) * fit.discount
        weights = weights if rows.mass is None else xp.where(rows.mass > 0, weights, 0.0)
        information, squares = weights * fit.discount, (fit.net_residuals / self.scale) ** 2
        equations = NormalEquations.of(rows.design, fit.residuals, fitting * mass)
        if self.normality > 0:
            excess = information * mass * (squares - self.noise.kept_variance(self.scale))
            gradient = equations.gradient + self.normality * self._spread_score(rows, excess)
            equations = NormalEquations(equations.gram, gradient)
        terms = (weights, information, information * fit.discount, information * squares)
        return RegressionSums(equations, *read_together(*map(xp.sum, terms)))

    def _spread_score(self, rows: "FilledRows", excess: Array) -> Array:
        """v grows with the slopes, so the size of an imputed row's residual tells of them."""
        backend, score = backend_of(excess), 0 * self.coef
        xp = backend.xp
        for part in () if isinstance(rows.errors, Loadings) else rows.errors:
            pull = part.effect(self.coef[1:])[0] * xp.take(excess, part.rows)[:, None]
            columns, pull = (xp.reshape(a, (-1,)) for a in (part.columns + 1, pull))
            score = score + backend.sum_by_index(columns, pull, score.shape[0])
        return score

    def improved(
        self, sums: "RegressionSums", near: bool = False
    ) -> tuple["RegressionState", float]:
        """After a step in the coefficients and the scale, and its length in standard errors.

        An IRLS step is about κ times a Newton step, so ``near`` convergence it is divided by κ.
        """
        d, total = self.active.shape[0], max(sums.information, 1e-9)
        equations = sums.equations.penalized(self._ridge(sums), self.coef)
        if self.undetermined is not None:
            penalty = self.scale**2 * self.undetermined
            equations = NormalEquations(
                equations.gram + penalty, equations.gradient - penalty @ self.coef
            )
        kept_variance = self.noise.kept_variance(self.scale)
        reach = kept_variance if near else 1.0
        step = equations.solve(self.active) / (reach + self.normality * (1 - reach) / 2)
        # Each coefficient uses up one row's worth of information.
        freedom = max(total - d * sums.scale_information / total, total / 5)
        excess = (sums.squares / kept_variance / freedom - 1) * total
        growth = 1 + excess / reach / max(sums.scale_information, total / SETTINGS.most_rescaling)
        growth = min(max(growth, 1 / SETTINGS.most_rescaling), SETTINGS.most_rescaling)
        scale = max(self.scale * growth**0.5, self.least_scale)
        moved = (abs(float(step @ equations.gradient)) / d) ** 0.5 / self.scale
        moved = max(moved, abs(scale / self.scale - 1) * sums.scale_information**0.5)
        return replace(self, coef=self.coef + step, scale=scale), moved

    def _ridge(self, sums: "RegressionSums") -> Array:
        """Hoerl, Kennard and Baldwin's ridge, times the share of information lost to imputing.

        With few complete rows, it shrinks the directions that imputing has left undetermined.
        A far smaller one is always added, for nearly collinear columns. Its prior variance follows
        the largest slope, so a wild slope shrinks from round to round unless its t is over 2.
        """
        xp, lost = backend_of(self.coef).xp, 1 - sums.information / max(sums.weight, 1e-9)
        ridge = self.normality * max(lost, 0.0) / self.slope_size if self.slope_size else 0.0
        ridge = self.scale**2 * (ridge + 1 / (SETTINGS.wild_slope**2 + self.largest_slope))
        return xp.concat([xp.zeros_like(self.coef[:1]), xp.full_like(self.coef[1:], ridge)])


@dataclass(frozen=True)
class RowFit:
    """How some rows fit. A row's residual r has the variance (h σ)² + v."""

    state: RegressionState
    residuals: Array
    variance: Array  # v, which the row's imputations add
    excess: Array | float  # h
    trusted: Array = None  # the responses that are known to be good

    @cached_property
    def total_variance(self) -> Array:
        return (self.excess * self.state.scale) ** 2 + self.variance

    @cached_property
    def discount(self) -> Array:
        """a, the share of that variance that is not due to imputations."""
        return (self.excess * self.state.scale) ** 2 / self.total_variance

    @cached_property
    def net_residuals(self) -> Array:
        """r √a, which is as large as the residual of a row with no imputation."""
        return self.residuals * backend_of(self.residuals).xp.sqrt(self.discount)

    def weights(self, power: float = 1.0) -> Array:
        noise, scale = self.state.noise, self.state.scale
        weights = noise.weights(self.net_residuals / scale, scale, self.excess, power)
        if self.trusted is None:
            return weights
        huber = trusted_weights(self.net_residuals / (scale * self.excess))
        return backend_of(weights).xp.where(self.trusted, huber, weights)

    @property
    def fitting(self) -> Array:
        """The weights in the equations for the coefficients."""
        return self.weights(self.state.power) * self.discount

    def score(self) -> Score:
        def weigh(residuals: Array) -> Array:
            return replace(self, residuals=residuals).fitting

        noise = backend_of(self.variance).xp.sqrt(self.total_variance)
        return Score(weigh, noise, smoothing=SETTINGS.smoothing * (1 - 1 / self.excess))


def trusted_weights(t: Array) -> Array:
    """Huber's, for the standardised residuals of responses that are known to be good."""
    backend = backend_of(t)
    return 1 / backend.clip(backend.xp.abs(t) / SETTINGS.trusted_corner, low=1.0)


@dataclass(frozen=True)
class FilledRows:
    """Rows with their flagged and missing cells imputed from the predictors alone."""

    design: Array
    response: Array  # with a column for each, if there are several
    errors: Sequence[Imputed | Findings] | Loadings  # of the imputations
    mass: Array = None
    groups: Array = None
    offset: Array = None
    trusted: Array = None  # of the responses

    @classmethod
    def of(cls, rows: StandardizedRows, errors: Any, design: Array = None) -> "FilledRows":
        """The ``design`` is by default that of the rows."""
        design = rows.design if design is None else design
        trusted = None if rows.single_response is None else rows.trusted_responses
        return cls(design, rows.response, errors, rows.mass, rows.groups, rows.offset, trusted)

    def of_response(self, j: int) -> "FilledRows":
        return self if self.response.ndim == 1 else replace(self, response=self.response[:, j])

    def take(self, rows: Array) -> "FilledRows":
        """Some of the rows of a sample, or all if they are None."""
        if rows is None:
            return self
        assert isinstance(self.errors, Loadings)
        some = map_arrays(lambda part: take(part, rows), replace(self, errors=()))
        return replace(some, errors=replace(self.errors, kept=rows))

    def with_loadings(self) -> "FilledRows":
        """With the errors in the form that serves any slopes."""
        if isinstance(self.errors, Loadings):
            return self
        return replace(self, errors=Loadings.of(self.errors, self.design))

    def variance(self, slopes: Array) -> Array:
        """v, which each row's imputations add to its fitted value."""
        if isinstance(self.errors, Loadings):
            return self.errors.variance(slopes)
        backend = backend_of(self.response)
        variance = backend.xp.zeros_like(self.response)
        for part in self.errors:
            variance = backend.put_rows(variance, part.rows, part.effect(slopes)[1])
        return backend.clip(variance, low=0.0)

    @property
    def offset_or_zero(self) -> Array | float:
        return 0.0 if self.offset is None else self.offset

    def fit(self, state: State) -> Any:
        fitted = fitted_values(self.design, state.coef)
        fitted = fitted if self.offset is None else fitted + self.offset
        fit = state.fit(self.design[:, 1:], self.response, fitted, self.variance(state.coef[1:]))
        return replace(fit, trusted=self.trusted)

    def sums(self, state: State) -> Any:
        return state.sums(self)

    def sandwich(self, state: State, inverse_gram: Array) -> Sandwich:
        fit = self.fit(state)
        return Sandwich.of(
            self.design, fit.residuals, self.mass, fit.score(), inverse_gram, self.groups
        )


@dataclass(frozen=True)
class RegressionSums:
    """With weights w and discounts a. Those of separate rows add up."""

    equations: NormalEquations
    weight: float  # of w
    information: float  # of w a
    scale_information: float  # of w a²
    squares: float  # of w a r² / (σ² + v)


def regress(
    state: State, sums_at: Callable[[Any], Any], tol: float, max_iter: int, near: bool = False
) -> tuple[State, Any, int, bool]:
    """The state, its last sums, the steps that it took, and whether it converged."""
    state = state.prepared()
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
