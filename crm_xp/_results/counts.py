"""The totals that a summary reports. Those of separate rows add up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_chunks
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

from .cells import Replacements

#: Spreads from the median that fewer than one normal cell in a million exceeds.
EXTREME = 5.0


@stored_as("cell counts")
@dataclass(frozen=True)
class CellCounts:
    flagged: np.ndarray  # for each of the user's columns
    n_repaired: int  # rows
    n_missing: int
    extreme: np.ndarray  # for each column, the extreme cells that were left in place

    @classmethod
    def of(cls, cells: Replacements, schema: Schema, extreme: Any) -> "CellCounts":
        cells, p = cells.on_host(), len(schema.columns)
        missing, columns = np.isnan(cells.value), schema.sources[cells.feature]
        return cls(
            flagged=np.bincount(columns[~missing], minlength=p),
            n_repaired=len(np.unique(cells.row[~missing])),
            n_missing=int(missing_by_column(cells, schema).sum()),
            extreme=np.asarray(extreme),
        )

    def __str__(self) -> str:
        return f"{self.flagged.sum():,} cells flagged in {self.n_repaired:,} rows"

    def facts(self, n_rows: int, schema: Schema) -> dict[str, str]:
        counts, n_cells = self.flagged, n_rows * len(self.flagged)
        names = schema.names if schema.named else schema.features
        facts = {
            "Repaired rows": share(self.n_repaired, n_rows),
            "Flagged cells": share(int(counts.sum()), n_cells),
            "Most flagged": _by_column(counts, names, 5) or "none",
        }
        if np.any(self.extreme):
            facts["Extreme cells kept"] = _by_column(self.extreme, names, 10)
        return facts | ({"Missing cells": share(self.n_missing, n_cells)} if self.n_missing else {})


def missing_by_column(cells: Replacements, schema: Schema) -> np.ndarray:
    """The dummies of one missing label are one cell."""
    cells, p = cells.on_host(), len(schema.columns)
    places = np.unique((cells.row * p + schema.sources[cells.feature])[np.isnan(cells.value)])
    return np.bincount(places % p, minlength=p)


def _by_column(counts: np.ndarray, names: list[Any], most: int) -> str:
    worst = [j for j in np.argsort(-counts, kind="stable") if counts[j]]
    return ", ".join(f"{names[j]} ({counts[j]:,})" for j in worst[:most])


def map_extreme_rows(
    work: Callable[[Array, Array], Array], rows: StandardizedRows, units: Units
) -> Array:
    """``work(indices, sizes in spreads)`` on chunks of the rows with an extreme cell, stacked."""
    xp, (origin, spread) = backend_of(rows.design).xp, (units.origin, units.spread)
    (index,) = xp.nonzero(rows.largest_cell > EXTREME)

    def chunk(some: slice) -> Array:
        return work(index[some], xp.abs(rows.predictors(index[some]) - origin) / spread)

    length, width = index.shape[0], rows.design.shape[1]
    return xp.stack(list(map_chunks(chunk, rows.design, length=length, width=width)))


def count_extreme_cells(rows: StandardizedRows, units: Units, schema: Schema) -> np.ndarray:
    """For each of the user's columns, the extreme cells that are not flagged."""
    backend = backend_of(rows.design)
    xp = backend.xp

    def count(some: Array, sizes: Array) -> Array:
        return xp.count_nonzero((sizes > EXTREME) & ~xp.take(rows.flagged, some, axis=0), axis=0)

    counts = backend.to_numpy(xp.sum(map_extreme_rows(count, rows, units), axis=0))
    return np.bincount(schema.sources, counts).astype(int)


@stored_as("variation")
@dataclass(frozen=True)
class Variation:
    """Weighted sums of a response that is centred near 0, and of its residuals."""

    weight: float
    response: float
    squares: float
    residual_squares: float

    @classmethod
    def of(cls, response: Array, residuals: Array, weights: Array) -> "Variation":
        backend, weighted = backend_of(response), weights * response
        terms = (weights, weighted, weighted * response, weights * residuals * residuals)
        sums = backend.xp.stack([backend.xp.sum(term) for term in terms])
        return cls(*backend.to_numpy(sums).tolist())

    def r_squared(self, centered: bool) -> float:
        total = self.squares - (self.response**2 / self.weight if centered and self.weight else 0)
        return 1 - self.residual_squares / total if total > 0 else 1.0


def share(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})"
