"""The cell model of a table with too few rows for a scatter: a few partners predict each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import log

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_chunks, move_like, to_numpy
from crm_xp._core.linalg.slots import Slots
from crm_xp._core.linalg.subsets import CellLists, Listing
from crm_xp._core.statistics.location import median, median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

from .densities import NORMAL_DOF, column_tails, log_t, median_size
from .expectation import Expectation, most_telling
from .faults import Cells, Faults, diagnose
from .findings import Findings, Offset
from .imputation import bounded
from .marginals import Marginals
from .model import calibrated_offset, relative_offset
from .partners import Partners
from .search import Schedule
from .settings import SETTINGS, CellMechanisms
from .shapes import Shapes
from .structure import Trends

_MAD_ERROR = 1.17  # the standard error of a MAD, times the root of the number of values


@dataclass(frozen=True)
class SearchOutcome:
    odds: Array  # log odds, positive exactly at the flagged cells
    filled: Array  # mapped, with the flagged and missing cells at their expected values
    expected: Expectation


@dataclass(frozen=True)
class _Pass:
    """What learning keeps of a search of all rows."""

    odds: Array
    filled: Array

    @property
    def flagged(self) -> Array:
        return self.odds > 0


@stored_as("wide model")
@dataclass(frozen=True)
class WideModel:
    marginals: Marginals
    partners: Partners
    flaggable: Array
    dof: Array
    width: Array  # the scale of each column's residuals
    bad_share: float
    lowest: Array  # of the good cells
    highest: Array
    log_odds_offset: Array | float = 0.0
    faults: Faults | None = None
    trends: Trends | None = None  # only for a warning

    @classmethod
    def learn(cls, rows: StandardizedRows, units: Units, use: CellMechanisms) -> "WideModel":
        (X, gaps), units = rows.predictors_and_gaps, move_like(units, rows.design)
        shapes = Shapes.of(X, gaps, units, rows.single_response, use)
        xp, marginals = backend_of(X).xp, shapes.marginals
        z, ones = marginals.forward(X), xp.ones_like(marginals.scale)
        filled = xp.where(
            gaps | ((xp.abs(z) > SETTINGS.suspect_size) & ~marginals.discrete), 0.0, z
        )
        partners = Partners.learn(filled)
        width = MAD_CONSISTENCY * median_size(partners.residuals(z, filled), ~gaps)
        model = cls(
            marginals,
            partners,
            units.flaggable,
            NORMAL_DOF * ones,
            width,
            SETTINGS.usual_bad_share,
            ones,
            ones,
        )
        del filled
        last = model._pass(X, gaps)
        for _ in range(SETTINGS.wide_passes):
            model, bad = model._with_shares(shapes, X, gaps, last.odds)
            model = model._updated(z, gaps, last.flagged, last.filled, bad)
            last = model._pass(X, gaps, last)
        good = xp.where(gaps | last.flagged, marginals.median, X)
        faults = model._learn_faults(X, gaps, last, units) if use.named_faults else None
        trends = Trends.learn(X, z, gaps | last.flagged)
        lowest, highest = xp.min(good, axis=0), xp.max(good, axis=0)
        return replace(model, lowest=lowest, highest=highest, faults=faults, trends=trends)

    def _learn_faults(self, X: Array, gaps: Array, last: _Pass, units: Units) -> Faults:
        prior = Faults.prior(X, gaps, units, self.bad_share)

        def ratios(rows: slice) -> Array:
            some, before = X[rows, :], (last.odds[rows, :] > 0, last.filled[rows, :])
            found = self.settle(some, gaps[rows, :], 1, *before)
            return prior.ratios_of_outlying(self._cells(found, some, gaps[rows, :], found.odds))

        return prior.learned(map_chunks(ratios, X, width=3 * X.shape[1]))

    def _cells(self, found: SearchOutcome, recorded: Array, gaps: Array, odds: Array) -> Cells:
        """Both cells of a swap are flagged here, so that neither moves the other's mean."""
        judged = ~gaps & self.flaggable & ~self.marginals.discrete
        ones = backend_of(odds).xp.ones_like(odds[:, :1])
        return Cells(
            recorded, judged, odds, found.expected, lambda _: 0 * found.filled, odds > 0, ones
        )

    def _pass(self, X: Array, gaps: Array, start: _Pass | None = None) -> _Pass:
        """A few moves in all rows."""

        def settle(rows: slice) -> tuple[Array, Array]:
            before = () if start is None else (start.odds[rows, :] > 0, start.filled[rows, :])
            outcome = self.settle(X[rows, :], gaps[rows, :], SETTINGS.moves_a_pass, *before)
            return outcome.odds, outcome.filled

        parts = zip(*map_chunks(settle, X, width=3 * X.shape[1]), strict=True)
        return _Pass(*map(backend_of(X).xp.concat, parts))

    def examine(self, rows: StandardizedRows, offset: Offset, slopes: Array) -> Findings:
        backend = backend_of(rows.design)

        def examine(part: slice) -> Findings:
            index = backend.arange(part.start, part.stop)
            batch = rows.take(index)
            return Findings.of_table(
                batch, index, *self._resolve(batch, offset, CellLists.of), slopes
            )

        return Findings.joined(
            list(map_chunks(examine, rows.design, width=3 * rows.flagged.shape[1]))
        )

    def clean_batch(
        self, rows: StandardizedRows, offset: Offset, schedule: Schedule
    ) -> tuple[Array, Array, Array, Array]:
        """It solves no systems, so every cell has a slot, and every row makes all the moves."""
        listing = partial(Slots.at_most, rows.flagged.shape[1])
        return self._resolve(rows, offset, listing, stop_early=False)

    def _resolve(
        self, rows: StandardizedRows, offset: Offset, listing: Listing, stop_early: bool = True
    ) -> tuple[Array, Array, Array, Array]:
        """Each cell's log odds, its imputation, the error of that, and its fault."""
        xp, (X, gaps) = backend_of(rows.design).xp, rows.predictors_and_gaps
        model = self.with_offset(self.log_odds_offset + offset.at(X))
        outcome = model.settle(X, gaps, stop_early=stop_early)
        values, slope = self.marginals.back(outcome.expected.mean)
        sd = outcome.expected.sd * slope
        values = bounded(values, sd, self.lowest, self.highest, SETTINGS.determined)
        found = diagnose(self.faults, partial(self._cells, outcome), rows, outcome.odds, listing)
        unknown, odds = xp.isnan(found.restored), xp.where(gaps, -xp.inf, found.odds)
        return (
            odds,
            xp.where(unknown, values, found.restored),
            xp.where(unknown, sd, 0.0),
            found.fault,
        )

    def expect(
        self, rows: StandardizedRows, flagged: Array, offset: Offset
    ) -> tuple[Expectation, Array]:
        xp, (X, gaps) = backend_of(flagged).xp, rows.predictors_and_gaps
        model, z = self.with_offset(self.log_odds_offset + offset.at(X)), self.marginals.forward(X)
        outcome = model.settle(X, gaps, flagged=flagged, filled=xp.where(gaps | flagged, 0.0, z))
        return outcome.expected, outcome.odds

    def best_predictors(self) -> np.ndarray:
        columns, slopes = (to_numpy(a).T for a in (self.partners.columns, self.partners.slopes))
        best = most_telling(np.abs(slopes))
        return np.where(best >= 0, np.take_along_axis(columns, best, axis=1), -1)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.lowest, self.highest

    @property
    def imputing_maps(self) -> Marginals:
        return self.marginals

    @property
    def relations(self) -> None:
        return None

    def with_offset(self, offset: Array | float) -> "WideModel":
        return replace(self, log_odds_offset=offset)

    def offset_for(self, false_alarms: float) -> Array | float:
        if self.marginals.skew is not None:
            return relative_offset(false_alarms)
        return calibrated_offset(false_alarms, self.dof, self.width) - self._prior_odds

    def for_new_rows(self) -> "WideModel":
        """Its widths allow for its own error already."""
        return self

    def doubtful_columns(self) -> Sequence[int]:
        """It learns no structure, for which a wide table has too few rows."""
        return ()

    @property
    def _prior_odds(self) -> float:
        return log(self.bad_share / (1 - self.bad_share))

    def settle(
        self,
        X: Array,
        gaps: Array,
        moves: int = SETTINGS.wide_moves,
        flagged: Array = None,
        filled: Array = None,
        stop_early: bool = True,
    ) -> SearchOutcome:
        """Search rows for their flags, from none or from those of a mapped, ``filled`` table."""
        backend, tails, z = backend_of(X), self.marginals.discrete_tails, self.marginals.forward(X)
        xp, bad = (
            backend.xp,
            self.marginals.log_bad(X, z) + (self._prior_odds + self.log_odds_offset),
        )
        bad = xp.where(self.flaggable & ~gaps, bad, -xp.inf)
        if flagged is None:
            flagged, filled = xp.zeros_like(gaps), xp.where(gaps, 0.0, z)
        by_size = None if tails is None else bad - tails.log_density(z)
        # Of two partners that disagree, the one further from its median is likelier to be bad.
        # If the other were flagged first, it would be imputed from the bad one, and then mask it.
        size = z * z / 2
        odds, mean, sd, moving = bad, z, z, xp.ones_like(gaps[:, :1])
        for move in range(moves):
            # A row stops when its own flags do, so that its answer does not depend on its batch.
            expected = self.partners.predict(filled)
            mean = xp.where(moving, expected, mean)
            sd = xp.where(moving, self._sd(z - expected, gaps | flagged), sd)
            new = bad - log_t((z - expected) / sd, self.dof) + xp.log(sd)
            new = new if tails is None else xp.where(self.marginals.discrete, by_size, new)
            odds = xp.where(moving, new, odds)
            first = self.partners.is_highest(xp.where(flagged | ~(odds > 0), -xp.inf, odds + size))
            flagged, before = (odds > 0) & (flagged | (first & moving)), flagged
            filled = xp.where(moving, xp.where(gaps | flagged, expected, z), filled)
            moving = xp.any(flagged != before, axis=1, keepdims=True) if move else moving
            if move and stop_early and not bool(xp.any(moving)):
                break
        odds = xp.where(flagged, odds, xp.where(odds < 0, odds, 0.0))
        return SearchOutcome(
            xp.where(gaps, -xp.inf, odds), filled, Expectation(self.marginals, mean, sd, self.dof)
        )

    def _sd(self, residuals: Array, unknown: Array) -> Array:
        """Larger where a partner is imputed, and in a row whose residuals are all large."""
        backend, slopes = backend_of(residuals), self.partners.slopes
        xp, variance = backend.xp, self.width**2
        sd = xp.sqrt(variance + self.partners.combine(xp.where(unknown, variance, 0.0), slopes**2))
        rough = MAD_CONSISTENCY * median(xp.where(unknown, 0.0, xp.abs(residuals / sd)))
        chance = _MAD_ERROR / residuals.shape[1] ** 0.5
        return sd * backend.clip(rough - 2 * chance, low=1.0)[:, None]

    def _with_shares(
        self, shapes: Shapes, X: Array, gaps: Array, odds: Array
    ) -> tuple["WideModel", Array]:
        """The M-step for the bad cells, and each cell's probability of being one."""
        xp, (least, most) = backend_of(X).xp, SETTINGS.bad_shares
        n_bad = float(xp.sum(xp.where(shapes.judged, 1 / (1 + xp.exp(-odds)), 0.0)))
        share = n_bad / max(X.shape[0] * int(xp.count_nonzero(shapes.judged)), 1)
        share = min(max(share, least), most)
        marginals, bad = shapes.with_shifts(self.marginals, X, gaps, odds, share)
        return replace(self, marginals=marginals, bad_share=share), bad

    def _updated(
        self, z: Array, gaps: Array, flagged: Array, filled: Array, bad: Array
    ) -> "WideModel":
        """The M-step for the good cells."""
        backend, n, judged = backend_of(z), z.shape[0], self.flaggable & ~self.marginals.discrete
        # In tight columns, the first correlations were too noisy to rank the partners.
        tight = float(median_where(self.width, judged)) < SETTINGS.tight_share
        partners = Partners.learn(filled, None if tight else self.partners.columns)
        residuals = partners.residuals(z, filled)
        width = MAD_CONSISTENCY * median_size(residuals, ~gaps)
        model = replace(self, partners=partners, width=width)
        unknown = gaps | flagged
        residuals /= collect_chunks(
            lambda rows: model._sd(residuals[rows, :], unknown[rows, :]), z, width=3 * z.shape[1]
        )
        dof, width = column_tails(residuals, ~gaps, judged, bad)
        # The slopes were fitted to these rows, and a robust scale from few rows is unsure.
        spare = max(n - SETTINGS.partners, n / 2)
        dof = backend.clip(dof, high=max(spare / 3, SETTINGS.fewest_dof))
        return replace(model, dof=dof, width=model.width * width * n / spare)
