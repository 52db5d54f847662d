"""A table's cells beside their levels, in the rows that were fitted and in new ones."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._data.inputs.factors import lacking
from crm_xp._data.inputs.table import Table
from crm_xp._data.panels import times_of
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.cells import Replacements

from .levels import Levels, learn_levels, medians_by_level
from .settings import LEVELS


@dataclass(frozen=True)
class Cells:
    """Some rows in the user's units, with NaN where a cell cannot be used, and their levels."""

    X: Array
    levels: Levels
    units: Units

    def take(self, rows: Array) -> "Cells":
        return replace(self, X=take(self.X, rows), levels=self.levels.take(rows))

    def deviations(self, modelled: Array) -> Array:
        xp = backend_of(self.X).xp
        return xp.where(modelled, (self.X - self.levels.center) / self.levels.spread, 0.0)


@stored_as("unit levels")
@dataclass(frozen=True)
class UnitLevels:
    of_units: Levels
    fixed: Array  # (p,) the columns that have one value for each unit
    #: For each further factor that is absorbed, such as the year, what its levels add to a cell's.
    shared: tuple[Array, ...]

    @classmethod
    def learn(cls, table: Table, units: Units) -> tuple["UnitLevels", Cells]:
        """And the table's cells, each with the level that its unit's other rows give."""
        X, (codes, *others) = usable_cells(table, units), _codes(table, units)
        xp, factors = backend_of(X).xp, table.schema.factors
        n_units, shared = len(factors.units.levels), []
        own = xp.where(used_rows(table, X)[:, None], X, xp.nan)
        heaps = _largest_heaps(own, units)
        for factor, levels in zip(factors.further, others, strict=True):
            shared.append(_shared_by_units(own, codes, n_units, levels, len(factor.levels)))
            own = own - take(shared[-1], levels + 1)
        order = xp.argsort(codes, stable=True)
        if factors.time:
            order = move_like(np.lexsort((times_of(table)[0], to_numpy(codes))), codes)
        learned = learn_levels(own, codes, n_units, units.scale, order)
        judged = ~units.flaggable | (
            heaps < xp.where(learned.fixed, 0.5, LEVELS.heap_share + 0 * heaps)
        )
        of_rows, of_units = (
            replace(a, center=xp.where(judged, a.center, xp.nan)) for a in learned[:2]
        )
        new = cls(of_units, learned.fixed, tuple(shared))
        return new, Cells(X, new._with_shared(of_rows, others), units)

    def of_new(self, table: Table, units: Units) -> Cells:
        codes, *others = _codes(table, units)
        levels = self._with_shared(self.of_units.of_units(codes), others)
        return Cells(usable_cells(table, units), levels, units)

    def _with_shared(self, levels: Levels, codes: list[Array]) -> Levels:
        pairs = zip(self.shared, codes, strict=True)
        return replace(levels, center=sum((take(a, own + 1) for a, own in pairs), levels.center))

    def with_fixed_values(self, cells: Replacements, table: Table) -> Replacements:
        """With its unit's very value for each cell that was imputed as that, up to rounding."""
        assert table.memberships is not None
        backend, X = backend_of(table.values), table.values
        xp, (levels, codes) = backend.xp, move_like((self.of_units, table.memberships.units), X)
        own = backend.take_along(
            levels.of_units(take(codes, cells.row)).center, cells.feature[:, None]
        )[:, 0]
        rounding = LEVELS.least * take(xp.max(levels.spread, axis=0), cells.feature)
        same = xp.abs(cells.imputed - own) <= rounding + 8 * xp.finfo(X.dtype).eps * xp.abs(own)
        return replace(cells, imputed=xp.where(same, own, cells.imputed))


def _shared_by_units(X: Array, codes: Array, n_units: int, levels: Array, n_levels: int) -> Array:
    """For each level of a factor, the median of its cells' distances from their units' medians."""
    stride = max(X.shape[0] // (LEVELS.enough_in_level * n_levels), 1)
    (rows,) = backend_of(X).xp.nonzero(codes % stride == 0)
    X, codes, levels = (take(own, rows) for own in (X, codes, levels))
    left = X - take(medians_by_level(X, codes, n_units), codes + 1)
    return medians_by_level(left, levels, n_levels, LEVELS.fewest_in_level)


def usable_cells(table: Table, units: Units) -> Array:
    """The values, beside the ``units``, with NaN for the wild ones and the codes."""
    X = move_like(table.values, units.scale)
    xp = backend_of(X).xp
    wild = ~(xp.abs(X - units.columns.median) <= units.limits) | units.is_out_of_bounds(X)
    return xp.where(wild | units.columns.is_fill_value(X), xp.nan, X)


def used_rows(table: Table, like: Array) -> Array:
    """Those that the fit learns from."""
    xp, left_out = backend_of(like).xp, table.memberships and table.memberships.left_out
    return (
        xp.ones_like(like[:, 0], dtype=xp.bool) if left_out is None else ~move_like(left_out, like)
    )


def _codes(table: Table, units: Units) -> list[Array]:
    """Of the rows' units, and of their further factors."""
    factors, own = table.schema.factors, table.memberships
    if own is None or own.units is None:
        raise lacking(factors.units)
    if factors.further and own.absorbed is None:
        raise lacking(factors.further[0])
    further = (own.absorbed or ())[len(factors.absorbed) - len(factors.further) :]
    return list(move_like([own.units, *further], units.scale))


def _largest_heaps(X: Array, units: Units) -> Array:
    """Each column's share of cells at its median or at its lowest value, whichever is more."""
    xp, columns = backend_of(X).xp, units.columns
    shares = (
        xp.sum(xp.astype(own, X.dtype), axis=0)
        for own in (columns.median == X, columns.lowest == X, X == X)
    )
    at_median, at_lowest, n = shares
    return xp.maximum(at_median, at_lowest) / (n + 1)
