"""Minimising a robust criterion for a batch of candidates at once.

Reweighted least squares solves a new d x d system for every candidate at every step. Here one
inverse cross-product serves as a preconditioner for all candidates and many steps, so a step
costs two products with the design. The fixed points are the same, and conjugate directions
reach them in fewer steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import (
    cross_product,
    fitted_values,
    ratio_or_zero,
    read_together,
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
class Point:
    coef: Array
    residuals: Array
    scale: Array

    @staticmethod
    def at(problem: CasewiseProblem, criterion: Criterion, coef: Array) -> "Point":
        residuals = problem.residuals(coef)
        return Point(coef, residuals, criterion.scale(residuals))


@dataclass(frozen=True)
class Descent(Point):
    size: Array  # of the last gradient, in the preconditioner's squared norm
    length: Array  # of the last step
    curvature: Array  # along it
    n_steps: int

    def moved(self, in_full: bool) -> Array:
        """The last change of the fitted values, root mean square, in units of the scale.

        ``in_full`` is for the step that the preconditioner asked for, before the line search.
        """
        xp, n = backend_of(self.coef).xp, self.residuals.shape[1]
        if in_full:
            return xp.sqrt(xp.abs(self.size) / n) / self.scale
        return xp.abs(self.length) * xp.sqrt(self.curvature / n) / self.scale


@dataclass(frozen=True)
class End:
    coef: Array
    residuals: Array
    scale: float  # of the first candidate
    n_steps: int
    converged: bool
    preconditioner: Array

    def lend(self, problem: CasewiseProblem) -> Array | None:
        """The preconditioner, for as many rows or more; None where a new one costs little."""
        n, d = problem.design.shape
        return self.preconditioner * (self.residuals.shape[1] / n) if d >= SETTINGS.wide else None


def descend(
    problem: CasewiseProblem,
    criterion: Criterion,
    start: Point,
    preconditioner: Array,
    careful: bool = False,
) -> Iterator[Descent]:
    """Preconditioned conjugate-gradient steps, for as long as the caller asks for more.

    Unless they are ``careful``, long steps may overshoot. That can lead to a better minimum, but
    a candidate that is far from any may never settle.
    """
    backend, design = backend_of(start.coef), problem.design
    coef, residuals, scale = start.coef, start.residuals, start.scale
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
            share = _share_taken(criterion, residuals - length * along, scale, along, slope)
            if careful:
                share = backend.xp.maximum(share, _share_of_longest(length, slope, scale, along))
            length = length / backend.clip(share, 1 - SETTINGS.max_slope_left, 1.0)
        coef, residuals = coef + length * direction, residuals - length * along
        scale = criterion.scale(residuals, near=scale)
        yield Descent(coef, residuals, scale, last_size, length, curvature, step)


def converge(
    problem: CasewiseProblem, criterion: Criterion, coef: Array, tol: float, borrowed: Array = None
) -> End:
    """Descend until no candidate moves by ``tol``.

    A preconditioner that is ``borrowed`` from an earlier descent, on fewer rows or with lower
    weights, is tried first. It overstates the steps in the directions that it knows poorly, so the
    line search cuts them short. A step then counts at its full length, lest it pass for the end.
    """
    xp, steps, stride = backend_of(coef).xp, 0, SETTINGS.steps_between_checks
    tol = max(tol, 256 * float(xp.finfo(coef.dtype).eps))
    for _ in range(SETTINGS.preconditioners):
        start, own = Point.at(problem, criterion, coef), borrowed is None
        preconditioner = _preconditioner(problem, criterion, start) if own else borrowed
        path = descend(problem, criterion, start, preconditioner)
        checks = SETTINGS.checks_per_preconditioner if own else SETTINGS.checks_if_borrowed
        for state in islice(path, stride - 1, stride * checks, stride):
            moving = xp.astype(xp.any(state.moved(in_full=not own) > tol), coef.dtype)
            moving, scale = read_together(moving, state.scale[0, 0])
            if not moving:
                break
        coef, steps, borrowed = state.coef, steps + state.n_steps, None
        if not moving:
            break
    return End(coef, state.residuals, scale, steps, not moving, preconditioner)


def _preconditioner(problem: CasewiseProblem, criterion: Criterion, point: Point) -> Array:
    xp, weights = backend_of(point.coef).xp, criterion.weights(point.residuals, point.scale)
    return invert_symmetric(cross_product(problem.design, xp.mean(weights, axis=0)))


def _share_taken(
    criterion: Criterion, trial: Array, scale: Array, along: Array, slope: Array
) -> Array:
    """How much of the way to the minimum a step has gone, by the slope that is left at its end.

    The weights overstate the curvature of a bounded loss, threefold for the S-estimate.
    """
    return 1 - ratio_or_zero(row_dot(criterion.weights(trial, scale) * trial, along), slope)


def _share_of_longest(length: Array, slope: Array, scale: Array, along: Array) -> Array:
    """A step over the longest that is safe. Beyond that, other rows come within the cut-off."""
    longest = SETTINGS.longest_stretch * along.shape[1] ** 0.5 * scale
    return ratio_or_zero(backend_of(along).xp.sqrt(length * slope), longest)
