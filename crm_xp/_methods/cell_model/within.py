"""Judging cells by their deviations from their units' levels, under a cell model of those."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from crm_xp._core.backends import Array, backend_of, cut, map_arrays, move_like, take, to_numpy
from crm_xp._data.inputs.factors import lacking
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.columns import summarize_columns
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units, choose_units
from crm_xp._format import stored_as
from crm_xp._results.faults import SWAP, UNNAMED

from .findings import Findings, Offset
from .learn import learning_size
from .levels import Learned, Levels, learn_levels
from .settings import LEVELS


@stored_as("within")
@dataclass(frozen=True)
class Within:
    """A cell's deviation is its distance from its level, over its spread."""

    levels: Levels  # of each unit, in the user's units
    fixed: Array  # (p,) the columns that have one value for each unit
    units: Units  # of the deviations
    model: Any  # a cell model of them

    @classmethod
    def learn(
        cls, X: Array, learned: Learned, flaggable: Array, learn: Any, rng: np.random.Generator
    ) -> "Within | None":
        """``learn`` gives the model of rows in some units. None if hardly a row has a level."""
        backend, p = backend_of(X), X.shape[1]
        xp = backend.xp
        (rows,) = xp.nonzero(xp.any(~xp.isnan(learned.of_rows.center + X), axis=1))
        if rows.shape[0] < LEVELS.fewest_rows:
            return None
        drawn = rng.permutation(rows.shape[0])[: learning_size(p)]
        rows = take(rows, backend.asarray(np.sort(drawn)))
        Z = _deviations(take(X, rows), learned.of_rows.take(rows), flaggable & ~learned.fixed)
        Z = xp.where(xp.all(xp.isnan(Z), axis=0), 0.0, Z)
        units = choose_units(Z, summarize_columns(Z, None, flaggable & False), flaggable)
        model = learn(StandardizedRows.of_predictors(Z, units), units)
        return cls(learned.of_units, learned.fixed, units, model)

    def new_cells(self, table: Table, units: Units) -> "Cells":
        X, codes = _usable(table, units)
        return Cells(X, self.levels.of_units(codes), units)

    def revised(
        self, found: Findings, rows: StandardizedRows, cells: "Cells", shift: Any, slopes: Array
    ) -> Findings:
        """What the table's model has ``found`` in the ``rows``, but for the cells with a level.

        ``shift`` is added to the log odds of those.
        """
        backend, (n, p) = backend_of(rows.design), rows.flagged.shape
        xp, parts = backend.xp, []
        for some in cut(rows.design, n, 2 * p):
            index = backend.arange(some.start, some.stop)
            batch, own = rows.take(index), cells.take(index)
            listed = xp.nonzero((found.rows >= some.start) & (found.rows < some.stop))[0]
            plain = map_arrays(partial(take, rows=listed), found)
            plain = _as_tables(replace(plain, rows=plain.rows - some.start), batch.design[:, 1:])
            odds, values, sd, faults = self._combined(plain, batch, own, shift)
            parts.append(Findings.of_table(batch, index, odds, values, sd, faults, slopes))
        return Findings.joined(parts)

    def _combined(
        self, plain: list[Array], rows: StandardizedRows, cells: "Cells", shift: Any
    ) -> list[Array]:
        """Each cell's log odds, imputation, error and fault. The table's model names the faults."""
        xp, units, levels = backend_of(rows.design).xp, cells.units, cells.levels
        own = self._rows(cells)
        offset = Offset(shift, self.units.origin, None)
        odds, z, sd, _ = _as_tables(self.model.examine(own, offset, None), own.design[:, 1:])
        modelled = units.flaggable & ~self.fixed
        odds = xp.where(rows.flagged, xp.inf, self._odds(odds, cells, shift))
        odds = odds if rows.trusted is None else xp.where(rows.trusted, -xp.inf, odds)
        values = levels.center + levels.spread * xp.where(modelled, self.units.restore(z), 0.0)
        sd = xp.where(
            self.fixed, 0.0, levels.spread * xp.where(modelled, sd * self.units.scale, 1.0)
        )
        found = odds, *move_like((units.standardize(values), sd / units.scale), odds), 0 * sd
        # An exact relation holds in any unit. A swap would need both of its cells to be flagged.
        is_exact = (plain[0] > 0) & (plain[2] == 0) & ~self.fixed
        is_known = is_exact & ((plain[3] == UNNAMED) | ((plain[3] < SWAP) & (odds > 0)))
        keep = xp.isnan(levels.center) | is_known
        return [xp.where(keep, a, b) for a, b in zip(plain, found, strict=True)]

    def _rows(self, cells: "Cells") -> StandardizedRows:
        Z = _deviations(cells.X, cells.levels, cells.units.flaggable & ~self.fixed)
        return StandardizedRows.of_predictors(Z, self.units)

    def _odds(self, odds: Array, cells: "Cells", shift: Any) -> Array:
        """From the log ``odds`` of the deviations, those of the cells.

        Units do jump by many of their own spreads, while errors are of the size of the column's.
        So a move that is small in its column needs more evidence. In a fixed column any will do.
        """
        backend = backend_of(odds)
        xp, move = backend.xp, backend.xp.abs(cells.X - cells.levels.center) / cells.units.scale
        size = xp.log(backend.clip(move / LEVELS.error_size, 1e-30, 1.0))
        odds = backend.clip(odds, high=LEVELS.most_odds) + LEVELS.size_evidence * size
        differs = xp.where(move > LEVELS.least, LEVELS.most_odds + shift + 0 * move, -xp.inf)
        odds = xp.where(self.fixed, differs, odds)
        return xp.where(cells.units.flaggable & ~xp.isnan(odds), odds, -xp.inf)

    def expect(self, cells: "Cells", flagged: Array, level: float) -> tuple[list[Array], Array]:
        """Each cell's median and the ends of its range, given the others; and its log odds."""
        backend, levels, modelled = backend_of(flagged), cells.levels, cells.units.flaggable
        expected, odds = self.model.expect(self._rows(cells), flagged, Offset(0.0, 0.0, None))
        t = backend.asarray(stdtrit(to_numpy(expected.dof), 0.5 + level / 2), odds.dtype)
        ends = (self.units.restore(expected.quantile(k * t)) for k in (0, -1, 1))
        ends = (backend.xp.where(modelled & ~self.fixed, end, 0.0) for end in ends)
        ranges = [cells.units.within_bounds(levels.center + levels.spread * end) for end in ends]
        return ranges, self._odds(odds, cells, 0.0)


