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
from crm_xp._methods.cell_model.cleaner import predictors_and_gaps
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.imputation import Imputed, Imputer
from crm_xp._methods.mm_lts.mm import M_TUNING

Cells = TypeVar("Cells", Imputed, Findings)

#: κ, the variance of standard normal residuals under the bisquare's weights.
_KEPT_VARIANCE = 0.8281
#: Standardised slopes this large come from noise in all but collinear columns, as a rule.
_WILD_SLOPE = 2000.0
_LEFT_OF_A_STEP = 0.1  # the error that remains after a full step, as a share of that step
_MOST_RESCALING = 4.0  # of σ² in one step


@stored_as("regression state")
@dataclass(frozen=True)
class Line:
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

    def improved(self, sums: "LineSums", near: bool = False) -> tuple["Line", float]:
        """After a step in the coefficients and the scale, and its length in standard errors.

        Reweighting goes only κ of the way. From ``near`` the answer, it is safe to go all of it.
        """
        d, total = self.active.shape[0], max(sums.information, 1e-9)
        equations = sums.equations.penalized(self._ridge(sums), self.coef)
        reach = _KEPT_VARIANCE if near else 1.0
        step = equations.solve(self.active) / (reach + self.normality * (1 - reach) / 2)
        # Each coefficient uses up one row's worth of information.
        freedom = max(total - d * sums.scale_information / total, total / 5)
        excess = (sums.squares / _KEPT_VARIANCE / freedom - 1) * total
        growth = 1 + excess / reach / max(sums.scale_information, total / _MOST_RESCALING)
        growth = min(max(growth, 1 / _MOST_RESCALING), _MOST_RESCALING)
        scale = max(self.scale * growth**0.5, self.least_scale)
        moved = (abs(float(step @ equations.gradient)) / d) ** 0.5 / self.scale
        moved = max(moved, abs(scale / self.scale - 1) * sums.scale_information**0.5)
        return replace(self, coef=self.coef + step, scale=scale), moved

    def _ridge(self, sums: "LineSums") -> Array:
        """Hoerl, Kennard and Baldwin's ridge, times the share of information lost to imputing.

        With few complete rows, it holds the directions that the data have ceased to determine.
        A far smaller one always holds those that they never did.
        """
        xp, lost = backend_of(self.coef).xp, 1 - sums.information / max(sums.weight, 1e-9)
        ridge = self.normality * max(lost, 0.0) / self.slope_size if self.slope_size else 0.0
        ridge = self.scale**2 * (ridge + 1 / (_WILD_SLOPE**2 + self.slope_size / 10))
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

    def residuals(self, line: Line) -> tuple[Array, Array]:
        """r, and v, the variance that each row's imputations add to it."""
        backend = backend_of(self.response)
        variance = backend.xp.zeros_like(self.response)
        for part in self.imputed:
            variance = backend.put_rows(variance, part.rows, part.effect(line.coef[1:])[1])
        residuals = self.response - fitted_values(self.design, line.coef)
        return residuals, backend.clip(variance, low=0.0)

    def sums(self, line: Line) -> "LineSums":
        backend, (residuals, variance) = backend_of(line.coef), self.residuals(line)
        xp, (weights, discount) = backend.xp, line.weigh(residuals, variance)
        flattened = line.flatten(weights) * discount
        if self.mass is not None:
            weights, flattened = weights * self.mass, flattened * self.mass
        information, squares = weights * discount, discount * (residuals / line.scale) ** 2
        equations = NormalEquations.of(self.design, residuals, flattened)
        if line.normality > 0:
            excess = line.normality * information * (squares - _KEPT_VARIANCE)
            gradient = equations.gradient + self._spread_score(line, excess)
            equations = NormalEquations(equations.gram, gradient)
        terms = (weights, information, information * discount, information * squares)
        return LineSums(equations, *backend.to_numpy(xp.stack(list(map(xp.sum, terms)))).tolist())

    def sandwich(self, line: Line, inverse_gram: Array) -> Sandwich:
        residuals, variance = self.residuals(line)
        return Sandwich.of(self.design, residuals, self.mass, line.score(variance), inverse_gram)

    def _spread_score(self, line: Line, excess: Array) -> Array:
        """v grows with the slopes, so the size of an imputed row's residual tells of them."""
        backend, score = backend_of(excess), 0 * line.coef
        xp = backend.xp
        for part in self.imputed:
            pull = part.effect(line.coef[1:])[0] * xp.take(excess, part.rows)[:, None]
            columns, pull = (xp.reshape(a, (-1,)) for a in (part.columns + 1, pull))
            score = score + backend.sum_by_index(columns, pull, score.shape[0])
        return score


@dataclass(frozen=True)
class LineSums:
    """With weights w and discounts a. Those of separate rows add up."""

    equations: NormalEquations
    weight: float  # of w
    information: float  # of w a
    scale_information: float  # of w a²
    squares: float  # of w a r² / (σ² + v)


def regress(
    line: Line, sums_at: Callable[[Line], LineSums], tol: float, max_iter: int, near: bool = False
) -> tuple[Line, LineSums, int, bool]:
    """The line, its last sums, the steps that it took, and whether it converged."""
    size = float(backend_of(line.coef).xp.sum(line.coef[1:] ** 2)) / line.active.shape[0]
    line = replace(line, slope_size=size)
    share, last_step, last_moved = 1.0, 0 * line.coef, 0.0
    for n_iter in count(1):
        sums = sums_at(line)
        new, moved = line.improved(sums, near)
        step = new.coef - line.coef
        # Where v grows steeply with a slope, full steps can swing to and fro for ever.
        if moved > last_moved / 2 and float(step @ last_step) < 0:
            share /= 2
        line, last_step, last_moved = replace(new, coef=line.coef + share * step), step, moved
        converged = moved * share * (_LEFT_OF_A_STEP if near else 1) <= tol
        if converged or n_iter == max_iter:
            break
    return line, sums, n_iter, converged
