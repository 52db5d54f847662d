"""The paper's algorithm, and the ways in which R's crmReg departs from it."""

from dataclasses import replace
from typing import TypeVar

from .._backends import Array, backend_of
from .._casewise.mm import mm_estimate, mm_start
from .._linalg.products import normal_equations
from .._problem.block import Block, with_ones
from .._problem.scaling import Scaling
from .._results.fits import RegressionFit
from .._robust.columns import summarize_columns
from .._robust.location import median

Fit = TypeVar("Fit", bound=RegressionFit)


class Paper:
    """CRM as Filzmoser, Höppner, Ortner, Serneels and Verdonck (2020) describe it."""

    #: The scale for all columns when one has a zero scale; None treats that column alone.
    common_fallback: str | None = None
    #: Whether an exact linear relation among half of the rows is the answer.
    keeps_exact_fit = True
    mm_start = staticmethod(mm_start)

    def order_donors(self, donors: Array) -> Array:
        """Of donors that are equally near, the first in this order is taken."""
        return donors

    def place(self, imputed: Array, cells: Array, z: Array) -> Array:
        """Write the imputed values to the flagged cells."""
        return imputed

    def normal_equations(
        self, design: Array, residuals: Array, weights: Array, level: Array
    ) -> Array:
        """The equations of the refit, given the current intercept, ``level``."""
        return normal_equations(design, residuals, weights)

    def report(self, fit: Fit, X: Array, y: Array, center: str) -> Fit:
        """The fit as it is reported, given the original data."""
        return fit

    def spread(self, block: Block, scaling: Scaling) -> Array:
        """The scales by which SPADIMO compares the cells of a row."""
        return scaling.x.spread


class CrmReg(Paper):
    """The numbers of crmReg 1.0.4, for reproducing published results."""

    common_fallback = "std"
    keeps_exact_fit = False
    mm_start = staticmethod(mm_estimate)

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
    ) -> Array:
        """X and y are multiplied by the root of the weights, but the column of ones is not."""
        xp = backend_of(design).xp
        root, kept = xp.sqrt(weights), xp.astype(weights >= 1e-6, weights.dtype)
        design = with_ones(design[:, 1:] * root[:, None])
        return normal_equations(design, (residuals + level) * root - level, kept)

    def report(self, fit: Fit, X: Array, y: Array, center: str) -> Fit:
        """The intercept is the centre of the residuals on the original data."""
        xp = backend_of(X).xp
        residuals = y - fit._filler.fill(X) @ fit.coef
        intercept = float(xp.mean(residuals) if center == "mean" else median(residuals))
        return replace(
            fit, intercept=intercept, residuals=fit.residuals + fit.intercept - intercept
        )

    def spread(self, block: Block, scaling: Scaling) -> Array:
        """Qn of the columns as they are now, imputations included."""
        return summarize_columns(block.design[:, 1:]).spread


VARIANTS = {"paper": Paper(), "crmreg": CrmReg()}
