"""From checked arrays to a standardised problem, and its answer in the same units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move, move_like, narrows, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.columns import take_rows
from crm_xp._core.statistics.families import Family
from crm_xp._data.inputs.response import NO_WEIGHT, Response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, Workplace

from .census import (
    RowCensus,
    check_groups,
    check_lost_rows,
    check_rows,
    check_size,
    count_rows,
    find_active,
    take_census,
)
from .gaps import GapFiller
from .rows import StandardizedRows
from .sampling_error import SamplingError
from .scaling import Scaling, ScalingOptions, choose_scaling
from .ties import warn_if_binary, warn_of_ties

_NO_ERRORS = SamplingError(0, 0.0)


@dataclass(frozen=True)
class Standardized:
    """It owns its rows. A method fills their gaps, and repairs them, in place."""

    rows: StandardizedRows
    #: The rows that are used, without their sample weights. Often the same object.
    sample: StandardizedRows
    weighted: bool  # whether the sample weights of those rows differ
    per_weight: float  # the mass of a row with a sample weight of 1
    scaling: Scaling  # in standardised units
    user: Scaling  # from the user's units to those, in the user's precision
    used: Array  # the indices of the sample's rows; None if it is the rows themselves
    labels: Array  # the indices of the dummies and other two-valued predictors
    tied: np.ndarray  # which predictors have so many ties that their Qn is 0, on the host

    def of_used(self, values: Array) -> Array:
        """From one value for each row, one for each row of the sample."""
        return values if self.used is None else take_rows(values, self.used)


@dataclass(frozen=True)
class Problem(Standardized):
    schema: Schema
    census: RowCensus
    #: Which coefficients, intercept first, are estimated. The others are 0. On the host.
    estimated: np.ndarray
    filler: Any = None  # a GapFiller, unless the method fills by a model of its own
    #: For a resample, the coefficients of the whole data, which spare it a global search.
    near: Array | None = None

    @classmethod
    def of(
        cls, data: Standardized, census: RowCensus, table: Table, family: bool = False
    ) -> "Problem":
        """Warns of a tied response, copied rows, few groups and redundant columns."""
        check_groups(census)
        check_lost_rows(census, len(table.schema.features) + data.scaling.fit_intercept)
        if not family:
            warn_of_ties(data.rows, census, table, data.user.y)
        estimated = find_active(census, data.sample, data.scaling, table.schema)
        filler = GapFiller.learn(data.sample, data.scaling.x)
        return cls(
            **vars(data), schema=table.schema, census=census, estimated=estimated, filler=filler
        )

    def fill_gaps(self) -> None:
        self.filler.fill_gaps(self.rows)
        if self.sample is not self.rows:
            self.filler.fill_gaps(self.sample)

    @property
    def usable(self) -> StandardizedRows:
        """The sample without its lost rows, whose absurd response a search might fit exactly."""
        if self.census.n_lost == 0:
            return self.sample
        return self.sample.take(backend_of(self.labels).xp.nonzero(~self.sample.lost)[0])

    @property
    def is_all_usable(self) -> bool:
        """Whether `usable` is the rows themselves."""
        return self.sample is self.rows and self.census.n_lost == 0

    def to_standard(self, intercept: float, slopes: Array) -> Array:
        return move_like(self.user.to_standard(intercept, slopes), self.rows.design)

    def starting_at(self, near: tuple[float, Array] | None) -> "Problem":
        """From an intercept and slopes in the user's units."""
        return self if near is None else replace(self, near=self.to_standard(*near))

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
class Outcome:
    """How a family's means fit the responses."""

    family: Family
    residuals: Array
    deviance: float
    null_deviance: float  # with no slopes


@dataclass(frozen=True)
class StandardizedFit:
    coef: Array  # (1 + p,) intercept first
    scale: float
    weights: Array
    n_iter: int  # 0 if the answer took no search
    converged: bool
    #: X'WX of the last weighted least squares step, if there was one.
    gram: Array = None
    #: The step of a response so coarsely rounded that it decided the scale; else 0.
    rounding: float = 0.0
    errors: SamplingError = _NO_ERRORS  # A start has none.
    #: For a method that learns its noise, what the summary says of another defensible fit, if any.
    alternative: str | None = None
    outcome: Outcome | None = None  # if the response has a family


def pose_problem(
    place: Workplace, response: Response, table: Table, options: ScalingOptions
) -> Problem:
    if options.penalized:  # Any shape will do, and nothing may be p x p.
        check_rows(response.n_used)
        data = standardize(place, response, table.schema, options)
        estimated = np.r_[options.fit_intercept, np.ones(place.values.shape[1], dtype=bool)]
        census = count_rows(data.rows, data.scaling)
        check_groups(census)
        if not options.family:
            warn_if_binary(data.user.y)
        return Problem(**vars(data), schema=table.schema, census=census, estimated=estimated)
    check_size(response.n_used, place.values.shape[1] + options.fit_intercept)
    data = standardize(place, response, table.schema, options)
    return Problem.of(data, take_census(data.rows, data.scaling), table, options.family)


def standardize(
    place: Workplace, response: Response, schema: Schema, options: ScalingOptions
) -> Standardized:
    X, y = place.values, response.values
    y = y if narrows(y, backend_of(X)) else move(y, backend_of(X))
    if response.weights is None:
        user = choose_scaling(X, y, schema, options)
        rows = place.receive(StandardizedRows.of(X, y, user, None, response, place.trusted))
        return Standardized(
            rows, rows, False, 1.0, user.at(place), user, None, *_discrete(user, place)
        )
    xp, weights = backend_of(X).xp, move_like(response.weights, X)
    (used,) = xp.nonzero(weights)
    if used.shape[0] == 0:
        raise InputError(NO_WEIGHT)
    largest, positive = float(xp.max(weights)), take_rows(weights, used)
    per_weight = 1 / largest / float(xp.mean(positive / largest))
    user = choose_scaling(take_rows(X, used), take_rows(y, used), schema, options)
    rows = place.receive(
        StandardizedRows.of(X, y, user, weights * per_weight, response, place.trusted)
    )
    weighted, used = float(xp.min(positive)) < largest, move(used, place.backend)
    sample = replace(rows.take(used), mass=None)
    return Standardized(
        rows, sample, weighted, per_weight, user.at(place), user, used, *_discrete(user, place)
    )


def _discrete(user: Scaling, place: Workplace) -> tuple[Array, np.ndarray]:
    """The `labels` and `tied` of `Standardized`. Every later step is spared a wait for them."""
    columns = user.x.columns
    masks = backend_of(columns.qn).xp.stack([columns.two_valued, columns.qn == 0])
    two_valued, tied = to_numpy(masks)
    return place.backend.asarray(np.flatnonzero(two_valued)), tied