@dataclass(frozen=True)
class Cells:
    """Some rows in the user's units, with NaN where a cell cannot be used, and their levels."""

    X: Array
    levels: Levels
    units: Units

    def take(self, rows: Array) -> "Cells":
        return replace(self, X=take(self.X, rows), levels=self.levels.take(rows))


def training_cells(table: Table, units: Units) -> tuple[Cells, Learned]:
    """Each with the level that its unit's other rows give, beside the ``units``."""
    X, codes = _usable(table, units)
    learned = learn_levels(X, codes, len(table.schema.factors.units.levels), units.scale)
    return Cells(X, learned.of_rows, units), learned


def _usable(table: Table, units: Units) -> tuple[Array, Array]:
    """The values, with NaN for the wild ones and the codes; and the rows' units."""
    if table.memberships is None or table.memberships.units is None:
        raise lacking(table.schema.factors.units)
    X, codes = move_like((table.values, table.memberships.units), units.scale)
    xp = backend_of(X).xp
    wild = ~(xp.abs(X - units.columns.median) <= units.limits) | units.is_out_of_bounds(X)
    return xp.where(wild | units.columns.is_fill_value(X), xp.nan, X), codes


def _deviations(X: Array, levels: Levels, modelled: Array) -> Array:
    xp = backend_of(X).xp
    return xp.where(modelled, (X - levels.center) / levels.spread, 0.0)


def _as_tables(found: Findings, X: Array) -> list[Array]:
    """The log odds, the values, their errors and the faults, of every cell of ``X``."""
    backend = backend_of(X)
    others = (backend.xp.full_like(X, -backend.xp.inf), 1 * X, 0 * X, 0 * X)
    fields = (found.odds, found.values, found.sd, found.faults)
    pairs = zip(others, fields, strict=True)
    return [backend.put_cells(table, found.rows, found.columns, own) for table, own in pairs]
