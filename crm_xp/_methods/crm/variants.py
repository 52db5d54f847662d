"""The paper's algorithm, our guards on it, and the ways in which R's crmReg departs from it."""

from dataclasses import replace
from functools import partial

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import warn
from crm_xp._core.linalg.columns import keep_rows, with_ones
from crm_xp._core.linalg.subsets import squared_distance_without
from crm_xp._core.linalg.sums import NormalEquations, Scatter
from crm_xp._core.statistics.location import median
from crm_xp._core.statistics.neighbors import MAX_DONORS
from crm_xp._data.inputs.response import Response
from crm_xp._data.standardizing.columns import summarize_columns
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import ScalingOptions
from crm_xp._data.standardizing.units import Units
from crm_xp._methods.mm_lts.mm import mm_estimate, mm_start
from crm_xp._results.fits import RegressionFit, doubt_of, unrepaired_residuals

from .spadimo import outlying_cutoff

#: With more coefficients a row than this, the median residual understates the scale by over 15%.
_CROWDED = 1 / 6
#: A column whose trusted rows vary this many times more than Qn says has a second mode.
_SECOND_MODE = 10
#: The mass in the start of a row with a lone far cell. At 0.2, bad cells in 4% of closely
#: correlated columns still bend the slopes; less than 0.1 gains little, and wastes long tails.
_SUSPECT_MASS = 0.1


class Paper:
    """CRM as Filzmoser, Höppner, Ortner, Serneels and Verdonck (2020) describe it."""

    #: The scale for all columns when one has a zero scale; None treats that column alone.
    common_fallback: str | None = None
    #: Whether an exact linear relation among half of the rows is the answer.
    keeps_exact_fit = True
    #: The examined columns that a repair needs. SPADIMO itself needs two.
    fewest_columns = 1
    #: The default for the option. Up to this many rows, the neighbours are the published method's.
    max_donors = 10_000
    exact_qn = False
    mm_start = staticmethod(mm_start)

    def start_mass(self, rows: StandardizedRows, units: Units) -> Array:
        """What each row counts for in the M-step of the start.

        Among correlated columns, MM can keep one column's bad cells by moving its slope to the
        others. It then has a minimum for each such choice, and the loop stays in it. A true tail
        tends to show in several cells, or else has leverage enough to count at this mass.
        """
        xp, lone = backend_of(rows.design).xp, rows.with_a_lone_cell(units)
        return rows.weighted(xp.where(lone, _SUSPECT_MASS, xp.ones_like(rows.response)))

    def may_repair(self, z: Array, imputed: Array, scatter: Scatter) -> Array:
        """Which of the downweighted rows are examined, given the cells that are already imputed."""
        xp = backend_of(z).xp
        return xp.ones_like(z[:, 0], dtype=xp.bool)

    def accepts(self, before: Array, after: Array) -> Array:
        """Which repairs stand, given the rows' residuals before and after them."""
        xp = backend_of(before).xp
        return xp.ones_like(before, dtype=xp.bool)

    def shrinkage(self, n: int, d: int) -> float:
        """The scale of the residuals over that of the errors, for d coefficients on n rows.

        Least squares gives sqrt(1 - d/n), and the power is raised for what reweighting adds.
        """
        return float(1 - d / n) ** 0.7 if d > _CROWDED * n else 1.0

    def widen(self, spread: Array, covariance: Array) -> Array:
        """In Qn units, a column with a far second mode would be every row's largest cell."""
        xp = backend_of(spread).xp
        deviation = xp.sqrt(xp.linalg.diagonal(covariance))
        return xp.where(deviation > _SECOND_MODE * spread, deviation, spread)

    def order_donors(self, donors: Array) -> Array:
        """Of donors that are equally near, the first in this order is taken."""
        return donors

    def place(self, imputed: Array, cells: Array, z: Array) -> Array:
        """Write the imputed values to the flagged cells."""
        return imputed

    def normal_equations(
        self, design: Array, residuals: Array, weights: Array, level: Array
    ) -> NormalEquations:
        """The equations of the refit, given the current intercept, ``level``."""
        return NormalEquations.of(design, residuals, weights)

    def report(
        self, fit: RegressionFit, X: Array, response: Response, options: ScalingOptions
    ) -> RegressionFit:
        """The fit as it is reported, given the original data."""
        return fit

    def spread(self, rows: StandardizedRows, units: Units) -> Array:
        """The scales by which SPADIMO compares the cells of a row."""
        return units.spread


