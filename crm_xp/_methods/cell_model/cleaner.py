"""Cleaning rows that have no response, under the full or the wide model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Protocol

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, to_numpy
from crm_xp._core.errors import warn
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.codes import warn_of_possible_codes
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.cells import Replacements
from crm_xp._results.new_rows import credible_distance, warn_of_wild_cells

from .expectation import Expectation
from .findings import Findings, Offset, softened
from .full import FullModel
from .learn import learning_sample
from .loadings import Loadings, independent_factor
from .marginals import Marginals
from .ordered import Ordered, is_a_log
from .relations import Relations
from .search import Schedule
from .settings import SETTINGS, CellMechanisms
from .structure import Trends
from .unit_cells import Cells, UnitLevels, used_rows
from .versions import Ranges, expected_terms
from .wide import WideModel
from .within import Within

#: Deviations from a unit's level are symmetric, and keep neither a fault's form nor a relation.
_OF_DEVIATIONS = CellMechanisms(
    skew_maps=False,
    shifts=False,
    far_modes=False,
    relations=False,
    groups=False,
    named_faults=False,
)


class Model(Protocol):
    """What a `FullModel` and a `WideModel` both offer."""

    def examine(self, rows: StandardizedRows, offset: Offset, slopes: Array) -> Findings: ...

    def clean_batch(
        self, rows: StandardizedRows, offset: Offset, schedule: Schedule
    ) -> tuple[Array, Array, Array, Array]:
        """With fixed shapes: each cell's log odds, its imputation, that one's error, its fault."""

    def expect(
        self, rows: StandardizedRows, flagged: Array, offset: Offset
    ) -> tuple[Expectation, Array]:
        """Of each cell, given the others that are not ``flagged``; and its log odds."""

    def best_predictors(self) -> np.ndarray:
        """For each column, a few others that tell of it, the best first and padded with -1."""

    @property
    def limits(self) -> tuple[Array, Array]:
        """Those of each column's imputations."""

    @property
    def marginals(self) -> Marginals: ...

    @property
    def imputing_maps(self) -> Marginals: ...

    @property
    def relations(self) -> Relations | None: ...

    @property
    def trends(self) -> Trends | None: ...

    def offset_for(self, false_alarms: float) -> Array | float: ...

    def with_offset(self, offset: Array | float) -> "Model": ...

    def for_new_rows(self) -> "Model": ...

    def doubtful_columns(self) -> Sequence[int]: ...


