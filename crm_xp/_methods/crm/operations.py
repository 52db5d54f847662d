"""The few operations through which the CRM loop reaches the rows, for rows held in memory."""

from dataclasses import dataclass
from typing import Protocol

from crm_xp._core.backends import Array, backend_of, collect_chunks, take
from crm_xp._core.linalg.columns import keep_rows, spread_columns, take_columns
from crm_xp._core.linalg.products import cross_product, fitted_values
from crm_xp._core.linalg.sums import Moments, NormalEquations, Scatter
from crm_xp._core.statistics.neighbors import fill_from_neighbors
from crm_xp._core.statistics.weights import hampel
from crm_xp._data.standardizing.gaps import GapFiller
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import Scaling

from .donors import DonorPool
from .options import Settings
from .spadimo import outlying_cells
from .variants import Paper


@dataclass(frozen=True)
class Repair:
    """All that a partition needs to repair its rows."""

    columns: Array  # the predictors that are examined
    spread: Array  # of those
    scatter: Scatter  # of those, in spreads
    donors: Array
    coef: Array
    filler: GapFiller

    def center(self, X: Array) -> Array:
        return take_columns(X, self.columns) / self.spread - self.scatter.mean


class RowOperations(Protocol):
    """On Dask, residuals and weights are a sample's, so no result grows with the rows."""

    @property
    def weights(self) -> Array: ...

    def residuals(self, coef: Array) -> Array: ...

    def weigh(self, coef: Array, scale: float) -> None: ...

    def describe(self) -> tuple[Moments, Array, Array]:
        """The weighted moments about the medians, the columns' spreads, and donors."""

    def repair(self, repair: Repair) -> None: ...

    def normal_equations(self, coef: Array) -> NormalEquations: ...


class LocalRows:
    def __init__(
        self, rows: StandardizedRows, scaling: Scaling, settings: Settings, pool: DonorPool
    ) -> None:
        self.rows, self.scaling, self.settings, self.pool = rows, scaling, settings, pool
        self.units = scaling.x
        self.weights = backend_of(rows.response).xp.ones_like(rows.response)
        self._coef: Array = None  # of the residuals that are cached
        self._residuals: Array = None

    @property
    def variant(self) -> Paper:
        return self.settings.variant

    def residuals(self, coef: Array) -> Array:
        if coef is not self._coef:
            self._residuals = self.rows.response - fitted_values(self.rows.design, coef)
            self._coef = coef
        return self._residuals

    def weigh(self, coef: Array, scale: float) -> None:
        self.weights = hampel(self.residuals(coef), scale, self.settings.hampel)

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.moments(), self.spread(), self.donors()

    def spread(self) -> Array:
        return self.variant.spread(self.rows, self.units)

    def donors(self) -> Array:
        return self.rows.predictors(self.pool.choose(self.weights == 1))

    def moments(self) -> Moments:
        xp, origin = backend_of(self.weights).xp, self.units.origin
        origin = xp.concat([xp.zeros_like(origin[:1]), origin])
        weights = self.rows.counted(self.weights)
        return Moments(
            cross_product(self.rows.design, weights, origin if bool(xp.any(origin != 0)) else None)
        )

    def normal_equations(self, coef: Array) -> NormalEquations:
        design, residuals = self.rows.design, self.residuals(coef)
        return self.variant.normal_equations(
            design, residuals, self.rows.weighted(self.weights), coef[0]
        )

    def repair(self, repair: Repair) -> None:
        xp, (rows, cells) = backend_of(self.weights).xp, self._find_cells(repair)
        old, gaps = self.rows.predictors(rows), self.rows.gaps_in(rows)
        new = self._impute(old, cells, gaps, repair)
        before = take(self.residuals(repair.coef), rows)
        accepted = self.variant.accepts(before, before - (new - old) @ repair.coef[1:])
        new = xp.where(accepted[:, None], new, old)
        # A cell that its neighbours agree with is no outlier.
        flagged = take(self.rows.flagged, rows) | (cells & ~gaps & (new != old))
        self.rows.overwrite(rows, new, flagged)
        self._coef = None

    def _find_cells(self, repair: Repair) -> tuple[Array, Array]:
        """The rows to repair, and their outlying cells."""
        xp, p = backend_of(self.weights).xp, self.rows.flagged.shape[1]
        etas, factor = self.settings.etas, self.settings.outlyingness_factor
        (rows,) = xp.nonzero(self.rows.counted(1 - self.weights) > 0)
        z = repair.center(self.rows.predictors(rows))
        imputed = take(self.rows.flagged, rows) | self.rows.gaps_in(rows)
        eligible = self.variant.may_repair(z, take_columns(imputed, repair.columns), repair.scatter)
        rows, z = keep_rows(eligible, rows, z)
        cells = collect_chunks(
            lambda some: outlying_cells(z[some, :], repair.scatter, etas, factor), z, width=2 * p
        )
        rows, cells = keep_rows(xp.any(cells, axis=1), rows, cells)
        return rows, spread_columns(cells, repair.columns, p)

    def _impute(self, old: Array, cells: Array, gaps: Array, repair: Repair) -> Array:
        """A cell that was missing is filled afresh, now that the bad cells cannot mislead."""
        if repair.columns.shape[0] == 1:  # No other measurement says which rows are near.
            return repair.filler.impute(old, cells | gaps)
        donors, discrete = self.variant.order_donors(repair.donors), self.units.columns.two_valued
        new = fill_from_neighbors(old, cells | gaps, donors, discrete=discrete)
        z = spread_columns(repair.center(old), repair.columns, old.shape[1])
        return self.variant.place(new, cells, z)


class WeightedRows:
    """Rows with sample weights. Each step is also taken on the sample, for scales and donors."""

    def __init__(self, whole: LocalRows, sample: LocalRows) -> None:
        self.whole, self.sample = whole, sample

    @property
    def weights(self) -> Array:
        return self.whole.weights

    def residuals(self, coef: Array) -> Array:
        return self.sample.residuals(coef)

    def weigh(self, coef: Array, scale: float) -> None:
        self.whole.weigh(coef, scale)
        self.sample.weigh(coef, scale)

    def describe(self) -> tuple[Moments, Array, Array]:
        return self.whole.moments(), self.sample.spread(), self.sample.donors()

    def repair(self, repair: Repair) -> None:
        self.whole.repair(repair)
        self.sample.repair(repair)

    def normal_equations(self, coef: Array) -> NormalEquations:
        return self.whole.normal_equations(coef)


def in_memory(problem: Problem, settings: Settings, pool: DonorPool) -> RowOperations:
    sample = LocalRows(problem.sample, problem.scaling, settings, pool)
    if problem.sample is problem.rows:
        return sample
    return WeightedRows(LocalRows(problem.rows, problem.scaling, settings, pool), sample)
