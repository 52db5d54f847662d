"""The cell model, and the odds that it gives each cell given the rest of its row.

The equations are in docs/conditional.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.columns import take_block, take_columns
from crm_xp._core.linalg.conditioning import Conditioned
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._core.linalg.sums import Scatter
from crm_xp._core.linalg.systems import invert_symmetric
from crm_xp._format import stored_as

from .densities import NORMAL_DOF, log_bad, log_t
from .expectation import Expectation
from .faults import Cells, Faults
from .marginals import Marginals
from .relations import Relations
from .settings import SETTINGS
from .structure import Component, Trends


@stored_as("row model")
@dataclass(frozen=True)
class RowModel:
    """After the columns' maps, rows are multivariate t, given their discrete cells."""

    marginals: Marginals
    scatter: Scatter
    dof: float
    n_rows: int  # that it was learned from
    discrete_columns: Array  # their indices
    discrete_precision: Array  # of those columns alone

    @classmethod
    def of(
        cls, marginals: Marginals, scatter: Scatter, dof: float, n_rows: int, discrete: Array = None
    ) -> "RowModel":
        if discrete is None:
            (discrete,) = backend_of(marginals.discrete).xp.nonzero(marginals.discrete)
        block = take_block(scatter.covariance, discrete)
        return cls(
            marginals,
            scatter,
            dof,
            n_rows,
            discrete,
            invert_symmetric(block) if discrete.shape[0] else block,
        )

    @property
    def overfit(self) -> float:
        """The factor by which its own rows' residual variances shrink, and new rows' grow."""
        n, p = self.n_rows, self.scatter.mean.shape[0]
        return n / max(n - p, n / 4)


class Row(Conditioned):
    """Standardised rows ``X`` under a row model, with some cells ``unknown``."""

    def __init__(
        self, model: RowModel, X: Array, unknown: Array, lists: CellLists | None = None
    ) -> None:
        self.model, self.X, self.mapped = model, X, model.marginals.forward(X)
        super().__init__(self.mapped - model.scatter.mean, unknown, model.scatter.precision, lists)

    @classmethod
    def at(cls, model: RowModel, X: Array, unknown: Array, rows: Array) -> "Row":
        backend = backend_of(X)
        return cls(model, backend.take_rows(X, rows), backend.take_rows(unknown, rows))

    @cached_property
    def distance(self) -> Array:
        """d², the squared distance of the known continuous cells, given the discrete ones."""
        distance = self.squared_distance
        if self.model.discrete_columns.shape[0]:
            distance = distance - self.discrete_distance
        return backend_of(self.z).clip(distance, low=0.0)

    @cached_property
    def discrete_distance(self) -> Array:
        """The squared distance of the discrete cells. Over n, it is their leverage."""
        xp = backend_of(self.z).xp
        discrete = take_columns(self.filled, self.model.discrete_columns)
        return xp.sum(discrete * (discrete @ self.model.discrete_precision), axis=1)

    @cached_property
    def n_known(self) -> Array:
        """k, the number of those cells."""
        xp = backend_of(self.z).xp
        known = xp.count_nonzero(~(self.cells | self.model.marginals.discrete), axis=1)
        return xp.astype(known, self.z.dtype)

    @property
    def inflation(self) -> Array:
        """(ν + d²) / (ν + k), by which a row that is large throughout widens its variances."""
        return (self.model.dof + self.distance) / (self.model.dof + self.n_known)

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        return self.leave_one_out()

    @property
    def own_share(self) -> Array:
        """Of each cell's variance, the share that would remain if all other cells were known."""
        xp = backend_of(self.z).xp
        return xp.reciprocal(self.left_out[1] * xp.linalg.diagonal(self.precision))

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """Each cell's residual and standard deviation, given the other known cells."""
        backend, (residual, variance) = backend_of(self.z), self.left_out
        xp, known = backend.xp, backend.xp.astype(~self.cells, self.z.dtype)
        rest = backend.clip(self.distance[:, None] - known * residual**2 / variance, low=0.0)
        others = backend.clip(self.n_known[:, None] - known, low=0.0)
        inflation = (self.model.dof + rest) / (self.model.dof + others)
        if self.model.discrete_columns.shape[0]:
            # The mean of a rare level is estimated from few rows, which adds to the variance.
            leverage = backend.clip(self.discrete_distance / self.model.n_rows, high=1.0)
            variance = variance * (1 + leverage[:, None])
        return residual, xp.sqrt(variance * backend.clip(inflation, high=SETTINGS.most_inflation))


