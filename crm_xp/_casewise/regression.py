"""A standardised regression on its active columns, and weighted least squares on it."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of
from .._linalg.columns import spread_columns, take_columns
from .._linalg.products import cross_product, fitted_values, weighted_sum
from .._linalg.systems import solve_symmetric
from .._problem.problem import Problem
from .._problem.ties import rounding_scale
from .._robust.scale import nonzero_scale
from .._robust.weights import leverage_weights


@dataclass(frozen=True)
class Regression:
    """Coefficients come in batches of shape (candidates, d), and residuals (candidates, n)."""

    design: Array  # (n, d)
    response: Array  # (n,)
    largest_cell: Array  # (n,)
    unremarkable: Array  # (n,) the rows with no extreme cell
    origin: Array  # (d,) each column's median
    spread: Array  # (d,)
    tied: Array  # (d,) columns such as dummies, on which only a few rows may bear
    constant: Array  # (d,) the coefficients of the constant fit
    near: Array | None  # (d,) coefficients that are known to be near the answer
    resolution: float
    response_is_tied: bool
    columns: Array  # (d,) positions in the whole design
    width: int  # of the whole design

    @classmethod
    def of(cls, problem: Problem) -> "Regression":
        block, x, y = problem.block, problem.scaling.x, problem.scaling.y
        backend = backend_of(block.design)
        xp, one = backend.xp, backend.xp.ones_like(y.origin)
        columns = backend.asarray(np.flatnonzero(problem.active))

        def active(first: Array, rest: Array) -> Array:
            return take_columns(xp.concat([first, rest]), columns)

        return cls(
            design=take_columns(block.design, columns),
            response=block.response,
            largest_cell=block.largest_cell,
            unremarkable=block.unremarkable,
            origin=active(one, x.origin),
            spread=active(one, x.spread),
            tied=active(one > 0, x.columns.qn == 0),
            constant=active(y.origin, xp.zeros_like(x.origin)),
            near=None if problem.near is None else take_columns(problem.near, columns),
            resolution=problem.scaling.resolution,
            response_is_tied=problem.survey.response_is_tied,
            columns=columns,
            width=block.design.shape[1],
        )

    @property
    def leverage_weights(self) -> Array:
        return leverage_weights(self.largest_cell)

    def sample(self, rows: Array) -> "Regression":
        xp = backend_of(rows).xp
        return replace(
            self,
            design=xp.take(self.design, rows, axis=0),
            response=xp.take(self.response, rows),
            largest_cell=xp.take(self.largest_cell, rows),
            unremarkable=xp.take(self.unremarkable, rows),
        )

    def residuals(self, coef: Array) -> Array:
        return self.response - fitted_values(self.design, coef)

    def untied_scale(self) -> float:
        """The scale of the responses that differ from their median."""
        residuals = self.residuals(self.constant[None, :])[0, :]
        return max(float(nonzero_scale(residuals, self.resolution)), self.resolution)

    def rounding_scale(self, coef: Array) -> float:
        return rounding_scale(self.response, self.residuals(coef)[0, :], self.resolution)

    def least_squares(self, weights: Array, near: Array | None = None) -> Array:
        """The weighted fit, as a batch of one. Solving for a change from ``near`` is more exact."""
        target = self.response[None, :] if near is None else self.residuals(near)
        gradient = weighted_sum(self.design, weights * target)
        change = solve_symmetric(cross_product(self.design, weights), gradient.T).T
        return change if near is None else near + change

    def whole(self, coef: Array) -> Array:
        """A batch of one as the vector of all coefficients, with 0 for the inactive ones."""
        return spread_columns(coef[0, :], self.columns, self.width)
