"""The cell model, and the odds that it gives each cell given the rest of its row.

The equations are in docs/conditional.md.
"""

from dataclasses import dataclass, replace
from math import inf, log

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.caching import cached_property
from crm_xp._core.linalg.conditioning import MANY_COLUMNS
from crm_xp._core.linalg.sums import Scatter
from crm_xp._format import stored_as

from .densities import LOG_BAD_PEAK, NORMAL_DOF, Student, log_bad, log_t
from .expectation import Expectation
from .faults import Cells, Faults
from .marginals import Marginals
from .relations import Relations
from .rows import Examined, Row, RowModel
from .settings import SETTINGS
from .structure import Component, Trends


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
    def prior_odds(self) -> float:
        return log(self.bad_share / (1 - self.bad_share))

    def examine(self, row: Row, odds: Array = None) -> Examined:
        """All cells. In a long row, only the unknown ones and those with the highest ``odds``.

        Without the odds of a search to go by, rough ones choose them, and so more are needed.
        """
        backend, p = backend_of(row.z), row.z.shape[1]
        if p < MANY_COLUMNS:
            return Examined(row)
        most = SETTINGS.examined_cells if odds is None else SETTINGS.diagnosed_cells
        odds = backend.xp.where(row.cells, -inf, self.rough_odds(row) if odds is None else odds)
        return Examined(row, odds > backend.kth_smallest(odds, p - 1 - most)[:, None], most)

    @cached_property
    def _squared_widths(self) -> tuple[Array, Array]:
        """The factor for a cell's whole variance, and what is added to that for its own part."""
        # A small width undoes the ridge. Applied to the variance that unknown cells add too, it
        # would let one flag bring about the next.
        wider = backend_of(self.width).clip(self.width, low=self.least_width) ** 2
        return wider, self.width**2 - wider

    @cached_property
    def _student(self) -> Student:
        return Student.of(self.dof)

    def _sd(self, cells: Examined) -> Array:
        """The scale of each good cell's residual."""
        backend, (wider, less) = backend_of(cells.X), map(cells.at_columns, self._squared_widths)
        if cells.row.complete:
            return cells.sd * cells.at_columns(self.width)
        over_own = backend.clip(cells.variance * cells.own_precision, low=1.0)
        return cells.sd * backend.xp.sqrt(wider + less / over_own)

    def expectation(self, cells: Examined) -> Expectation:
        marginals, dof = self.rows.marginals.at(cells.at_columns), cells.at_columns(self.dof)
        return Expectation(marginals, cells.mapped - cells.residual, self._sd(cells), dof)

    def cells(self, examined: Examined, recorded: Array, gaps: Array, odds: Array) -> Cells:
        """All that the named faults are judged by."""
        return Cells(
            examined.of_table(recorded),
            examined.among(~gaps & (self.flaggable & ~self.rows.marginals.discrete)),
            examined.of_table(odds),
            self.expectation(examined),
            examined.slopes,
            examined.unknown,
            examined.row.inflation[:, None],
            examined.chosen,
        )

    def outlying(self, X: Array, odds: Array) -> Array:
        """The cells that the search flagged, and the worst of gross cells that mask each other.

        A row of two such cells can pass for one that is large throughout, unless they are swapped.
        """
        xp, flagged = backend_of(X).xp, odds > 0
        if self.faults is None:
            return flagged
        gross = xp.abs(self.rows.marginals.forward(X)) > SETTINGS.gross_size
        pair = xp.count_nonzero(gross, axis=1, keepdims=True) > 1
        worst = (odds == xp.max(odds, axis=1, keepdims=True)) & (odds > -SETTINGS.fault_reach)
        return flagged | (pair & gross & worst)

    def log_bad(self, cells: Examined) -> Array:
        return self.rows.marginals.at(cells.at_columns).log_bad(cells.X, cells.mapped)

    def log_good(self, cells: Examined) -> Array:
        """The log density of each cell, if it is good and follows the joint model."""
        xp, row, sd = backend_of(cells.X).xp, cells.row, self._sd(cells)
        good = self._student.at(cells.at_columns).log_density(cells.residual / sd) - xp.log(sd)
        if row.discrete_density is None:
            return good
        discrete = cells.at_columns(self.rows.marginals.discrete)
        return xp.where(discrete, cells.of_table(row.discrete_density), good)

    @cached_property
    def _first_odds(self) -> Array:
        """For each column, the prior log odds of a row's first flag."""
        xp = backend_of(self.width).xp
        return xp.zeros_like(self.width) + (self.prior_odds + self.log_odds_offset)

    @cached_property
    def _further_odds(self) -> tuple[float, Array]:
        """Those of a further flag, and by how much the first one's differ."""
        further = log(self.further_share / (1 - self.further_share))
        return further, self._first_odds - further

    def odds(self, cells: Examined, flagged: Array) -> Array:
        """The log odds that each cell is bad, against its following the joint model."""
        further, less = self._further_odds
        prior = further + cells.at_columns(less) / flag_count(flagged, cells.X)
        odds = prior + self.log_bad(cells) - self.log_good(cells)
        if self._has_rules:
            odds = odds + cells.of_table(self.rule_evidence(cells.row))
        return backend_of(odds).xp.where(cells.among(self.flaggable), odds, -inf)

    @property
    def _has_rules(self) -> bool:
        return self.floors is not None or self.relations is not None

    def rule_evidence(self, row: Row) -> Array | float:
        """The log odds from what nearly all rows obey: exact relations, and a column's sign."""
        xp, evidence = backend_of(row.X).xp, 0.0
        if self.floors is not None:
            evidence = SETTINGS.sign_evidence * xp.astype(self.floors > row.X, row.X.dtype)
        if self.relations is not None:
            evidence = evidence + self.relations.evidence(row.X, row.cells)
        return evidence

    def given_structure(self, cells: Examined, odds: Array) -> Array:
        """The table of ``odds``, once the structure is another way of being good."""
        if not self.structure:
            return odds
        xp, row, own = backend_of(odds).xp, cells.row, cells.of_table(odds)
        density = sum(
            part.density(row.X, row.mapped, cells.residual, cells.chosen) for part in self.structure
        )
        gain = xp.logaddexp(xp.log(density) - self.log_good(cells), xp.zeros_like(own))
        open_ = (own > 0) & xp.isfinite(gain)
        if self._has_rules:
            open_ &= cells.of_table(self.rule_evidence(row)) <= 0
        return cells.chosen.place(xp.where(open_, own - gain, own), odds)

    def rough_odds(self, row: Row) -> Array:
        """The known cells' log odds as first flags, cheaply. In a complete row they are an upper
        bound, which rests on log(1 + x) ≤ x / √(1 + x)."""
        backend, rows, student = backend_of(row.z), self.rows, self._student
        xp, own = backend.xp, backend.xp.linalg.diagonal(rows.scatter.precision)
        prior = xp.where(self.flaggable, self._first_odds + LOG_BAD_PEAK, -inf)
        precision = own if row.complete else row.rough_precision(rows.squared_precision)
        x = row.pull * (row.pull / precision)
        rest = backend.clip(row.distance - xp.max(x, axis=1), low=0.0)
        x *= ((rows.dof + row.n_known) / (rows.dof + rest))[:, None]
        x /= self.dof * self.width**2
        peak = student.log_peak + xp.log(own / self.width**2) / 2
        odds = x / xp.sqrt(1 + x) * student.power + (prior - peak)
        if row.discrete_density is not None:
            odds = xp.where(rows.marginals.discrete, prior - row.discrete_density, odds)
        if rows.marginals.shifts is not None:
            odds = odds + backend.clip(rows.marginals.log_shifted(row.X) - LOG_BAD_PEAK, low=0.0)
        return odds + self.rule_evidence(row) if self._has_rules else odds

    def odds_bound(self, row: Row, allowance: Array | float) -> Array:
        """For complete rows, a bound on the largest of their cells' odds plus ``allowance``.

        It is infinite where cells may be masking each other.
        """
        xp, most = backend_of(row.z).xp, SETTINGS.masking_inflation
        bound = xp.max(self.rough_odds(row) + allowance, axis=1) + (self.reach + log(most) / 2)
        return xp.where(row.inflation < most, bound, inf)

    def with_marginals(self, marginals: Marginals) -> "CellModel":
        return replace(self, rows=replace(self.rows, marginals=marginals))

    def with_ridge(self) -> "CellModel":
        """With normal tails and a large ridge, under which gross cells stand out one by one."""
        xp, rows = backend_of(self.width).xp, self.rows
        ones = xp.ones_like(self.width)
        ridge = xp.where(rows.marginals.discrete, 0.0, SETTINGS.restart_ridge * ones)
        scatter = Scatter.of(rows.scatter.mean, rows.scatter.covariance, ridge)
        rows = replace(rows, scatter=scatter, dof=NORMAL_DOF)
        return replace(self, rows=rows, dof=NORMAL_DOF * ones, width=ones)

    @cached_property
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


def most_flags(p: int) -> int:
    """In one row. Past this, too few cells are left to judge by, and the row is bad."""
    return max(1, min(p // 2, 2 + p // 3))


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
