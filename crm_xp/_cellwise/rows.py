"""The few operations through which the CRM loop reaches the rows, for rows held in memory."""

from dataclasses import dataclass
from typing import Protocol

from .._backends import Array, backend_of, collect_chunks
from .._linalg.columns import spread_columns, take_columns
from .._linalg.products import cross_product, fitted_values
from .._problem.block import Block
from .._problem.donors import DonorPool
from .._problem.gaps import GapFiller
from .._problem.scaling import Scaling
from .._robust.neighbors import fill_from_neighbors
from .._robust.weights import hampel
from .settings import Settings
from .spadimo import Moments, Scatter, outlying_cells


@dataclass(frozen=True)
class Repair:
    """All that a partition needs to repair its rows."""

    columns: Array  # the predictors that are examined
    scatter: Scatter  # of those
    donors: Array
    coef: Array
    filler: GapFiller


class Rows(Protocol):
    """Rows with current imputations and weights. No result grows with their number."""

    def residual_sample(self, coef: Array) -> Array:
        """The residuals from which the scale is taken."""

    def response_sample(self) -> Array:
        """The responses of those same rows."""

    def weigh(self, coef: Array, scale: float) -> None: ...

    def describe(self) -> tuple[Moments, Array, Array]:
        """The weighted moments about the medians, the columns' spreads, and donors."""

    def repair(self, repair: Repair) -> None: ...

    def normal_equations(self, coef: Array) -> Array: ...


class LocalRows:
    def __init__(self, block: Block, scaling: Scaling, settings: Settings, pool: DonorPool) -> None:
        self.block, self.scaling, self.settings, self.pool = block, scaling, settings, pool
        self.weights = backend_of(block.response).xp.ones_like(block.response)
        self._coef: Array = None
        self._residuals: Array = None

    def residual_sample(self, coef: Array) -> Array:
        if coef is not self._coef:
            self._residuals = self.block.response - fitted_values(self.block.design, coef)
            self._coef = coef
        return self._residuals

    def response_sample(self) -> Array:
        return self.block.response

    def weigh(self, coef: Array, scale: float) -> None:
        self.weights = hampel(self.residual_sample(coef), scale, self.settings.hampel)

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.moments(), self.spread(), self.donors()

    def spread(self) -> Array:
        return self.settings.variant.spread(self.block, self.scaling)

    def donors(self) -> Array:
        return self.block.predictors(self.pool.choose(self.weights == 1))

    def moments(self) -> Moments:
        xp, origin = backend_of(self.weights).xp, self.scaling.x.origin
        origin = xp.concat([xp.zeros_like(origin[:1]), origin])
        return Moments(cross_product(self.block.design, self.weights, origin))

    def repair(self, repair: Repair) -> None:
        self.block, self._coef = self.block.with_rows(*self._repaired(repair)), None

    def _repaired(self, repair: Repair) -> tuple[Array, Array, Array]:
        """The rows to repair, their new predictors, and all their flags so far."""
        xp, block = backend_of(self.weights).xp, self.block
        rows, cells = self._find_cells(repair)
        old = block.predictors(rows)
        # A cell that was missing is filled afresh, now that the bad cells cannot mislead.
        gaps = xp.zeros_like(cells) if block.gaps is None else xp.take(block.gaps, rows, axis=0)
        new = self._impute(old, cells, gaps, repair)
        residuals = xp.take(self.residual_sample(repair.coef), rows)
        changed = residuals - (new - old) @ repair.coef[1:]
        accepted = self.settings.variant.accepts(residuals, changed)[:, None]
        new = xp.where(accepted, new, old)
        # A cell that its neighbours agree with is no outlier.
        return rows, new, xp.take(block.flagged, rows, axis=0) | (cells & ~gaps & (new != old))

    def _impute(self, old: Array, cells: Array, gaps: Array, repair: Repair) -> Array:
        if repair.columns.shape[0] == 1:  # No other measurement says which rows are near.
            return repair.filler.impute(old, cells | gaps)
        variant, discrete = self.settings.variant, self.scaling.x.columns.two_valued
        donors = variant.order_donors(repair.donors)
        new = fill_from_neighbors(old, cells | gaps, donors, discrete=discrete)
        z = repair.scatter.standardize(take_columns(old, repair.columns))
        return variant.place(new, cells, spread_columns(z, repair.columns, old.shape[1]))

    def _find_cells(self, repair: Repair) -> tuple[Array, Array]:
        xp, p = backend_of(self.weights).xp, self.block.flagged.shape[1]
        etas, factor = self.settings.etas, self.settings.outlyingness_factor
        (suspects,) = xp.nonzero(self.weights < 1)
        z = repair.scatter.standardize(
            take_columns(self.block.predictors(suspects), repair.columns)
        )
        imputed = take_columns(self.block.imputed_cells(suspects), repair.columns)
        (eligible,) = xp.nonzero(self.settings.variant.may_repair(z, imputed, repair.scatter))
        suspects, z = xp.take(suspects, eligible), xp.take(z, eligible, axis=0)
        cells = collect_chunks(
            lambda rows: outlying_cells(z[rows, :], repair.scatter, etas, factor), z, width=2 * p
        )
        (hit,) = xp.nonzero(xp.any(cells, axis=1))
        return xp.take(suspects, hit), spread_columns(
            xp.take(cells, hit, axis=0), repair.columns, p
        )

    def normal_equations(self, coef: Array) -> Array:
        design, residuals = self.block.design, self.residual_sample(coef)
        return self.settings.variant.normal_equations(design, residuals, self.weights, coef[0])
