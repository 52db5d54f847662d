"""Minimising a robust criterion for a batch of candidates at once.

Reweighted least squares solves a new d x d system for every candidate at every step. Here one
inverse cross-product serves as a preconditioner for all candidates and many steps, so a step
costs two products with the design. The fixed points are the same, and conjugate directions
reach them in fewer steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import (
    cross_product,
    fitted_values,
    ratio_or_zero,
    row_dot,
    weighted_sum,
)
from crm_xp._core.linalg.systems import invert_symmetric

from .problem import CasewiseProblem
from .settings import SETTINGS


class Criterion(Protocol):
    """A loss of residuals (candidates, n), through its scale (candidates, 1) and its weights."""

    @property
    def smooth(self) -> bool:
        """Whether the weights are continuous, so that a step can be extrapolated."""

    def scale(self, residuals: Array, near: Array | None = None) -> Array:
        """The scale; only a cheap improvement on ``near``, if that is given."""

    def weights(self, residuals: Array, scale: Array) -> Array: ...


@dataclass(frozen=True)
class Descent:
    coef: Array
    residuals: Array
    scale: Array
    length: Array  # of the last step
    curvature: Array  # along it
    n_steps: int

    @property
    def moved(self) -> Array:
        """The last change of the fitted values, root mean square, in units of the scale."""
        xp, n = backend_of(self.coef).xp, self.residuals.shape[1]
        return xp.abs(self.length) * xp.sqrt(self.curvature / n) / self.scale


def descend(
    problem: CasewiseProblem, criterion: Criterion, coef: Array, preconditioner: Array
) -> Iterator[Descent]:
    """Preconditioned conjugate-gradient steps, for as long as the caller asks for more."""
    backend, design = backend_of(coef), problem.design
    residuals = problem.residuals(coef)
    scale = criterion.scale(residuals)
    direction = last_gradient = last_size = None
    for step in range(1, 2**31):
        weights = criterion.weights(residuals, scale)
        gradient = weighted_sum(design, weights * residuals)
        steepest = gradient @ preconditioner
        if direction is None:
            direction = steepest
        else:  # Polak and Ribière's rule, which starts afresh when directions stop being conjugate.
            momentum = ratio_or_zero(row_dot(gradient - last_gradient, steepest), last_size)
            direction = steepest + backend.clip(momentum, 0.0, SETTINGS.max_momentum) * direction
        last_gradient, last_size = gradient, row_dot(gradient, steepest)

        along = fitted_values(design, direction)
        slope, curvature = row_dot(gradient, direction), row_dot(weights * along, along)
        length = ratio_or_zero(slope, curvature)  # The IRLS step length cannot raise the loss.
        if criterion.smooth:
            length = length * _stretch(criterion, residuals - length * along, scale, along, slope)
        coef, residuals = coef + length * direction, residuals - length * along
        scale = criterion.scale(residuals, near=scale)
        yield Descent(coef, residuals, scale, length, curvature, step)


def converge(
    problem: CasewiseProblem, criterion: Criterion, coef: Array, tol: float
) -> tuple[Descent, bool]:
    """Descend until no candidate moves by ``tol``. Returns the end, and whether it got there."""
    xp, steps, stride = backend_of(coef).xp, 0, SETTINGS.steps_between_checks
    tol = max(tol, 256 * float(xp.finfo(coef.dtype).eps))
    for _ in range(SETTINGS.preconditioners):
        residuals = problem.residuals(coef)
        weights = xp.mean(criterion.weights(residuals, criterion.scale(residuals)), axis=0)
        preconditioner = invert_symmetric(cross_product(problem.design, weights))
        path = descend(problem, criterion, coef, preconditioner)
        checks = islice(path, stride - 1, None, stride)
        for state in islice(checks, SETTINGS.checks_per_preconditioner):
            if not bool(xp.any(state.moved > tol)):
                return replace(state, n_steps=steps + state.n_steps), True
        coef, steps = state.coef, steps + state.n_steps
    return replace(state, n_steps=steps), False


def _stretch(criterion: Criterion, trial: Array, scale: Array, along: Array, slope: Array) -> Array:
    """By how much to lengthen a step, from the slope that is left at its end.

    The weights overstate the curvature of a bounded loss, threefold for the S-estimate.
    """
    left = ratio_or_zero(row_dot(criterion.weights(trial, scale) * trial, along), slope)
    return 1 / (1 - backend_of(left).clip(left, 0.0, SETTINGS.max_slope_left))
