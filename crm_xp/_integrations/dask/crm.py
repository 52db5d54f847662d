"""CRM on partitions: the loop's operations, and the fit around it."""

from dataclasses import replace

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.products import cross_product
from crm_xp._core.linalg.sandwich import Sandwich, inverse_among
from crm_xp._core.linalg.sums import Moments, NormalEquations
from crm_xp._core.statistics.scale import m_scale
from crm_xp._core.statistics.weights import M_TUNING, bisquare
from crm_xp._data.standardizing.census import warn_of_contamination
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.sampling_error import SamplingError, sandwich_of
from crm_xp._methods.conditional.study import OnColumns
from crm_xp._methods.crm.api import CRM
from crm_xp._methods.crm.loop import Loop
from crm_xp._methods.crm.operations import LocalRows, Repair, RowOperations, in_memory
from crm_xp._methods.crm.start import find_start
from crm_xp._results.build import regression_fit

from .driver import Driver
from .outcome import Totals, row_results, totals
from .passes import Passes
from .result import DistributedFit
from .worker import PartitionRows, Step

# How much further than a reweighting step a Newton step may go. On clean data it goes 1.2 times.
_LONGEST_STRETCH = 5


class DistributedRows:
    """Each step is taken at once on the driver's sample, and on the partitions in the next pass.

    A repair treats each row on its own, so the sample stays a true sample of the repaired rows.
    It gives the scale, the scatter and the donors with no pass; only the refit's sums need one.
    """

    def __init__(self, sample: RowOperations, passes: Passes) -> None:
        self.sample, self.passes = sample, passes

    @property
    def weights(self) -> Array:
        return self.sample.weights

    def residuals(self, coef: Array) -> Array:
        return self.sample.residuals(coef)

    def weigh(self, coef: Array, scale: float) -> None:
        self.sample.weigh(coef, scale)
        self.passes.repeated = [Step(LocalRows.weigh, (coef, scale))]

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.sample.describe()

    def repair(self, repair: Repair) -> None:
        self.sample.repair(repair)
        self.passes.pending += [*self.passes.repeated, Step(LocalRows.repair, (repair,))]

    def normal_equations(self, coef: Array) -> NormalEquations:
        return self.passes.total(LocalRows.normal_equations, coef)


def fit_crm(driver: Driver) -> DistributedFit:
    assert isinstance(driver.study, OnColumns)  # A formula's terms are its columns.
    method: CRM = driver.method
    problem, passes, settings = driver.study.raw, driver.passes, method.settings
    table, (response,) = driver.study.inputs.table, driver.study.inputs.responses
    announce = driver.announce
    warn_of_contamination(problem.census)
    if problem.census.n_incomplete:
        problem.fill_gaps()
        passes.pending.append(Step(PartitionRows.fill_gaps, (problem.filler,)))
    announce("robust start")
    start = find_start(method.start, problem, settings.variant, driver.rng)
    if method.is_mm(start) and (driver.has_more_rows or problem.weighted):
        start = replace(start, coef=polish_start(passes, problem, start.coef))
    rows = DistributedRows(in_memory(problem, settings, driver.pool), passes)
    fit = Loop(rows, problem, settings).run(start, announce)

    announce("results")
    found, sandwich = passes.total(
        _outcome, fit.coef, fit.scale, inverse_among(fit.gram, problem.active)
    )
    errors = SamplingError.of(sandwich, fit.gram, problem.active, problem.census.n_effective)
    fit = replace(fit, errors=errors.biased_by(found.cells.n_repaired))
    plain = regression_fit("CRM", table, response, problem, fit)
    shown = settings.variant.report(plain, table.values, response, method.scaling)
    lazy = passes.lazily(row_results, fit.coef, shown.intercept - plain.intercept)
    return driver.result(shown, found, *lazy)


def _outcome(
    partition: PartitionRows, coef: Array, scale: float, inverse_gram: Array
) -> tuple[Totals, Sandwich]:
    score = partition.settings.score(scale)
    sandwich = sandwich_of(partition.rows, coef, score, inverse_gram)
    return totals(partition, partition.residuals(coef)), sandwich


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
    mass = partition.variant.start_mass(partition.rows, partition.units)
    root_gram = cross_product(design, mass * xp.sqrt(weights))
    return NormalEquations.of(design, residuals, mass * weights), root_gram
