"""The standardised columns whose cells are flagged, and the regressions that are fitted to them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, move, move_like, narrows
from crm_xp._core.errors import muted
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, Workplace
from crm_xp._data.reading import Inputs
from crm_xp._data.standardizing.census import RowCensus, check_rows
from crm_xp._data.standardizing.problem import Problem, Standardized, pose_problem, standardize
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import ScalingOptions, response_units
from crm_xp._data.standardizing.ties import binary_values
from crm_xp._data.standardizing.units import Units
from crm_xp._methods.cell_model.cleaner import Cleaner, Model
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.pipeline import Near

from .design import COLUMNS, Derived, Design
from .regression import FilledRows


@dataclass(frozen=True)
class Equation:
    """One response's regression on the sample."""

    problem: Problem
    rows: StandardizedRows  # of its design, and only those that have this response
    used: Array = None  # their indices in the sample, if some lack it


@dataclass(frozen=True)
class OnColumns:
    """One response, and slopes for the columns as they are."""

    inputs: Inputs
    raw: Problem
    family: bool = False

    @property
    def n_rows(self) -> int:
        return self.raw.census.n_rows

    def equations(
        self, sample: StandardizedRows, model: Model, imputed: Sequence[Any]
    ) -> tuple[Design, list[Equation]]:
        """The design under a cell ``model``, and the regressions on its ``imputed`` sample."""
        return COLUMNS, [Equation(self.raw, sample)]

    @contextmanager
    def filled(self, design: Any, found: Findings) -> Iterator[list[tuple[Problem, FilledRows]]]:
        """Each response's regression on all rows."""
        with COLUMNS.filled(self.raw.rows, [found]) as filled:
            yield [(self.raw, filled)]


@dataclass(frozen=True)
class OnDerived:
    """A formula's terms, or several responses. Each has a `Problem` of the cleaned design."""

    inputs: Inputs
    raw: Standardized  # with each response in its own units, as a column if there are several
    y_units: list[Units]
    options: ScalingOptions
    near: Near = None
    census: RowCensus | None = None  # of all rows, if these are only some of them

    @property
    def n_rows(self) -> int:
        return self.census.n_rows if self.census else self.raw.sample.design.shape[0]

    @property
    def family(self) -> bool:
        return self.options.family

    @classmethod
    def of(cls, place: Workplace, inputs: Inputs, options: ScalingOptions) -> "OnDerived":
        X, backend = place.values, backend_of(place.values)
        joint = _joint(inputs.responses)
        check_rows(joint.n_used)
        raw = standardize(place, joint, inputs.table.schema, options)
        ys = [
            r.values if narrows(r.values, backend) else move(r.values, backend)
            for r in inputs.responses
        ]
        y_units = [
            response_units(y, r.weights, options) for y, r in zip(ys, inputs.responses, strict=True)
        ]
        rows, xp = raw.rows, place.backend.xp
        rows.positions = place.backend.arange(X.shape[0])
        if len(ys) > 1:
            own = (
                rows.response_of(y, replace(raw.user, y=u))
                for y, u in zip(ys, y_units, strict=True)
            )
            rows.response = xp.stack(list(own), axis=1)
        sample = rows if raw.used is None else replace(rows.take(raw.used), mass=None)
        return cls(inputs, replace(raw, sample=sample), y_units, options)

    def equations(
        self, sample: StandardizedRows, model: Model, imputed: Sequence[Any]
    ) -> tuple[Design, list[Equation]]:
        units = self.raw.user.x
        ranges = Cleaner(units, model).ranges
        design = Derived(self._terms(model), ranges, units, self.inputs.table)
        values = design.expected(sample, imputed)[0]
        equations: list[Equation] = []
        for j, response in enumerate(self.inputs.responses):
            known = design.units if equations else None
            with muted():  # All rows give the same warnings, and fewer false ones.
                problem = self._pose(
                    j, values, response.take(sample.positions), design.terms, known
                )
            design, problem = replace(design, units=problem.user.x), problem.starting_at(self.near)
            used = (
                problem.used
                if response.weights is not None and problem.used.shape[0] < values.shape[0]
                else None
            )
            equations.append(Equation(problem, problem.sample, used))
        return design, equations

    @contextmanager
    def filled(self, design: Any, found: Findings) -> Iterator[list[tuple[Problem, FilledRows]]]:
        raw, pairs = self.raw.rows, []
        values, errors = design.expected(raw, [found])
        errors, first = design.standardized(errors, raw.design), None
        for j, response in enumerate(self.inputs.responses):
            problem = self._pose(j, values, response, design.terms, design.units)
            rows, first = problem.rows, first or problem.rows
            rows.design, rows.flagged = first.design, first.flagged  # One copy serves them all.
            rows.response = raw.response if raw.response.ndim == 1 else raw.response[:, j]
            filled = FilledRows.of(rows, errors)
            pairs.append((replace(problem, census=self.census or problem.census), filled))
        del values
        yield pairs

    def _terms(self, model: Model) -> Terms | None:
        """Their knots and centres are learned from the cells that look good without a response."""
        terms, table, rows = self.inputs.terms, self.inputs.table, self.raw.rows
        if terms is None or isinstance(terms, Terms):
            return terms
        found = move_like(Cleaner(self.raw.scaling.x, model).examine(rows), table.values)
        good, bad = table.values.copy(), found.odds > 0
        good[found.rows[bad], found.columns[bad]] = np.nan
        learned = Terms.learn(terms, replace(table, values=good))
        learned.checked(replace(table, values=good))
        return learned

    def _pose(
        self, j: int, values: Array, response: Response, terms: Terms | None, units: Units | None
    ) -> Problem:
        given, backend = self.inputs.table, backend_of(self.raw.rows.design)
        schema = (
            given.schema.without_declarations() if terms is None else Schema.of_names(terms.names)
        )
        table = Table(
            values, schema, given.frame if values.shape[0] == given.values.shape[0] else None
        )
        options = ScalingOptions(
            self.options.fit_intercept,
            protect=range(len(schema.columns)),
            cellwise=False,
            penalized=self.options.penalized,
            family=self.options.family,
            units=units,
            y_units=self.y_units[j],
        )
        return _pose(Workplace.of(values, backend), response, table, options)


Study = OnColumns | OnDerived


def pose_study(place: Workplace, inputs: Inputs, options: ScalingOptions, near: Near) -> Study:
    if inputs.terms is not None or len(inputs.responses) > 1:
        return replace(OnDerived.of(place, inputs, options), near=near)
    problem = _pose(place, inputs.responses[0], inputs.table, options)
    return OnColumns(inputs, problem.starting_at(near), options.family)


def _pose(place: Workplace, response: Response, table: Table, options: ScalingOptions) -> Problem:
    return keeping_both_values(pose_problem(place, response, table, options), options)


def keeping_both_values(problem: Problem, options: ScalingOptions) -> Problem:
    """For a binary y with no family, the scale is at least the gap, so that no row is rejected."""
    if options.family or not (values := binary_values(problem.scaling.y)):
        return problem
    return replace(problem, scaling=replace(problem.scaling, least_scale=values[1] - values[0]))


def _joint(responses: list[Response]) -> Response:
    """Stands for several responses: it uses every row that one of them does, and says nothing."""
    first, backend = responses[0], backend_of(responses[0].values)
    if len(responses) == 1:
        return first
    xp, weights = backend.xp, [response.weights for response in responses]
    with backend.current():
        complete = any(own is None for own in weights)
        most = None if complete else backend_of(weights[0]).xp.max(xp.stack(weights), axis=0)
        return replace(first, values=xp.zeros_like(first.values), weights=most)
