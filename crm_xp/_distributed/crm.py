"""CRM on partitions: the loop's operations, and the fit around it."""

from dataclasses import replace

import numpy as np

from .._backends import Array
from .._cellwise.crm import CRM
from .._cellwise.loop import Loop
from .._cellwise.operations import LocalRows, Repair, RowOperations, in_memory
from .._cellwise.start import find_start
from .._linalg.sandwich import Sandwich, inverse_among
from .._linalg.sums import Moments, NormalEquations
from .._problem.census import warn_of_contamination
from .._problem.errors import Errors, sandwich_of
from .._progress import Announce
from .._results.build import regression_fields
from .._results.fits import RegressionFit
from .driver import Driver
from .fit import DistributedFit
from .outcome import Totals, row_results, totals
from .passes import Passes
from .start import polish_start
from .visit import PartitionRows, Step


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


def fit_crm(
    method: CRM, driver: Driver, rng: np.random.Generator, announce: Announce
) -> DistributedFit:
    problem, passes, settings = driver.problem, driver.passes, method.settings
    warn_of_contamination(problem.census)
    if problem.census.n_incomplete:
        problem.fill_gaps()
        passes.pending.append(Step(PartitionRows.fill_gaps, (problem.filler,)))
    announce("robust start")
    start = find_start(method.start, problem, settings.variant, rng)
    if method.is_mm(start) and (driver.has_more_rows or not problem.exact):
        start = replace(start, coef=polish_start(passes, problem, start.coef))
    rows = DistributedRows(in_memory(problem, settings, driver.pool), passes)
    fit = Loop(rows, problem, settings).run(start, announce)

    announce("results")
    found, sandwich = passes.total(
        _outcome, fit.coef, fit.scale, inverse_among(fit.gram, problem.active)
    )
    errors = Errors.of(sandwich, fit.gram, problem.active, problem.census.n_effective)
    fit = replace(fit, errors=errors.biased_by(found.cells.n_repaired))
    fields = regression_fields("CRM", driver.table, driver.response, problem, fit)
    shown = settings.variant.report(fields, driver.table.values, driver.response, method.scaling)
    lazy = passes.lazily(row_results, fit.coef, shown["intercept"] - fields["intercept"])
    return DistributedFit(**driver.result_fields(RegressionFit(**shown), found, *lazy))


def _outcome(
    partition: PartitionRows, coef: Array, scale: float, inverse_gram: Array
) -> tuple[Totals, Sandwich]:
    score = partition.settings.score(scale)
    return totals(partition, coef), sandwich_of(partition.rows, coef, score, inverse_gram)
