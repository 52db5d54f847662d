"""The cell model of a table with too few rows for a scatter: cells are judged by partners."""

from dataclasses import dataclass, replace
from math import log

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_chunks
from crm_xp._core.statistics.location import median, median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._format import stored_as

from .densities import NORMAL_DOF, column_tails, log_bad, log_t, median_size
from .imputation import bounded
from .learn import BAD_SHARES, FEWEST_DOF, FIRST_BAD_SHARE
from .marginals import Marginals
from .model import calibrated_eagerness, relative_eagerness
from .partners import MOST_PARTNERS, Partners

_WRAPPED = 3.0  # standard deviations, past which a cell is left out of the first correlations
#: The moves of a search. Each flags one cell among a set of partners, and refills the others.
_MOVES = 8
#: Passes of learning: one with normal tails, as in `learn`, then these. Each makes a few moves.
_HEAVY_PASSES, _MOVES_A_PASS = 2, 3
#: A residual under this share of its column means that noise had scrambled the order of partners.
_TIGHT = 0.3
_MAD_ERROR = 1.17  # the standard error of a MAD, times the root of the number of values


@dataclass(frozen=True)
class Verdict:
    odds: Array  # log odds, positive exactly at the flagged cells
    filled: Array  # mapped, with the flagged and missing cells at their expected values
    sd: Array  # of each cell about that value


