"""The model of a table with enough rows for a scatter: a whole row predicts each of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._data.standardizing.fill_values import FAR
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

from .expectation import Expectation, most_telling
from .findings import Findings, Offset, batches
from .imputation import Imputer
from .learn import CellLearner, Flagging
from .marginals import Marginals
from .model import CellModel
from .relations import Relations
from .rows import Examined, Row
from .search import Schedule, find_flags, screen, search_batch
from .settings import SETTINGS, CellMechanisms
from .structure import Trends


@stored_as("full model")
@dataclass(frozen=True)
class FullModel:
    cells: CellModel
    imputer: Imputer

    @classmethod
    def learn(cls, rows: StandardizedRows, units: Units, use: CellMechanisms) -> "FullModel":
        cells = CellLearner.of(rows, units, use)
        return cls.of(cells.learn(), cells.X, cells.gaps, cells.units, use)

    @classmethod
    def of(
        cls, found: Flagging, X: Array, gaps: Array, units: Units, use: CellMechanisms
    ) -> "FullModel":
        return cls(found.model, Imputer.learn(found.model, X, gaps | found.outlying, units, use))

    def examine(self, rows: StandardizedRows, offset: Offset, slopes: Array) -> Findings:
        certain = ~rows.complete | (rows.largest_cell > FAR)
        index = screen(self.cells, rows.design[:, 1:], certain, offset.usual + offset.further)[0]
        found = []

        for batch, some in batches(rows, index):
            X, gaps = batch.predictors_and_gaps
            odds = find_flags(self.cells, X, gaps, partial(_with_offsets, offset.at(X)))
            odds, imputed = self.imputer.resolve(self.cells, batch, odds)
            found.append(Findings.of(batch, some, odds, imputed, slopes))
        return Findings.joined(found)

    def clean_batch(
        self, rows: StandardizedRows, offset: Offset, schedule: Schedule
    ) -> tuple[Array, Array, Array, Array]:
        X, gaps = rows.predictors_and_gaps
        odds, row = search_batch(
            self.cells, X, gaps, partial(_with_offsets, offset.at(X)), schedule
        )
        odds, imputed = self.imputer.resolve_rows(self.cells, rows, odds, schedule.listing, row)
        none, place = backend_of(X).xp.zeros_like(X), imputed.lists.place
        medians = none + self.cells.rows.marginals.median
        sd = place(imputed.sd, none + self.cells.rows.marginals.scale)
        return odds, place(imputed.values, medians), sd, place(imputed.faults, none)

    def is_nearly_collinear(self) -> bool:
        """Whether the ridge of a restart is over a fifth of some cell's conditional variance."""
        rows = self.cells.rows
        precision = to_numpy(rows.scatter.precision).diagonal()[~to_numpy(rows.marginals.discrete)]
        return bool(np.any(precision * 5 * SETTINGS.restart_ridge > 1))

    def expect(
        self, rows: StandardizedRows, flagged: Array, offset: Offset
    ) -> tuple[Expectation, Array]:
        X, gaps = rows.predictors_and_gaps
        cells = Examined(Row(self.cells.rows, X, gaps | flagged))
        odds = self.cells.odds(cells, flagged) + offset.at(X)
        return self.cells.expectation(cells), self.cells.given_structure(cells, odds)

    def best_predictors(self) -> np.ndarray:
        """By partial correlation. That is small among like columns, so the plain one counts too."""
        scatter = self.cells.rows.scatter
        partials, plain = (_sizes(to_numpy(a)) for a in (scatter.precision, scatter.covariance))
        chance = SETTINGS.significance / self.cells.rows.n_rows**0.5
        telling = np.maximum(partials, plain) > max(SETTINGS.telling_correlation, chance)
        return most_telling(np.where(telling, partials, 0.0))

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.imputer.lowest, self.imputer.highest

    @property
    def marginals(self) -> Marginals:
        return self.cells.rows.marginals

    @property
    def imputing_maps(self) -> Marginals:
        return self.imputer.model.marginals

    @property
    def relations(self) -> Relations | None:
        return self.cells.relations

    @property
    def trends(self) -> Trends | None:
        found = (part for part in self.cells.structure if isinstance(part, Trends))
        return next(found, self.cells.trends)

    def offset_for(self, false_alarms: float) -> Array:
        return self.cells.offset_for(false_alarms)

    def with_offset(self, offset: Array | float) -> "FullModel":
        return replace(self, cells=replace(self.cells, log_odds_offset=offset))

    def for_new_rows(self) -> "FullModel":
        return replace(self, cells=self.cells.for_new_rows())

    def doubtful_columns(self) -> Sequence[int]:
        return self.cells.doubtful


def _with_offsets(offsets: Array, odds: Array, cells: Examined, index: Array) -> Array:
    return odds + cells.of_table(offsets if index is None else take(offsets, index))


def _sizes(matrix: np.ndarray) -> np.ndarray:
    """The absolute correlations of a covariance or a precision matrix, with 0 on the diagonal."""
    root = np.sqrt(np.diag(matrix))
    return np.abs(matrix / root / root[:, None]) * (1 - np.eye(len(root)))
