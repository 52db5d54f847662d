"""Regressions on columns that were cleaned first, without the response.

The terms of a formula are built from cleaned values, and several responses share one set of flags.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.products import fitted_values
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._data.formulas.parsing import Term
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.options import make_generator
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.problem import Problem, StandardizedFit
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.api import Cleaned, clean_table
from crm_xp._methods.cell_model.cleaner import Cleaner
from crm_xp._methods.cell_model.effects import Effects, cleaned_terms
from crm_xp._methods.cell_model.learn import learning_size
from crm_xp._methods.pipeline import Method, Regression
from crm_xp._results.fits import RegressionFit

from .result import ConditionalFit
from .settings import SETTINGS
from .several import combine


class CleaningMethod(Method[Any, ConditionalFit], Protocol):
    log_odds_offset: float

    def estimate_cleaned(
        self,
        problem: Problem,
        cleaned: Cleaned,
        effects: Effects,
        rng: np.random.Generator,
        announce: Announce,
    ) -> tuple[StandardizedFit, Any]:
        """As ``estimate``, for rows that are clean, but for the ``effects`` of imputations."""


@stored_as("cleaned filler")
@dataclass(frozen=True)
class CleanedFiller:
    """The cleaner has the raw columns' units, and the regression those of its design."""

    units: Units
    cleaner: Cleaner

    def fill(self, X: Array) -> Array:
        return self.cleaner.fill(X)


class CleaningRegression(Regression[ConditionalFit]):
    method: CleaningMethod

    def run(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Any:
        given = self.read_all(X, y, sample_weight, groups)
        if given.formula is None or given.formula.is_plain:
            table = given.table if given.formula is None else given.formula.as_plain()
            if not given.several:
                return self.fit(table, given.responses[0])
            return combine(self._fit_each(table, given.responses, None))
        fits = self._fit_each(given.table, given.responses, given.formula.terms)
        return combine(fits) if given.several else fits[0]

    def read(
        self, X: Any, y: Any, sample_weight: Any, groups: Any = None
    ) -> tuple[Table, Response]:
        """For the bootstrap, which resamples the design."""
        given = self.read_all(X, y, sample_weight, groups)
        if given.several or (given.formula and not given.formula.is_plain):
            raise InputError(
                "The bootstrap takes one response, and for this method a formula that only adds "
                "columns. Compute the terms as columns of X, or use the fit's own standard errors."
            )
        return given.formula.as_plain() if given.formula else given.table, given.responses[0]

    def _fit_each(
        self, raw: Table, responses: Sequence[Response], terms: tuple[Term, ...] | None
    ) -> list[ConditionalFit]:
        rng, protect = make_generator(self.random_state), self.method.scaling.protect
        offset = self.method.log_odds_offset
        cleaned = clean_table(raw, protect, lambda _: offset, self.backend, self.device, rng)
        table, effects, learned = cleaned.table, cleaned.effects, None
        if terms is not None:
            learned = Terms.learn(terms, table)
            design, effects = cleaned_terms(learned, table, effects)
            schema = replace(Schema.of_names(learned.names), intercept=learned.has_intercept)
            table = Table(design, schema, raw.frame)
            raw = replace(raw, schema=replace(raw.schema, terms=learned.names))
        method = _OnCleaned(self.method, raw, cleaned, effects, learned, len(responses) > 1)
        if not raw.schema.intercept:
            method.scaling = replace(method.scaling, fit_intercept=False)
        regression: Regression[ConditionalFit] = replace(self, method=cast(Any, method))
        return [regression.fit(table, response) for response in responses]


class _OnCleaned:
    """A method for the cleaned design, whose result has the raw table's cells."""

    def __init__(
        self,
        method: CleaningMethod,
        raw: Table,
        cleaned: Cleaned,
        effects: Effects,
        terms: Terms | None,
        several: bool,
    ) -> None:
        self.method, self.name, self.raw, self.terms = method, method.name, raw, terms
        self.cleaned, self.effects, self.several = cleaned, effects, several
        given, everything = method.scaling, range(len(terms.names if terms else raw.schema.columns))
        self.scaling = ScalingOptions(
            given.fit_intercept, protect=everything, cellwise=False, penalized=given.penalized
        )

    def estimate(
        self, problem: Problem, table: Table, rng: np.random.Generator, announce: Announce
    ) -> tuple[StandardizedFit, Any]:
        units = problem.user.x
        self.scaling = replace(self.scaling, units=units)  # The further responses reuse them.
        effects = move_like(self.effects, units.scale).times(1 / units.scale)
        if self.several and not self.scaling.penalized:
            problem = replace(problem, near=least_absolute_fit(problem, rng))
        effects = move_like(effects, problem.rows.design)
        return self.method.estimate_cleaned(problem, self.cleaned, effects, rng, announce)

    def report(
        self, fit: RegressionFit, details: Any, table: Table, response: Response
    ) -> ConditionalFit:
        whole = self.method.report(fit, details, self.raw, response)
        filler = CleanedFiller(move_like(self.scaling.units, table.values), self.cleaned.cleaner)
        return replace(whole, _filler=filler, _terms=self.terms, _schema=self.raw.schema)


def least_absolute_fit(problem: Problem, rng: np.random.Generator) -> Array:
    """By reweighting, on a sample. It resists bad responses, and bad cells have been imputed."""
    rows = problem.sample
    rows = rows.take(sample_rows(rows.used, learning_size(rows.design.shape[1]), rng))
    xp, coef = backend_of(rows.design).xp, 0 * rows.design[0, :]
    for _ in range(SETTINGS.absolute_steps):
        residuals = rows.response - fitted_values(rows.design, coef)
        sizes = xp.abs(residuals)
        weights = 1 / (sizes + SETTINGS.absolute_floor * median(sizes) + problem.scaling.resolution)
        coef = coef + NormalEquations.of(rows.design, residuals, weights).solve(problem.active)
    return coef