@dataclass(frozen=True)
class _Pass:
    """What learning keeps of a verdict on all rows."""

    flagged: Array
    filled: Array
    n_bad: Array  # expected, in each column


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
    eagerness: Array | float = 0.0

    @classmethod
    def learn(cls, X: Array, gaps: Array, flaggable: Array, y: Array = None) -> "WideModel":
        xp, marginals = backend_of(X).xp, Marginals.learn(X, ~gaps, y)
        z, ones = marginals.forward(X), xp.ones_like(marginals.scale)
        filled = xp.where(gaps | ((xp.abs(z) > _WRAPPED) & ~marginals.tied), 0.0, z)
        partners = Partners.learn(filled)
        width = MAD_CONSISTENCY * median_size(partners.residuals(z, filled), ~gaps)[0]
        model = cls(
            marginals, partners, flaggable, NORMAL_DOF * ones, width, FIRST_BAD_SHARE, ones, ones
        )
        del filled
        last = model._pass(z, gaps)
        for _ in range(_HEAVY_PASSES):
            model = model._updated(z, gaps, last)
            last = model._pass(z, gaps, last)
        good = xp.where(gaps | last.flagged, marginals.median, X)
        return replace(model, lowest=xp.min(good, axis=0), highest=xp.max(good, axis=0))

    def _pass(self, z: Array, gaps: Array, start: _Pass | None = None) -> _Pass:
        """A few moves in all rows."""
        xp = backend_of(z).xp

        def settle(rows: slice) -> tuple[Array, Array, Array]:
            before = () if start is None else (start.flagged[rows, :], start.filled[rows, :])
            verdict = self.settle(z[rows, :], gaps[rows, :], _MOVES_A_PASS, *before)
            return verdict.odds > 0, verdict.filled, xp.sum(1 / (1 + xp.exp(-verdict.odds)), axis=0)

        flagged, filled, n_bad = zip(*map_chunks(settle, z, width=3 * z.shape[1]), strict=True)
        return _Pass(xp.concat(flagged), xp.concat(filled), sum(n_bad))

    def impute(self, verdict: Verdict) -> tuple[Array, Array]:
        """The filled table in standardised units, and each cell's standard deviation."""
        values, slope = self.marginals.back(verdict.filled)
        return bounded(values, verdict.sd * slope, self.lowest, self.highest), verdict.sd * slope

    def eagerness_for(self, false_alarms: float) -> Array | float:
        if self.marginals.skew is not None:
            return relative_eagerness(false_alarms)
        return calibrated_eagerness(false_alarms, self.dof, self.width) - self._prior_odds

    def for_new_rows(self) -> "WideModel":
        """Its widths have room for its own error already."""
        return self

    @property
    def _prior_odds(self) -> float:
        return log(self.bad_share / (1 - self.bad_share))

    def settle(
        self,
        z: Array,
        gaps: Array,
        moves: int = _MOVES,
        flagged: Array = None,
        filled: Array = None,
    ) -> Verdict:
        """Search mapped rows for their flags, from none or from those of a ``filled`` table."""
        backend, tails = backend_of(z), self.marginals.tied_tails
        xp, bad = backend.xp, log_bad(z) + (self._prior_odds + self.eagerness)
        bad = xp.where(self.flaggable & ~gaps, bad, -xp.inf)
        if flagged is None:
            flagged, filled = xp.zeros_like(gaps), xp.where(gaps, 0.0, z)
        by_size = None if tails is None else bad - tails.log_density(z)
        # Of two partners that disagree, the one further from its median is the likelier culprit.
        size = backend.clip(z * z / 2, high=_WRAPPED**2)
        for move in range(moves):
            expected = self.partners.predict(filled)
            sd = self._sd(z - expected, gaps | flagged)
            odds = bad - log_t((z - expected) / sd, self.dof) + xp.log(sd)
            odds = odds if tails is None else xp.where(self.marginals.tied, by_size, odds)
            first = self.partners.is_highest(xp.where(flagged | ~(odds > 0), -xp.inf, odds + size))
            flagged, before = (odds > 0) & (flagged | first), flagged
            filled = xp.where(gaps | flagged, expected, z)
            if move and not bool(xp.any(flagged != before)):
                break
        odds = xp.where(flagged, odds, xp.where(odds < 0, odds, 0.0))
        return Verdict(xp.where(gaps, -xp.inf, odds), filled, sd)

    def _sd(self, residuals: Array, unknown: Array) -> Array:
        """Wider beside a filled partner, and in a row that is rough throughout."""
        backend, slopes = backend_of(residuals), self.partners.slopes
        xp, variance = backend.xp, self.width**2
        sd = xp.sqrt(variance + self.partners.combine(xp.where(unknown, variance, 0.0), slopes**2))
        rough = MAD_CONSISTENCY * median(xp.where(unknown, 0.0, xp.abs(residuals / sd)))
        chance = _MAD_ERROR / residuals.shape[1] ** 0.5
        return sd * backend.clip(rough - 2 * chance, low=1.0)[:, None]

    def _updated(self, z: Array, gaps: Array, last: _Pass) -> "WideModel":
        backend, n, judged = backend_of(z), z.shape[0], self.flaggable & ~self.marginals.tied
        xp, tight = backend.xp, float(median_where(self.width, judged)) < _TIGHT
        partners = Partners.learn(last.filled, None if tight else self.partners.columns)
        residuals, n_judged = partners.residuals(z, last.filled), n * int(xp.count_nonzero(judged))
        share = float(xp.sum(xp.where(judged, last.n_bad, 0.0))) / max(n_judged, 1)
        share = min(max(share, BAD_SHARES[0]), BAD_SHARES[1])
        model = replace(
            self, partners=partners, width=MAD_CONSISTENCY * median_size(residuals, ~gaps)[0]
        )
        unknown = gaps | last.flagged
        residuals /= collect_chunks(
            lambda rows: model._sd(residuals[rows, :], unknown[rows, :]), z, width=3 * z.shape[1]
        )
        dof, width = column_tails(
            residuals, ~gaps, judged, share if self.marginals.skew is None else 0.0
        )
        # The slopes were fitted to these rows, and a robust scale from few rows is unsure.
        spare = max(n - MOST_PARTNERS, n / 2)
        dof = backend.clip(dof, high=max(spare / 3, FEWEST_DOF))
        return replace(model, dof=dof, width=model.width * width * n / spare, bad_share=share)
