"""From checked arrays to a standardised problem, and its answer in the same units."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of, move, move_like, narrows
from .._inputs.table import Table, Workplace
from .._linalg.sums import NormalEquations
from .census import RowCensus, check_size, find_active, take_census
from .gaps import GapFiller
from .rows import StandardizedRows
from .scaling import Scaling, ScalingOptions, choose_scaling
from .ties import warn_of_ties


@dataclass(frozen=True)
class Problem:
    """It owns its rows. A method fills their gaps, and repairs them, in place."""

    rows: StandardizedRows
    scaling: Scaling  # in standardised units
    user: Scaling  # from the user's units to those, in the user's precision
    census: RowCensus
    #: Which coefficients, intercept first, are estimated. The others are 0. On the host.
    estimated: np.ndarray
    filler: GapFiller
    #: For a resample, the coefficients of the whole data, which spare it a global search.
    near: Array | None = None

    @classmethod
    def of(
        cls,
        rows: StandardizedRows,
        scaling: Scaling,
        user: Scaling,
        census: RowCensus,
        table: Table,
    ) -> "Problem":
        """Warns of a tied response, copied rows and redundant columns."""
        warn_of_ties(rows, census, table)
        estimated = find_active(census, scaling.x, scaling.fit_intercept, table.schema)
        return cls(rows, scaling, user, census, estimated, GapFiller.learn(rows, scaling.x))

    def to_standard(self, intercept: float, slopes: Array) -> Array:
        return move_like(self.user.to_standard(intercept, slopes), self.rows.design)

    @property
    def active(self) -> Array:
        """The indices of the estimated coefficients, on the device."""
        return backend_of(self.rows.design).asarray(np.flatnonzero(self.estimated))

    @property
    def examined(self) -> Array:
        """The indices of the predictors in which outlying cells are sought."""
        backend, flaggable = backend_of(self.rows.design), self.scaling.x.flaggable
        return backend.xp.nonzero(flaggable & backend.asarray(self.estimated[1:]))[0]


@dataclass(frozen=True)
class StandardizedFit:
    coef: Array  # (1 + p,) intercept first
    scale: float
    weights: Array
    n_iter: int  # 0 if the answer took no search
    converged: bool
    #: The sums of the last weighted least squares step, if there was one.
    equations: NormalEquations | None = None
    #: The step of a response so coarsely rounded that it decided the scale; else 0.
    rounding: float = 0.0


def pose_problem(place: Workplace, y: Array, table: Table, options: ScalingOptions) -> Problem:
    X = place.values
    check_size(X.shape[0], X.shape[1] + options.fit_intercept)
    y = y if narrows(y, backend_of(X)) else move(y, backend_of(X))
    user = choose_scaling(X, y, table.schema, options)
    rows, scaling = place.receive(StandardizedRows.of(X, y, user)), user.at(place)
    return Problem.of(rows, scaling, user, take_census(rows, scaling), table)