@stored_as("cleaner")
@dataclass(frozen=True)
class Cleaner:
    units: Units
    model: Model
    #: As in `Offset`, which says how a fit with a response treats new rows.
    log_odds_offset: Array | float = 0.0
    credible: Array = None
    flag_shares: Array = None  # (p,) in the training rows
    gap_shares: Array = None  # likewise, of the missing cells; None if there was none
    within: Within | None = None  # if the rows belong to units
    ordered: Ordered | None = None  # in its place, if they are a log

    @classmethod
    def learn(
        cls, rows: StandardizedRows, units: Units, user: Units, rng: np.random.Generator
    ) -> "Cleaner":
        """``user`` led to the standardised ``units``. A response only confirms far modes."""
        return cls(units, _learn_model(learning_sample(rows, rng), user, CellMechanisms()))

    def learn_units(
        self,
        table: Table,
        rows: StandardizedRows,
        found: Findings,
        user: Units,
        shift: float,
        rng: np.random.Generator,
    ) -> tuple["Cleaner", Findings]:
        """With a model of the cells in their units or in time, and its view of those ``found``.

        ``shift`` is added to its log odds in these rows.
        """
        if table.schema.factors is None:
            return self, found
        if is_a_log(table):
            ordered, found = Ordered.learn(table, move_like(user, rows.design), found, rows, shift)
            return replace(self, ordered=ordered), found
        if table.schema.factors.units is None:
            return self, found
        levels, cells = UnitLevels.learn(table, move_like(user, rows.design))
        learn, used = partial(_learn_model, use=_OF_DEVIATIONS), used_rows(table, rows.design)
        if not (within := Within.learn(levels, cells, used, self.model.marginals, learn, rng)):
            return self, found
        return replace(self, within=within), within.revised(found, rows, cells, shift, None)

    def unit_cells(self, table: Table, training: bool) -> Cells | None:
        """The table's cells with their levels, if the rows belong to units."""
        if self.within is None or table.schema.factors is None:
            return None
        return self.within.cells_of(table, self.units, training)

    def with_fixed_values(self, cells: Replacements, table: Table) -> Replacements:
        """With its unit's very value for each cell that was imputed as that, up to rounding."""
        if self.within is None or table.memberships is None:
            return cells
        return self.within.levels.with_fixed_values(cells, table)

    @property
    def offset(self) -> Offset:
        return Offset(self.log_odds_offset, self.units.origin, self.credible)

    def for_training_rows(self) -> "Cleaner":
        """Without the offset that suits new rows."""
        return replace(self, log_odds_offset=0.0, credible=None)

    def with_offset(self, offset: Array | float) -> "Cleaner":
        return replace(self, model=self.model.with_offset(offset))

    def examine(self, rows: StandardizedRows, slopes: Array = None) -> Findings:
        return self.model.examine(rows, self.offset, slopes)

    def find(self, table: Table, as_levels: bool = True) -> Replacements:
        """Without ``as_levels``, a missing label's dummies hold its levels' probabilities."""
        return self._clean(table, 0 * self.units.scale, as_levels)[0]

    def _clean(
        self, table: Table, slopes: Array, as_levels: bool = False, soft: bool = False
    ) -> tuple[Replacements, Findings]:
        rows = StandardizedRows.of_predictors(self.usable(table.values), self.units, table.trusted)
        flagged = None
        if soft:
            found, flagged = self.softly(rows)
        else:
            found = self.examine(rows, slopes)
        if table.schema.factors:
            found, flagged = self._in_context(found, rows, table, slopes), None
        cells = replacements(table, rows, found, self.units, as_levels)
        cells = self.with_fixed_values(cells, table)
        flagged = rows.flagged if flagged is None else flagged
        trends, ahead = self.model.trends, rows.flagged[:1, :] & False
        ahead = ahead if trends is None else trends.is_ahead(self.units.standardize(table.values))
        if not self.ordered:  # In a log, a long run of flags is one fault.
            self._check_drift(flagged, ahead, table.schema)
        if self.credible is not None:
            known = flagged | ahead if table.trusted is None else flagged | ahead | table.trusted
            warn_of_wild_cells(table, self.units, self.far, kept=~known)
        return cells, found

    def _in_context(
        self, found: Findings, rows: StandardizedRows, table: Table, slopes: Array
    ) -> Findings:
        """Given the units or the times of new rows."""
        shift = self.log_odds_offset
        if self.ordered:
            return self.ordered.revised(found, rows, table, self.units, shift, slopes)
        own = self.unit_cells(table, training=False)
        return (
            self.within.revised(found, rows, own, shift, slopes) if self.within and own else found
        )

    @property
    def eager(self) -> Offset:
        """One under which the doubtful cells are flagged too."""
        return replace(self.offset, further=SETTINGS.doubtful_odds)

    def softly(self, rows: StandardizedRows) -> tuple[Findings, Array]:
        """The doubtful cells at their expectations, and the table of those that are likely bad."""
        backend, found = backend_of(rows.design), self.model.examine(rows, self.eager, None)
        xp, recorded = backend.xp, found.read(rows.design)
        odds, gaps = found.odds - SETTINGS.doubtful_odds, rows.predictors_and_gaps[1]
        values, sd = softened(
            recorded,
            found.values,
            found.sd,
            xp.where(gaps[found.rows, found.columns], xp.inf, odds),
        )
        likely = backend.put_cells(
            xp.asarray(rows.flagged, copy=True), found.rows, found.columns, odds > 0
        )
        found = replace(found, values=values, sd=sd, faults=0 * sd, factor=independent_factor(sd))
        return found, likely

    @property
    def far(self) -> Array:
        """In the user's units, the distance from its median past which no kept cell is silent."""
        return self.credible * self.units.scale

    def usable(self, X: Array) -> Array:
        """With NaN for a far cell that may not be flagged, lest its row's others be blamed."""
        if self.credible is None:
            return X
        xp, units = backend_of(X).xp, self.units
        far = xp.abs(X - units.columns.median) > self.far
        return xp.where(far & ~units.may_flag(X), xp.nan, X)

    def trained_on(self, rows: StandardizedRows, table: Table) -> "Cleaner":
        """With the shares of flags in these rows, for new ones. Warns of doubtful values."""
        if not self.ordered:  # whose faults are of ordinary size, and are found
            self._warn_of_doubt(table.schema)
        flaggable = move_like(self.units.flaggable, rows.design)
        warn_of_possible_codes(table.values, rows.flagged, flaggable, table.schema)
        xp, n = backend_of(rows.design).xp, rows.flagged.shape[0]

        def shares(cells: Array) -> Array:
            return xp.astype(xp.count_nonzero(cells, axis=0), rows.design.dtype) / n

        gap_shares = None if rows.gaps is None else shares(rows.gaps & ~rows.flagged)
        return replace(self, flag_shares=shares(rows.flagged), gap_shares=gap_shares)

    @property
    def usual_unknown(self) -> float:
        """The mean number of flagged and missing cells in a training row."""
        known = (part for part in (self.flag_shares, self.gap_shares) if part is not None)
        return sum(float(to_numpy(shares).sum()) for shares in known)

    def _warn_of_doubt(self, schema: Schema) -> None:
        """Of the columns in which many cells were kept though they do not fit their rows."""
        if len(columns := self.model.doubtful_columns()):
            warn(
                f"Many cells of {schema.describe(columns)} break a relation that holds tightly in "
                "the other rows, but are of ordinary size. They may be true, so they were kept. "
                "Check them if the relation should always hold, or protect such a column."
            )

    def _check_drift(self, flagged: Array, ahead: Array, schema: Schema) -> None:
        """Of columns with many more flags than in training, or with any ``ahead`` of a trend."""
        xp, n = backend_of(flagged).xp, flagged.shape[0]
        if self.flag_shares is None:
            return
        counts = xp.astype(xp.count_nonzero(flagged, axis=0), self.flag_shares.dtype)
        usual = n * (self.flag_shares + SETTINGS.bad_shares[1])
        drifting = ((counts >= SETTINGS.many_cells) & (counts > usual)) | xp.any(
            flagged & ahead, axis=0
        )
        if bool(xp.any(drifting)):
            warn(
                "These rows have moved away from the training rows, in "
                f"{schema.describe(np.flatnonzero(to_numpy(drifting)))}, where cells were "
                "flagged and imputed. If the values have truly moved, refit on recent rows, "
                "protect such a column, or predict with clean=False."
            )

    def complete(self, table: Table, slopes: Array) -> tuple[Array, Array]:
        """The cleaned rows, and the variance that this adds to their product with ``slopes``."""
        backend, X = backend_of(slopes), table.values
        cells, found = self._clean(table, slopes * self.units.scale)
        variance = backend.put_rows(backend.xp.zeros_like(X[:, 0]), found.rows, found.variance)
        return cells.put(backend.xp.asarray(X, copy=True), cells.imputed), variance

    def with_errors(self, table: Table, soft: bool) -> tuple[Replacements, Loadings]:
        """The cells to replace, and the errors of their imputations in the user's units.

        With ``soft``, a doubtful cell gets its expectation over being good and being bad.
        """
        cells, found = self._clean(table, None, soft=soft)
        return cells, Loadings.of([found], table.values).times(self.units.scale)

    def expect_terms(self, table: Table, terms: Terms, soft: bool) -> tuple[np.ndarray, Loadings]:
        """The design of the cleaned rows on the host, and the errors of its imputations."""
        cells, errors = self.with_errors(table, soft)
        filled = replace(table, values=cells.put(table.values.copy(), cells.imputed))
        return expected_terms(terms, self.ranges, filled, (cells.row, cells.feature), errors)

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.units, self.model.imputing_maps, *self.model.limits)

    def trusting(self) -> "Cleaner":
        """One that only imputes the missing cells, and is silent."""
        credible = self.units.scale + inf
        return replace(self, log_odds_offset=-inf, credible=credible, flag_shares=None)

    def fill(self, X: Array) -> Array:
        """``X`` with its missing cells imputed, as by a `GapFiller`, and no cell flagged."""
        backend, trusting = backend_of(X), move_like(self, X).trusting()
        table = Table(backend.adopt(X), Schema.unnamed(X.shape[1]))
        filled = trusting.complete(table, 0 * trusting.units.scale)[0]
        return backend.xp.where(backend.xp.isnan(X), filled, X)


