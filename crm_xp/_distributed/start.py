"""Carrying the sample's MM start over to all rows."""

import numpy as np

from .._backends import Array, backend_of
from .._casewise.mm import M_TUNING
from .._cellwise.operations import LocalRows
from .._linalg.products import cross_product
from .._linalg.sums import NormalEquations
from .._problem.problem import Problem
from .._robust.scale import m_scale
from .._robust.weights import bisquare
from .passes import Passes

# How much further than a reweighting step a Newton step may go. On clean data it goes 1.2 times.
_LONGEST_STRETCH = 5


def polish_start(passes: Passes, problem: Problem, coef: np.ndarray) -> np.ndarray:
    """One Newton step of the bisquare M-estimate, in one pass.

    CRM stops after a refit or two, and those keep much of the start's error. Without this step,
    a billion rows would give little more precision than the sample.
    """
    equations, root_gram = passes.total(_sums, coef, M_TUNING * _scale(problem, coef))
    gram, gradient = equations.gram, equations.gradient
    # The second derivative of the bisquare loss is 5 w - 4 sqrt(w).
    newton = NormalEquations(5 * gram - 4 * root_gram, gradient).solve(problem.active)
    reweighting = equations.solve(problem.active)
    # The loss is not convex, and only reweighting is sure to go down.
    sound = newton @ gradient > 0 and (
        newton @ gram @ newton <= _LONGEST_STRETCH**2 * reweighting @ gradient
    )
    return coef + (newton if sound else reweighting)


def _scale(problem: Problem, coef: np.ndarray) -> float:
    """As in the start itself: from the rows with no extreme cell, unless those are few."""
    residuals, calm = (
        problem.sample.response - problem.sample.design @ coef,
        problem.sample.unremarkable,
    )
    residuals = residuals[calm] if calm.mean() > 1 / 3 else residuals
    return float(m_scale(residuals, len(coef), problem.scaling.resolution)[0])


def _sums(partition: LocalRows, coef: Array, cutoff: float) -> tuple[NormalEquations, Array]:
    xp, design, residuals = backend_of(coef).xp, partition.rows.design, partition.residuals(coef)
    weights = bisquare(residuals, cutoff)
    root_gram = cross_product(design, partition.rows.weighted(xp.sqrt(weights)))
    return NormalEquations.of(design, residuals, partition.rows.weighted(weights)), root_gram
