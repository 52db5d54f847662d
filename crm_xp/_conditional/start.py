"""The conditional method's first line: MM on the filled rows, or on the rows as they came."""

from dataclasses import replace

import numpy as np

from .._backends import Array, backend_of
from .._casewise.mm import ROUGH, m_estimate, mm_start
from .._casewise.problem import CasewiseProblem
from .._problem.problem import Problem
from .._problem.rows import StandardizedRows
from .._robust.scale import residual_scale
from .line import Line


def mm_line(
    problem: Problem, rows: StandardizedRows, design: Array, rng: np.random.Generator
) -> Line:
    """MM on ``rows``, with ``design`` in place of their own."""
    xp = backend_of(design).xp
    largest = xp.max(xp.abs(design[:, 1:] - problem.scaling.x.origin), axis=1)
    rows = replace(
        rows, design=design, largest_cell=xp.where(rows.lost, rows.largest_cell, largest)
    )
    casewise = CasewiseProblem.of(problem, rows)
    found = casewise.majority_fit(lambda: mm_start(casewise, rng))
    # Ties in y would let the scale shrink to nothing.
    least = max(casewise.resolution, casewise.rounding_step(casewise.batch(found.coef)))
    if casewise.mostly_constant:
        found = m_estimate(casewise, casewise.batch(found.coef), found.scale, ROUGH)
        typical = float(residual_scale(casewise.residuals(casewise.batch(found.coef))[0, :]))
        least = typical if typical > least else found.scale
    return Line(found.coef, max(found.scale, least), least, problem.active)