def _learn_model(rows: StandardizedRows, units: Units, use: CellMechanisms) -> Model:
    return (WideModel if is_wide(*rows.flagged.shape) else FullModel).learn(rows, units, use)


def doubted_distance(rows: StandardizedRows, weights: Array, units: Units, model: Model) -> Array:
    """How far from its median a new cell may lie before that counts against it.

    It is 1.5 to 3 times as far as any fitted one: the longer the column's tail, the further.
    """
    xp, maps, most = (
        backend_of(weights).xp,
        model.marginals,
        credible_distance(rows, weights, units),
    )
    side = 1.0 if maps.skew is None else xp.where(maps.skew < 0, -1.0, xp.ones_like(most))
    further = maps.back(
        maps.forward(units.origin + side * most / 3) + side * SETTINGS.doubted_step
    )[0]
    distance = xp.minimum(xp.maximum(xp.abs(further - units.origin), most / 2), most)
    distance = xp.where(maps.discrete | ~units.flaggable, most, distance)
    span = (units.columns.highest - units.columns.lowest) / units.scale
    return xp.where(units.columns.two_valued & (span > 0), xp.minimum(3 * span, most), distance)


def is_wide(n: int, p: int) -> bool:
    """Whether a cell's few best partners predict it better than its whole row does."""
    return n < SETTINGS.rows_for_a_scatter * p and (p > 3 * SETTINGS.partners or n <= p + 1)


def replacements(
    table: Table, rows: StandardizedRows, found: Findings, units: Units, as_levels: bool = True
) -> Replacements:
    """The findings in the user's units. They are written to the ``rows`` too."""
    found.record(rows)
    verdicts = found.verdicts(rows.flagged.shape[1])
    return Replacements.of(table, rows.design, rows.flagged, units, verdicts, as_levels)
