"""The steps of a regression on the cell model, with or without a penalty."""

from dataclasses import dataclass, field, replace
from typing import Any

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._data.inputs.options import make_generator
from crm_xp._data.inputs.review import by_columns
from crm_xp._data.inputs.table import Table
from crm_xp._data.inputs.tidiness import warn_of_many_levels
from crm_xp._data.reading import Inputs, Roles, read_inputs
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._methods.cell_model.cleaner import Cleaner, replacements
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.pipeline import Near, Regression
from crm_xp._results.build import CellDetails, cellwise_fit, regression_fit
from crm_xp._results.cells import lay_out
from crm_xp._results.counts import count_extreme_cells
from crm_xp._results.fits import RegressionFit, filler_of

from .design import Derived, Design
from .result import CleanedFiller, ConditionalFit
from .several import combine
from .study import Study, pose_study


@dataclass(frozen=True)
class Estimate:
    """One response's fit, in standardised units."""

    problem: Problem
    fit: StandardizedFit
    cutoffs: tuple[float, float]  # as in `CellwiseFit`
    fields: dict[str, Any] = field(default_factory=dict)  # that the method's kind of result adds


@dataclass(frozen=True)
class Estimates:
    each: list[Estimate]
    design: Design
    cells: Findings  # those to report
    cleaner: Cleaner  # for new rows, in standardised units


@dataclass(frozen=True)
class Results:
    """The same in the user's units. It is small, so the standardised rows can be freed."""

    inputs: Inputs
    fits: list[RegressionFit]
    cells: list[CellDetails]
    fields: list[dict[str, Any]]

    @classmethod
    def of(cls, name: str, study: Study, found: Estimates) -> "Results":
        inputs, raw, design = study.inputs, study.raw, found.design
        table, terms = inputs.table, design.terms if isinstance(design, Derived) else None
        table = replace(table, schema=replace(table.schema, terms=terms.names)) if terms else table
        cells = replacements(table, raw.rows, found.cells, raw.user.x)
        cells = found.cleaner.with_fixed_values(cells, table)
        cleaner = replace(found.cleaner.trained_on(raw.rows, table), units=raw.user.x)
        cleaner = move_like(cleaner, table.values)
        extreme = count_extreme_cells(raw.rows, raw.scaling.x, table.schema)
        fits = [
            regression_fit(name, table, response, own.problem, own.fit)
            for response, own in zip(inputs.responses, found.each, strict=True)
        ]
        filler = _filler(fits[0], design, cleaner, table.values)
        shared = {"_cleaner": cleaner, "_terms": terms, "_filler": filler}
        return cls(
            replace(inputs, table=table),
            fits,
            [CellDetails(cells, extreme, own.cutoffs) for own in found.each],
            [
                shared | {k: move_like(v, table.values) for k, v in own.fields.items()}
                for own in found.each
            ],
        )

    def as_fit(self, kind: type[ConditionalFit]) -> Any:
        table, fits = self.inputs.table, []
        with backend_of(table.values).current():
            laid_out = lay_out(table, self.cells[0].replacements)
            parts = zip(self.fits, self.cells, self.fields, self.inputs.responses, strict=True)
            for fit, cells, fields, response in parts:
                fit = cellwise_fit(fit, replace(cells, laid_out=laid_out), table, response)
                fits.append(kind(**vars(fit) | fields))
        return combine(fits) if len(fits) > 1 else fits[0]


def _filler(fit: RegressionFit, design: Design, cleaner: Cleaner, like: Array) -> Any:
    """What fills the gaps of new rows that are not cleaned, and has the units of the design."""
    if isinstance(design, Derived):
        return CleanedFiller(move_like(design.units, like), cleaner)
    return filler_of(fit) or cleaner


class CellModelRegression(Regression):
    """Its method has ``estimate(study, rng, announce)``, and the class of its ``result``."""

    def read(self, X: Any, y: Any, roles: Roles) -> Inputs:
        intercept = self.method.scaling.fit_intercept
        reading = replace(
            self.reading, family=self.method.family, protect=self.method.scaling.protect
        )
        reading = replace(reading, may_absorb=self.method.may_absorb)
        inputs = read_inputs(X, y, roles, reading, intercept=intercept, raw=True)
        warn_of_many_levels(inputs.table.schema)
        return inputs

    def method_for(self, table: Table) -> Any:
        method = super().method_for(table)
        if table.review is not None:
            method.scaling = replace(method.scaling, protect=by_columns(method.scaling.protect))
        return method

    def fit(self, inputs: Inputs, near: Near = None) -> Any:
        method, rng = self.method_for(inputs.table), make_generator(self.execution.random_state)
        with self.execution.started(method.name, inputs.table) as (place, announce):
            study = pose_study(place, inputs, method.scaling, near)
            found = method.estimate(study, rng, announce)
            announce("results")
            results = Results.of(method.name, study, found)
            del study, found
            return results.as_fit(method.result)
