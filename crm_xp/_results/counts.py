"""The totals that a summary reports. Those of separate rows add up."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of
from .._inputs.schema import Schema
from .cells import Replacements


@dataclass(frozen=True)
class CellCounts:
    flagged: np.ndarray  # for each of the user's columns
    n_repaired: int  # rows
    n_missing: int

    @classmethod
    def of(cls, cells: Replacements, schema: Schema) -> "CellCounts":
        cells, p = cells.on_host(), len(schema.columns)
        missing, columns = np.isnan(cells.value), schema.sources[cells.feature]
        return cls(
            flagged=np.bincount(columns[~missing], minlength=p),
            n_repaired=len(np.unique(cells.row[~missing])),
            # The dummies of one missing label are one cell.
            n_missing=len(np.unique((cells.row * p + columns)[missing])),
        )

    def __str__(self) -> str:
        return f"{self.flagged.sum():,} cells flagged in {self.n_repaired:,} rows"

    def facts(self, n_rows: int, schema: Schema) -> dict[str, str]:
        counts, n_cells = self.flagged, n_rows * len(self.flagged)
        names = schema.names if schema.named else schema.features
        worst = [j for j in np.argsort(-counts, kind="stable")[:5] if counts[j]]
        facts = {
            "Repaired rows": share(self.n_repaired, n_rows),
            "Flagged cells": share(int(counts.sum()), n_cells),
            "Most flagged": ", ".join(f"{names[j]} ({counts[j]:,})" for j in worst) or "none",
        }
        return facts | ({"Missing cells": share(self.n_missing, n_cells)} if self.n_missing else {})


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