class Guarded(Paper):
    """The paper's method, with two conditions that keep it from rewriting good cells."""

    max_donors = MAX_DONORS

    def may_repair(self, z: Array, imputed: Array, scatter: Scatter) -> Array:
        """A row that is not outlying in X has its fault in y, if it has one.

        Only measured cells count, or a noisy imputation would get its row repaired again.
        """
        xp, distance = backend_of(z).xp, squared_distance_without(z, imputed, scatter.precision)
        return (distance > outlying_cutoff(imputed, z)) & ~xp.all(imputed, axis=1)

    def accepts(self, before: Array, after: Array) -> Array:
        """The cells were blamed for the residual, so replacing them must shrink it."""
        xp = backend_of(before).xp
        return xp.abs(after) < xp.abs(before)

    def report(
        self, fit: RegressionFit, X: Array, response: Response, options: ScalingOptions
    ) -> RegressionFit:
        if doubt := doubt_of(fit):
            warn(f"This CRM fit may be poor. {doubt}")
        return fit


class CrmReg(Paper):
    """The numbers of crmReg 1.0.4, for reproducing published results."""

    common_fallback = "std"
    keeps_exact_fit = False
    fewest_columns = 2
    exact_qn = True
    mm_start = staticmethod(partial(mm_estimate, plain=True))

    def start_mass(self, rows: StandardizedRows, units: Units) -> Array:
        return rows.weighted(backend_of(rows.design).xp.ones_like(rows.response))

    def shrinkage(self, n: int, d: int) -> float:
        return 1.0

    def widen(self, spread: Array, covariance: Array) -> Array:
        return spread

    def order_donors(self, donors: Array) -> Array:
        """The later donor wins, as in the one tie that crmReg's results on the nutrients show."""
        return backend_of(donors).xp.flip(donors, axis=0)

    def place(self, imputed: Array, cells: Array, z: Array) -> Array:
        """The values, in column order, go to the flagged cells in order of decreasing size."""
        xp = backend_of(z).xp
        in_column_order = xp.argsort(xp.astype(~cells, xp.int8), axis=1, stable=True)
        by_size = xp.argsort(xp.where(cells, -xp.abs(z), xp.inf), axis=1, stable=True)
        source = xp.take_along_axis(in_column_order, xp.argsort(by_size, axis=1), axis=1)
        return xp.where(cells, xp.take_along_axis(imputed, source, axis=1), imputed)

    def normal_equations(
        self, design: Array, residuals: Array, weights: Array, level: Array
    ) -> NormalEquations:
        """X and y are multiplied by the root of the weights, but the column of ones is not."""
        xp = backend_of(design).xp
        root, kept = xp.sqrt(weights), xp.astype(weights >= 1e-6, weights.dtype)
        design = with_ones(design[:, 1:] * root[:, None])
        return NormalEquations.of(design, (residuals + level) * root - level, kept)

    def report(
        self, fit: RegressionFit, X: Array, response: Response, options: ScalingOptions
    ) -> RegressionFit:
        """The intercept is the centre of the residuals on the original data."""
        if not options.fit_intercept:
            return fit
        residuals = unrepaired_residuals(fit, X, response.values)
        if response.weights is not None:
            (residuals,) = keep_rows(response.weights > 0, residuals)
        center = backend_of(X).xp.mean if options.center == "mean" else median
        shift = float(center(residuals))
        return replace(fit, intercept=fit.intercept + shift, residuals=fit.residuals - shift)

    def spread(self, rows: StandardizedRows, units: Units) -> Array:
        """Qn of the columns as they are now, imputations included."""
        return summarize_columns(rows.design[:, 1:], exact=True).spread


VARIANTS = {"guarded": Guarded(), "paper": Paper(), "crmreg": CrmReg()}
