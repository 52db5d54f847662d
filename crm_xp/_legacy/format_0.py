"""How fits of format 0 treat new rows, with models that no later fit has."""

from dataclasses import dataclass

from scipy.special import chdtri

from crm_xp._core.backends import Array, backend_of, collect_chunks, move_like
from crm_xp._core.linalg.columns import keep_rows, spread_columns, take_columns
from crm_xp._core.linalg.conditioning import Conditioned, LeftOut
from crm_xp._core.linalg.sums import Scatter
from crm_xp._core.statistics.neighbors import fill_from_neighbors
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.cells import Replacements

_SUSPECT = 2.5  # standard deviations, past which a cell starts out flagged


@stored_as("normal cleaner")
@dataclass(frozen=True)
class NormalCleaner:
    """Flags cells under a normal model, at one threshold."""

    units: Units
    model: Scatter
    columns: Array  # those that the model covers, about their medians:
    origin: Array
    by_size: Array  # the tied ones, whose cells are flagged by their size alone
    free: Array  # those whose cells are judged by their rows
    false_alarms: float
    inflation: float

    def find(self, table: Table, as_levels: bool = True) -> Replacements:
        xp, p = backend_of(table.values).xp, table.values.shape[1]
        rows = StandardizedRows.of_predictors(table.values, self.units)
        Z = take_columns(rows.design[:, 1:], self.columns) - self.origin
        oversized = self.by_size & (xp.abs(Z) > rows.extreme_limit)
        gaps = oversized if rows.gaps is None else oversized | take_columns(rows.gaps, self.columns)
        z, width = Z - self.model.mean, Z.shape[1] * (4 + Z.shape[1] // 3)
        flagged = collect_chunks(lambda i: self._search(z[i, :], gaps[i, :]), z, width=width)
        unknown, precision = flagged | gaps, self.model.precision
        z = collect_chunks(
            lambda i: Conditioned(z[i, :], unknown[i, :], precision).filled, z, width=width
        )
        covered, filled, flagged = (
            spread_columns(part, self.columns, p)
            for part in (self.free | True, z + self.model.mean + self.origin, flagged | oversized)
        )
        plain = Table(table.values, Schema.unnamed(p))  # Each dummy was rounded on its own.
        filled = xp.where(covered, filled, rows.design[:, 1:])
        return Replacements.of(plain, filled, flagged | rows.flagged, self.units)

    def _search(self, z: Array, gaps: Array) -> Array:
        """From the largest cells, drop or add one flag a row at a time until none is in doubt."""
        backend, d = backend_of(z), z.shape[1]
        xp, rows, most = backend.xp, backend.arange(z.shape[0]), max(1, d // 3)
        size = xp.abs(z) / xp.sqrt(xp.linalg.diagonal(self.model.covariance))
        size = xp.where(self.free & ~gaps, size, 0.0)
        current = size > _SUSPECT
        if d > 1:
            current = current & (size > backend.kth_smallest(size, d - 1 - most)[:, None])
        flagged = xp.asarray(current, copy=True)
        for move in range(4 * most + 4):
            if rows.shape[0] == 0:
                break
            change = self._next_move(z, gaps, current, most, drop_all=move == 0)
            moving = xp.any(change, axis=1)
            rows, z, gaps, current = keep_rows(moving, rows, z, gaps, current ^ change)
            flagged = backend.put_rows(flagged, rows, current)
        return flagged

    def _next_move(self, z: Array, gaps: Array, flagged: Array, most: int, drop_all: bool) -> Array:
        backend, d = backend_of(z), z.shape[1]
        xp, columns = backend.xp, backend.arange(d)
        threshold = self.inflation * float(chdtri(1, self.false_alarms / d))
        cells = LeftOut(Conditioned(z, gaps | flagged, self.model.precision))
        surprise = cells.residual**2 / cells.variance
        cleared = flagged & (surprise < threshold)
        mildest = xp.argmin(xp.where(cleared, surprise, xp.inf), axis=1)[:, None]
        room = xp.count_nonzero(flagged, axis=1, keepdims=True) < most
        accused = self.free & ~(gaps | flagged) & room & (surprise > threshold)
        worst = xp.argmax(xp.where(accused, surprise, 0.0), axis=1)[:, None]
        drop = cleared if drop_all else cleared & (columns == mildest)
        return xp.where(xp.any(cleared, axis=1, keepdims=True), drop, accused & (columns == worst))


@stored_as("neighbor filler")
@dataclass(frozen=True)
class NeighborFiller:
    """Fills missing cells from the nearest trusted rows."""

    units: Units
    donors: Array  # standardised

    def fill(self, X: Array) -> Array:
        """``X`` with its NaN filled. Gradients flow through the other cells."""
        backend = backend_of(X)
        xp, missing = backend.xp, backend.xp.isnan(X)
        (rows,) = xp.nonzero(xp.any(missing, axis=1))
        if rows.shape[0] == 0:
            return X
        units, donors = move_like(self.units, X), move_like(self.donors, X)
        Z = units.standardize(xp.take(backend.adopt(X), rows, axis=0))
        Z = fill_from_neighbors(Z, xp.isnan(Z), donors, discrete=units.columns.two_valued)
        return xp.where(
            missing, backend.put_rows(xp.zeros_like(X), rows, units.snap(units.restore(Z))), X
        )
