"""From checked arrays to a standardised problem."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of, move_like
from .._inputs.table import Table
from .._linalg.columns import spread_columns, take_block, take_columns
from .._linalg.systems import solve_symmetric
from .block import Block, standardize_rows
from .gaps import GapFiller
from .scaling import Scaling, ScalingOptions, choose_scaling
from .survey import Survey, check_size, find_active, survey_rows, warn_of_tied_response
from .ties import warn_of_copies


@dataclass(frozen=True)
class Problem:
    block: Block
    scaling: Scaling
    survey: Survey
    #: Which coefficients, intercept first, are estimated. The others are 0. On the host.
    active: np.ndarray
    filler: GapFiller
    #: Coefficients that are known to be near the answer.
    near: Array | None = None

    @classmethod
    def of(cls, block: Block, scaling: Scaling, survey: Survey, table: Table) -> "Problem":
        """Warns of a tied response, copied rows and redundant columns."""
        warn_of_tied_response(survey)
        if not survey.response_is_tied:
            warn_of_copies(block, table)
        active = find_active(survey, scaling, table.schema)
        near = table.near and scaling.to_standard(*table.near)
        return cls(block, scaling, survey, active, GapFiller.learn(block, scaling.x), near)

    @property
    def examined(self) -> Array:
        """The indices of the predictors in which outlying cells are sought."""
        backend = backend_of(self.scaling.flaggable)
        return backend.xp.nonzero(self.scaling.flaggable & backend.asarray(self.active[1:]))[0]

    def solve(self, equations: Array) -> Array:
        """The solution of ``[X'WX, X'Wr]`` for the active coefficients, with 0 for the others."""
        active = backend_of(equations).asarray(np.flatnonzero(self.active))
        gram, gradient = take_block(equations[:, :-1], active), equations[:, -1]
        change = solve_symmetric(gram, take_columns(gradient, active)[:, None])
        return spread_columns(change[:, 0], active, len(self.active))

    def with_gaps_filled(self) -> "Problem":
        return replace(self, block=self.filler.fill_block(self.block))


@dataclass(frozen=True)
class Estimate:
    """The outcome of a standardised fit."""

    coef: Array  # (1 + p,) intercept first
    scale: float
    weights: Array
    n_iter: int
    converged: bool
    #: Above 0 if y is rounded so coarsely that no smaller scale may judge the residuals.
    least_scale: float = 0.0


def pose_problem(X: Array, y: Array, table: Table, options: ScalingOptions) -> Problem:
    """``X`` is the table's values, on the backend that computes."""
    check_size(X.shape[0], X.shape[1] + options.fit_intercept)
    y = move_like(y, X)
    scaling = choose_scaling(X, y, table.schema, options)
    block = standardize_rows(X, y, scaling)
    return Problem.of(block, scaling, survey_rows(block, scaling), table)
