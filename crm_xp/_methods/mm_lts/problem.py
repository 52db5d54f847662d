"""A problem as the casewise methods see it: whole rows, and only the active columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.columns import spread_columns, take_columns
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.statistics.scale import nonzero_scale
from crm_xp._core.statistics.weights import leverage_weights
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.ties import response_is_tied, rounding_step

from .settings import SETTINGS


@dataclass(frozen=True)
class CasewiseProblem:
    """Coefficients come in batches of shape (candidates, d), and residuals (candidates, n)."""

    design: Array  # (n, d)
    response: Array  # (n,)
    largest_cell: Array  # (n,)
    unremarkable: Array  # (n,) the rows with no extreme cell
    complete: Array | None  # (n,) the rows with no missing cell; None if that is all
    origin: Array  # (d,) each column's median
    spread: Array  # (d,)
    #: The positions of the intercept and the discrete columns, such as dummies, which few rows may
    #: determine; None if there is no such column.
    tied: Array | None
    constant: Array  # (d,) the coefficients of the constant fit
    near: Array | None  # (d,) coefficients that are known to be near the answer
    resolution: float
    mostly_constant: bool  # whether the constant fits over half of the rows exactly
    columns: Array  # (d,) positions in the whole design
    width: int  # of the whole design
    mass: Array = None  # (n,) sample weights, which only the last, local step of a fit uses

    @classmethod
    def of(cls, problem: Problem, rows: StandardizedRows | None = None) -> "CasewiseProblem":
        """The casewise problem of these ``rows``, by default the problem's `usable` ones."""
        x, y, columns = problem.scaling.x, problem.scaling.y, problem.active
        rows = rows or problem.usable
        backend, origin = backend_of(columns), x.origin
        xp, one = backend.xp, backend.xp.ones_like(origin[:1])
        tied = np.r_[True, problem.tied][problem.estimated]
        any_tied = (problem.tied & problem.estimated[1:]).any()

        def active(first: Array, rest: Array) -> Array:
            return take_columns(xp.concat([first, rest]), columns)

        return cls(
            design=take_columns(rows.design, columns),
            response=rows.response,
            largest_cell=rows.largest_cell,
            unremarkable=rows.unremarkable,
            complete=None if rows.gaps is None else rows.complete,
            origin=active(one, origin),
            spread=active(one, x.spread),
            tied=backend.asarray(np.flatnonzero(tied)) if any_tied else None,
            constant=active(y.origin, xp.zeros_like(origin)),
            near=None if problem.near is None else take_columns(problem.near, columns),
            resolution=problem.scaling.resolution,
            mostly_constant=response_is_tied(problem.census),
            columns=columns,
            width=rows.design.shape[1],
            mass=rows.mass,
        )

    @property
    def leverage_weights(self) -> Array:
        return self.counted(leverage_weights(self.largest_cell))

    def counted(self, values: Array) -> Array:
        return (
            values if self.mass is None else backend_of(values).xp.where(self.mass > 0, values, 0.0)
        )

    def weighted(self, values: Array) -> Array:
        return values if self.mass is None else values * self.mass

    def count(self, shares: Array) -> Array:
        """For each candidate, the sum of its rows' ``shares``, with extreme rows counting less."""
        return backend_of(shares).product(shares, self.leverage_weights)

    def sample(self, rows: Array) -> "CasewiseProblem":
        by_row = ("design", "response", "largest_cell", "unremarkable", "complete", "mass")
        parts = {name: vars(self)[name] for name in by_row if vars(self)[name] is not None}
        return replace(self, **{name: take(part, rows) for name, part in parts.items()})

    def residuals(self, coef: Array) -> Array:
        return self.response - fitted_values(self.design, coef)

    def equations(self, weights: Array, near: Array | None = None) -> NormalEquations:
        """The equations for the step from ``near``, which rounds less than a step from 0."""
        target = self.response if near is None else self.residuals(near)[0, :]
        return NormalEquations.of(self.design, target, weights)

    def majority_fit(self, search: Callable[[], StandardizedFit]) -> StandardizedFit:
        """What a high-breakdown ``search`` finds, unless that is bound to be the constant.

        The constant's own scale would be 0, so it gets that of the responses that differ from it.
        """
        if not self.mostly_constant:
            return search()
        coef = self.constant[None, :]
        scale = float(nonzero_scale(self.residuals(coef)[0, :], self.resolution))
        return StandardizedFit(self.whole(coef), max(scale, self.resolution), None, 0, True)

    def rounding_step(self, coef: Array) -> float:
        return rounding_step(self.response, self.residuals(coef)[0, :], self.resolution)

    def whole(self, coef: Array) -> Array:
        """A batch of one as the vector of all coefficients, with 0 for the inactive ones."""
        return spread_columns(coef[0, :], self.columns, self.width)

    def batch(self, coef: Array) -> Array:
        """The inverse of `whole`."""
        return take_columns(coef, self.columns)[None, :]


def with_discrete_refit(problem: CasewiseProblem, coef: Array, scale: float) -> Array:
    """``coef``, and a second candidate with the discrete columns refitted, if there are any.

    Once a redescending loss has rejected all rows of a rare level, they no longer affect its
    coefficient. Huber's weights are never 0, and are safe here because the leverage weights
    bound these columns' leverage.
    """
    backend = backend_of(coef)
    xp, tied = backend.xp, problem.tied
    if tied is None:
        return coef
    rest = problem.residuals(coef)[0, :]
    part = replace(problem, design=take_columns(problem.design, tied), response=rest)
    change, leverage = xp.zeros_like(part.design[:1, :]), problem.leverage_weights
    for _ in range(SETTINGS.huber_steps):
        huber = scale / backend.clip(xp.abs(part.residuals(change)[0, :]), low=scale)
        change = change + part.equations(leverage * huber, near=change).solve()
    return xp.concat([coef, coef + spread_columns(change, tied, coef.shape[1])])
