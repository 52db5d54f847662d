"""The regression with no penalty, while the flags are learned: its start, and its noise."""

from dataclasses import replace
from math import comb, log

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.statistics.noise import Residuals
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.relations import Relations
from crm_xp._methods.mm_lts.mm import ROUGH, m_estimate, mm_start
from crm_xp._methods.mm_lts.problem import CasewiseProblem

from .regression import FilledRows, RegressionState, RowFit, regress
from .settings import SETTINGS
from .study import Equation


class LeastSquares:
    """A `Solver` that reweighs the rows of a sample."""

    def __init__(self, equation: Equation, noise: str, rng: np.random.Generator) -> None:
        problem, rows = equation.problem, equation.rows
        if not problem.estimated[1:].any():
            raise InputError(
                "Every column of X is constant, so there is nothing to predict a cell from."
            )
        self.problem, self.rows, self.noise, self.rng = problem, rows, noise, rng
        spare = rows.design.shape[0] - problem.estimated.sum()
        self.ordinary = _ordinary_fit(problem, rows) if spare < SETTINGS.few_spare_rows else None

    def start(
        self, filled: FilledRows, relations: Relations | None, normality: float
    ) -> RegressionState:
        undetermined = _undetermined(relations, self.problem.estimated)
        state = mm_state(self.problem, replace(self.rows, design=filled.design), self.rng)
        state = _stepped(replace(state, undetermined=undetermined, normality=normality), filled)
        if self.ordinary and _is_chance(filled.fit(state), self.ordinary[1]):
            return replace(state, coef=self.ordinary[0], scale=max(self.ordinary[1], state.scale))
        return state

    def refit(
        self, state: RegressionState, filled: FilledRows, normality: float
    ) -> RegressionState:
        state = with_learned_noise(state, filled, self.problem.labels, self.noise, normality)
        return _stepped(state, filled)


def with_learned_noise(
    state: RegressionState, filled: FilledRows, labels: Array, kind: str, normality: float
) -> RegressionState:
    """The columns' ``normality`` holds for the regression as far as the noise is normal too."""
    fit, X = filled.fit(state), filled.design[:, 1:]
    usable, fitted = backend_of(X).xp.isfinite(fit.residuals), filled.response - fit.residuals
    residuals = Residuals.of(X, labels, fitted, fit.net_residuals, usable)
    noise = state.noise.learned(residuals, state.scale, kind, normality)
    return replace(state, noise=noise, normality=normality * (1 - noise.heaviness))


def _ordinary_fit(problem: Problem, rows: StandardizedRows) -> tuple[Array, float]:
    """The coefficients and the scale of least squares on the rows as they were recorded."""
    xp, y = backend_of(rows.design).xp, rows.response
    coef = NormalEquations.of(rows.design, y, xp.ones_like(y)).solve(problem.active)
    squares = float(xp.sum((y - fitted_values(rows.design, coef)) ** 2))
    return coef, (squares / (y.shape[0] - problem.active.shape[0])) ** 0.5


def _is_chance(fit: RowFit, ordinary_scale: float) -> bool:
    """Whether the choice of which k rows to doubt could alone have shrunk the scale this far.

    One choice shrinks it by a factor f with a probability near f to the power of the spare rows.
    """
    xp, n = backend_of(fit.residuals).xp, fit.residuals.shape[0]
    k = int(xp.count_nonzero((fit.weights() < 0.5) | (fit.variance > 0)))
    spare = max(n - k - fit.state.active.shape[0], 1)
    return spare * log(max(ordinary_scale / fit.state.scale, 1.0)) < log(comb(n, k))


def _stepped(state: RegressionState, filled: FilledRows) -> RegressionState:
    return regress(state, filled.sums, 1.0, SETTINGS.steps_a_round)[0]


def _undetermined(relations: Relations | None, estimated: np.ndarray) -> Array:
    """Bad cells can hide that a total or a copy is redundant. Once they are repaired it is, and
    the slopes along the relation would be fitted to rounding error."""
    if relations is None:
        return None
    backend, weights = backend_of(relations.weights), relations.weights
    xp, fixed = backend.xp, backend.asarray(~estimated[1:])
    free = ~xp.any((weights != 0) & fixed, axis=1) & (
        relations.tolerances < SETTINGS.exact_relation
    )
    directions = xp.concat([0 * weights[:, :1], xp.where(free[:, None], weights, 0.0)], axis=1)
    return directions.T @ directions


def mm_state(problem: Problem, rows: StandardizedRows, rng: np.random.Generator) -> RegressionState:
    """MM on ``rows`` that hold their imputations."""
    design = rows.design
    xp, origin = backend_of(design).xp, problem.scaling.x.origin
    largest = collect_chunks(
        lambda i: xp.max(xp.abs(design[i, 1:] - origin), axis=1), design, width=2 * design.shape[1]
    )
    rows = replace(rows, largest_cell=xp.where(rows.lost, rows.largest_cell, largest))
    casewise = CasewiseProblem.of(problem, rows)
    found = casewise.majority_fit(lambda: mm_start(casewise, rng))
    # Ties in y would let the scale shrink to nothing.
    step = problem.scaling.least_scale or casewise.rounding_step(casewise.batch(found.coef))
    least = max(casewise.resolution, step)
    if casewise.mostly_constant:
        found = m_estimate(casewise, casewise.batch(found.coef), found.scale, ROUGH)
        typical = float(residual_scale(casewise.residuals(casewise.batch(found.coef))[0, :]))
        least = typical if typical > least else found.scale
    least = max(least, problem.scaling.least_scale)
    return RegressionState(found.coef, max(found.scale, least), least, problem.active)
