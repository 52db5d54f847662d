"""Judging cells by their deviations from their units' levels, under a cell model of those."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from crm_xp._core.backends import Array, backend_of, to_numpy
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.columns import summarize_columns
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units, choose_units
from crm_xp._format import stored_as
from crm_xp._results.faults import SWAP, UNNAMED

from .findings import Findings, Offset, Verdict, revised
from .learn import learning_size
from .marginals import Marginals
from .settings import LEVELS
from .unit_cells import Cells, UnitLevels


@stored_as("within")
@dataclass(frozen=True)
class Within:
    """A cell's deviation is its distance from its level, over its spread."""

    levels: UnitLevels
    units: Units  # of the deviations
    model: Any  # a cell model of them
    maps: Marginals  # of the table's columns
    mapped_sd: Array  # (p,) of a mapped cell about its mapped level; 0 if the column has no map

    @classmethod
    def learn(
        cls,
        levels: UnitLevels,
        cells: Cells,
        used: Array,
        maps: Marginals,
        learn: Callable[[StandardizedRows, Units], Any],
        rng: np.random.Generator,
    ) -> "Within | None":
        """From the ``used`` rows. None if hardly one of them has a level."""
        xp, flaggable = backend_of(used).xp, cells.units.flaggable
        usable = used & xp.any(~xp.isnan(cells.levels.center + cells.X), axis=1)
        cells = cells.take(sample_rows(usable, learning_size(flaggable.shape[0]), rng))
        if cells.X.shape[0] < LEVELS.fewest_rows:
            return None
        Z = cells.deviations(flaggable & ~levels.fixed)
        Z = xp.where(xp.all(xp.isnan(Z), axis=0), 0.0, Z)
        units = choose_units(Z, summarize_columns(Z, None, flaggable & False), flaggable)
        model, sizes = (
            learn(StandardizedRows.of_predictors(Z, units), units),
            _mapped(cells, maps).T,
        )
        sd = MAD_CONSISTENCY * median_where(sizes, sizes == sizes)
        return cls(
            levels,
            units,
            model,
            maps,
            0 * sd if maps.skew is None else xp.where(maps.skew == 0, 0.0, sd),
        )

    def cells_of(self, table: Table, units: Units, training: bool) -> Cells:
        return UnitLevels.learn(table, units)[1] if training else self.levels.of_new(table, units)

    def revised(
        self, found: Findings, rows: StandardizedRows, cells: Cells, shift: Any, slopes: Array
    ) -> Findings:
        """What the table's model has ``found`` in the ``rows``, but for the cells with a level.

        ``shift`` is added to the log odds of those.
        """

        def judge(plain: Verdict, batch: StandardizedRows, index: Array) -> Verdict:
            return self._combined(plain, batch, cells.take(index), shift)

        return revised(found, rows, judge, slopes)

    def _combined(
        self, plain: Verdict, rows: StandardizedRows, cells: Cells, shift: Any
    ) -> Verdict:
        """The table's model names the faults, and an exact relation holds in any unit."""
        xp, units, levels, fixed = (
            backend_of(rows.design).xp,
            cells.units,
            cells.levels,
            self.levels.fixed,
        )
        own, offset = self._rows(cells), Offset(shift, self.units.origin, None)
        odds, z, sd, _ = self.model.examine(own, offset, None).as_tables(own.design[:, 1:])
        odds, modelled = self._odds(odds, cells, shift), units.flaggable & ~fixed
        # A cell that is bad in its table needs only to be suspect in its unit.
        suspect = xp.abs(cells.deviations(modelled)) > LEVELS.suspect
        odds = xp.where(
            rows.flagged | (suspect & (plain.odds > 0)), xp.maximum(odds, plain.odds), odds
        )
        odds = odds if rows.trusted is None else xp.where(rows.trusted, -xp.inf, odds)
        values = levels.center + levels.spread * xp.where(modelled, self.units.restore(z), 0.0)
        sd = xp.where(fixed, 0.0, levels.spread * xp.where(modelled, sd * self.units.scale, 1.0))
        found = Verdict(odds, units.standardize(values), sd / units.scale, 0 * sd)
        is_exact = (plain.odds > 0) & (plain.sd == 0) & ~fixed
        # A swap would need both of its cells to be flagged.
        is_known = is_exact & ((plain.faults == UNNAMED) | ((plain.faults < SWAP) & (odds > 0)))
        return plain.where(xp.isnan(levels.center) | is_known, found)

    def _rows(self, cells: Cells) -> StandardizedRows:
        Z = cells.deviations(cells.units.flaggable & ~self.levels.fixed)
        return StandardizedRows.of_predictors(Z, self.units)

    def _odds(self, odds: Array, cells: Cells, shift: Any) -> Array:
        """From the log ``odds`` of the deviations, those of the cells.

        Units do jump by many of their own spreads, while errors are of the size of the column's.
        So a move that is small in its column needs more evidence. In a fixed column any will do.
        """
        backend = backend_of(odds)
        xp, move = backend.xp, backend.xp.abs(cells.X - cells.levels.center) / cells.units.scale
        size = xp.log(backend.clip(move / LEVELS.error_size, 1e-30, 1.0))
        odds = backend.clip(odds, high=LEVELS.most_odds) + LEVELS.size_evidence * size
        odds = xp.where(
            _mapped(cells, self.maps) < LEVELS.mapped_size * self.mapped_sd, -xp.inf, odds
        )
        differs = xp.where(move > LEVELS.least, LEVELS.most_odds + shift + 0 * move, -xp.inf)
        odds = xp.where(self.levels.fixed, differs, odds)
        return xp.where(cells.units.flaggable & ~xp.isnan(odds), odds, -xp.inf)

    def expect(self, cells: Cells, flagged: Array, level: float) -> tuple[list[Array], Array]:
        """Each cell's median and the ends of its range, given the others; and its log odds."""
        backend, levels, units = backend_of(flagged), cells.levels, cells.units
        expected, odds = self.model.expect(self._rows(cells), flagged, Offset(0.0, 0.0, None))
        t = backend.asarray(stdtrit(to_numpy(expected.dof), 0.5 + level / 2), odds.dtype)
        ends = (self.units.restore(expected.quantile(k * t)) for k in (0, -1, 1))
        ends = (backend.xp.where(units.flaggable & ~self.levels.fixed, end, 0.0) for end in ends)
        ranges = [units.within_bounds(levels.center + levels.spread * end) for end in ends]
        return ranges, self._odds(odds, cells, 0.0)


def _mapped(cells: Cells, maps: Marginals) -> Array:
    """Each cell's distance from its level, after its column's map."""
    x, level = (
        maps.forward(cells.units.standardize(own)) for own in (cells.X, cells.levels.center)
    )
    return backend_of(x).xp.abs(x - level)