@stored_as("cell model")
@dataclass(frozen=True)
class CellModel:
    rows: RowModel
    flaggable: Array  # (p,)
    dof: Array  # (p,) of the t density of a column's standardised residuals
    width: Array  # (p,) that density's scale
    bad_share: float  # ε, the prior probability of a row's first bad cell
    further_share: float  # ε', that of a further one
    #: Added to the log odds of a row's first flag, by column, to give more flags or fewer.
    log_odds_offset: Array | float = 0.0
    least_width: float = SETTINGS.least_width
    relations: Relations | None = None
    floors: Array = None  # (p,) the user's 0 in a column that stops there, else minus infinity
    structure: tuple[Component, ...] = ()
    doubtful: tuple[int, ...] = ()  # the columns in which it keeps many cells that fit no group
    trends: Trends | None = None  # which join the structure for new rows
    faults: Faults | None = None

    @property
    def reach(self) -> float:
        """How far short a cell's log odds may be, and yet be made up by a named fault."""
        return 0.0 if self.faults is None else self.faults.reach

    @property
    def most_flags(self) -> int:
        """In one row. Past this, too few cells are left to judge by, and the row is bad."""
        p = self.flaggable.shape[0]
        return int(max(1, min(p // 2, 2 + p // 3)))

    @property
    def prior_odds(self) -> float:
        return log(self.bad_share / (1 - self.bad_share))

    def _sd(self, row: Row) -> Array:
        """The scale of each good cell's residual."""
        # A small width undoes the ridge. Applied to the variance that unknown cells add too, it
        # would let one flag bring about the next.
        backend = backend_of(row.z)
        wider = backend.clip(self.width, low=self.least_width) ** 2
        own_share = backend.clip(row.own_share, high=1.0)
        return row.residuals[1] * backend.xp.sqrt(wider + (self.width**2 - wider) * own_share)

    def expectation(self, row: Row) -> Expectation:
        mean = row.mapped - row.residuals[0]
        return Expectation(self.rows.marginals, mean, self._sd(row), self.dof)

    def cells(self, row: Row, recorded: Array, gaps: Array, odds: Array) -> Cells:
        judged = ~gaps & self.flaggable & ~self.rows.marginals.discrete
        return Cells(
            recorded,
            judged,
            odds,
            self.expectation(row),
            row.slopes,
            row.cells,
            row.inflation[:, None],
        )

    def outlying(self, X: Array, odds: Array) -> Array:
        """The cells that the search flagged, and the worst of gross cells that mask each other.

        A row of two such cells can pass for one that is large throughout, unless they are swapped.
        """
        xp, flagged = backend_of(X).xp, odds > 0
        if self.faults is None:
            return flagged
        gross = xp.abs(self.rows.marginals.forward(X)) > SETTINGS.masked_size
        pair = xp.count_nonzero(gross, axis=1, keepdims=True) > 1
        worst = (odds == xp.max(odds, axis=1, keepdims=True)) & (odds > -SETTINGS.masked_reach)
        return flagged | (pair & gross & worst)

    def log_good(self, row: Row) -> Array:
        """The log density of each cell, if it is good and follows the joint model."""
        xp, marginals = backend_of(row.z).xp, self.rows.marginals
        residual, sd = row.residuals[0], self._sd(row)
        good = log_t(residual / sd, self.dof) - xp.log(sd)
        if marginals.discrete_tails is None:
            return good
        return xp.where(marginals.discrete, marginals.discrete_tails.log_density(row.mapped), good)

    def odds(self, row: Row, flagged: Array) -> Array:
        """The log odds that each cell is bad, against its following the joint model."""
        further, m = log(self.further_share / (1 - self.further_share)), flag_count(flagged, row.z)
        prior = further + (self.prior_odds + self.log_odds_offset - further) / m
        odds = prior + log_bad(row.mapped) - self.log_good(row)
        odds = odds + self.rule_evidence(row)
        return backend_of(odds).xp.where(self.flaggable, odds, -inf)

    def rule_evidence(self, row: Row) -> Array | float:
        """The log odds from what nearly all rows obey: exact relations, and a column's sign."""
        xp, evidence = backend_of(row.X).xp, 0.0
        if self.floors is not None:
            evidence = SETTINGS.sign_evidence * xp.astype(self.floors > row.X, row.X.dtype)
        if self.relations is not None:
            evidence = evidence + self.relations.evidence(row.X, row.cells)
        return evidence

    def given_structure(self, row: Row, odds: Array) -> Array:
        """The ``odds`` of the outlying cells, once the structure is another way of being good."""
        if not self.structure:
            return odds
        xp = backend_of(odds).xp
        density = sum(part.density(row.X, row.mapped, row.residuals[0]) for part in self.structure)
        gain = xp.logaddexp(xp.log(density) - self.log_good(row), xp.zeros_like(odds))
        open_ = (odds > 0) & xp.isfinite(gain) & (self.rule_evidence(row) <= 0)
        return xp.where(open_, odds - gain, odds)

    def odds_bound(self, row: Row, allowance: Array | float) -> Array:
        """For complete rows, a cheap bound on the largest of their cells' odds plus ``allowance``.

        It rests on log(1 + x) ≤ x. It is infinite where cells may be masking each other.
        """
        xp, rows = backend_of(row.z).xp, self.rows
        precision, tails = xp.linalg.diagonal(rows.scatter.precision), rows.marginals.discrete_tails
        prior = self.prior_odds + self.log_odds_offset + self.reach + allowance
        prior = prior + log_bad(0 * self.width)
        prior = xp.where(self.flaggable, prior, -xp.inf)
        squares = row.pull * (row.pull / precision)
        rest = xp.maximum(row.distance - xp.max(squares, axis=1), 0 * row.distance)
        squares = squares / ((rows.dof + rest) / (rows.dof + row.n_known))[:, None]
        peak = log_t(0 * self.width, self.dof) + xp.log(precision) / 2 - xp.log(self.width)
        bound = squares * ((self.dof + 1) / (2 * self.dof * self.width**2)) + (prior - peak)
        if tails is not None:
            bound = xp.where(rows.marginals.discrete, prior - tails.log_density(row.mapped), bound)
        bound = (
            xp.max(bound + self.rule_evidence(row), axis=1) + log(SETTINGS.masking_inflation) / 2
        )
        return xp.where(row.inflation < SETTINGS.masking_inflation, bound, xp.inf)

    def with_ridge(self) -> "CellModel":
        """With normal tails and a large ridge, under which gross cells stand out one by one."""
        xp, rows = backend_of(self.width).xp, self.rows
        ones = xp.ones_like(self.width)
        ridge = xp.where(rows.marginals.discrete, 0.0, SETTINGS.restart_ridge * ones)
        scatter = Scatter.of(rows.scatter.mean, rows.scatter.covariance, ridge)
        rows = replace(rows, scatter=scatter, dof=NORMAL_DOF)
        return replace(self, rows=rows, dof=NORMAL_DOF * ones, width=ones)

    @property
    def normality(self) -> Array:
        """For each column, from 0 to 1: how near to normal it is, and the rows are.

        One skewed column is taken as a sign that the others are not normal either.
        """
        backend, marginals = backend_of(self.dof), self.rows.marginals
        # 1 from 20 degrees of freedom, which a small sample cannot tell from normal, and 0 at 10.
        light = backend.clip(2 - 20 * backend.clip(1 / self.dof, low=1 / self.rows.dof), 0.0, 1.0)
        return backend.xp.where(marginals.discrete, 0.0, light * float(marginals.skew is None))

    def offset_for(self, false_alarms: float, from_response: Array = 0.0) -> Array:
        """The offset under which a clean normal row gets ``false_alarms`` flags on average.

        ``from_response`` is the precision that the response adds to each cell. Heavy tails have
        no such calibration, so there the odds are only scaled in proportion.
        """
        xp = backend_of(self.dof).xp
        sd = self.width / xp.sqrt(xp.linalg.diagonal(self.rows.scatter.precision))
        calibrated = calibrated_offset(false_alarms, self.dof, sd, self.rows.overfit)
        calibrated = calibrated + xp.log1p(from_response * sd**2) / 2 - self.prior_odds
        normality = self.normality
        return normality * calibrated + (1 - normality) * relative_offset(false_alarms)

    def for_new_rows(self) -> "CellModel":
        """With its variances widened by the error of its own estimates."""
        rows, p = self.rows, self.dof.shape[0]
        inflation, scatter = rows.overfit, rows.scatter
        rows = replace(
            rows,
            scatter=Scatter(
                scatter.mean, scatter.covariance * inflation, scatter.precision / inflation
            ),
            dof=1 / (1 / rows.dof + 1 / max(rows.n_rows - p, 3)),
            discrete_precision=rows.discrete_precision / inflation,
        )
        structure = self.structure if self.trends is None else (*self.structure, self.trends)
        width = self.width * inflation**0.5
        return replace(self, rows=rows, width=width, structure=structure, trends=None)


def flag_count(flagged: Array, like: Array) -> Array:
    """m, the flags of each cell's row if that cell has one.

    A row's first flag has lower prior odds than later ones, so the log odds are averaged over m.
    """
    xp = backend_of(like).xp
    flags = xp.astype(flagged, like.dtype)
    return xp.sum(flags, axis=1, keepdims=True) + 1 - flags


def calibrated_offset(false_alarms: float, dof: Array, sd: Array, overfit: float = 1.0) -> Array:
    """The prior log odds under which a clean normal row gets ``false_alarms`` flags."""
    cutoff = -float(ndtri(false_alarms / dof.shape[0] / 2)) * overfit**0.5
    return log_t(cutoff + 0 * sd, dof) - backend_of(sd).xp.log(sd) - log_bad(cutoff * sd)


def relative_offset(false_alarms: float) -> float:
    return log(false_alarms / SETTINGS.usual_false_alarms)
