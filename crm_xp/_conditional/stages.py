"""The stages of the conditional method. The equations are in docs/conditional.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import log

import numpy as np

from .._backends import Array, backend_of
from .._cells.cleaner import predictors_and_gaps, record
from .._cells.imputation import Imputer
from .._cells.learn import LAST_RIDGE, learn_cells, update_rows
from .._cells.model import CellModel
from .._cells.search import search, search_again, suspects
from .._errors import warn
from .._problem.problem import Problem
from .._problem.rows import StandardizedRows
from .._progress import Announce
from .._robust.scale import residual_scale
from .line import FilledRows, Line, LineSums
from .start import mm_line
from .witness import Witness

#: Searches with the response. The third changes few flags, and further ones only trade them.
ROUNDS = 3
_STEPS_A_ROUND = 4
#: A median residual under this share of another is clearly smaller.
_CLEARLY = 0.8
_MOST_CAUTION = 3.0  # in log odds. With more, the faint errors that stay would bias the fit.


@dataclass(frozen=True)
class Judge:
    """All that it takes to flag and fill rows that have a response. It holds no rows."""

    model: CellModel
    witness: Witness

    def odds(self, rows: StandardizedRows, flagged: Array = None) -> Array:
        X, gaps = predictors_and_gaps(rows)
        flagged = suspects(self.model, X, gaps) if flagged is None else flagged
        return search(self.model, X, gaps, flagged, partial(self.witness.evidence, rows.response))

    def for_all(self, n_rows: int) -> "Judge":
        """Warier, for estimating from many rows: the bias from false flags does not shrink."""
        caution = min(log(n_rows / self.model.rows.n_rows) / 2, _MOST_CAUTION)
        return replace(self, model=replace(self.model, eagerness=self.model.eagerness - caution))

    def fill(self, rows: StandardizedRows, odds: Array) -> FilledRows:
        return FilledRows.of(rows, self.witness.imputer, odds > 0)

    def report(
        self, rows: StandardizedRows, odds: Array, line: Line, weights: Array, false_alarms: float
    ) -> tuple[Array, Array]:
        """Write the flags at that rate, and imputations given y. Returns the odds and weights."""
        X, gaps = predictors_and_gaps(rows)
        witnessed = (line.coef[1:] * self.model.rows.marginals.scale / line.scale) ** 2
        shift = self.model.eagerness_for(false_alarms, witnessed) - self.model.eagerness
        evidence = partial(self.witness.evidence, rows.response)
        # The rate counts on a good response, which a rejected row lacks.
        odds = search_again(self.model, X, gaps, odds, shift, weights == 0, evidence)
        filled, witness = self.fill(rows, odds), replace(self.witness, line=line)
        residuals, variance = filled.residuals(line)
        imputed = [witness.correct(part, residuals) for part in filled.imputed]
        return record(rows, odds, imputed), line.weigh(residuals, variance)[0]


@dataclass(frozen=True)
class Learned:
    judge: Judge
    line: Line
    odds: Array
    weights: Array


def learn(
    problem: Problem,
    rows: StandardizedRows,
    eagerness: float,
    rounds: int,
    rng: np.random.Generator,
    announce: Announce,
) -> Learned:
    """The cell model, a robust start, and rounds in which the response is a witness."""
    X, gaps = predictors_and_gaps(rows)
    announce("cell model")
    model, odds = learn_cells(X, gaps, problem.scaling.x.flaggable, rows.response)
    imputer = Imputer.learn(model, X, gaps | (odds > 0))
    model = replace(model, eagerness=eagerness)
    announce("robust start")
    filled = FilledRows.of(rows, imputer, odds > 0)
    raw = FilledRows.of(rows, imputer, gaps)
    line, casewise = (mm_line(problem, rows, part.design, rng) for part in (filled, raw))
    casewise_misfit = _misfit(raw, casewise)
    if casewise_misfit < _CLEARLY * _misfit(filled, line):  # The flagged cells were true.
        line, filled = casewise, raw
    line = replace(line, normality=_normality(model, imputer))
    for _ in range(rounds):
        announce("hearing the response")
        line = regress(line, filled.sums, 1.0, _STEPS_A_ROUND)[0]
        judge = Judge(model, Witness.of(line, filled, imputer))
        odds = judge.odds(rows, odds > 0)
        if line.normality > 0:
            sharpen = partial(judge.witness.sharpen, rows.response)
            sharper = update_rows(model.rows, X, gaps | (odds > 0), LAST_RIDGE, sharpen)
            model, imputer = replace(model, rows=sharper), replace(imputer, model=sharper)
        filled = FilledRows.of(rows, imputer, odds > 0)
    judge = Judge(model, replace(judge.witness, imputer=imputer))
    if casewise_misfit < _CLEARLY * _misfit(filled, line) - line.least_scale:
        warn(
            "MM regression, which flags no cell, leaves clearly smaller residuals than the "
            "conditional method on these data, whose cell model may not suit them. Compare with "
            "crm or mm_regression, or protect the columns that are wrongly flagged."
        )
    return Learned(judge, line, odds, line.weigh(*filled.residuals(line))[0])


def regress(
    line: Line, sums_at: Callable[[Line], LineSums], tol: float, max_iter: int
) -> tuple[Line, LineSums, int, bool]:
    """The line, its last sums, the steps that it took, and whether it converged."""
    for n_iter in count(1):
        sums = sums_at(line)
        line, moved = line.improved(sums)
        if moved <= tol or n_iter == max_iter:
            break
    return line, sums, n_iter, moved <= tol


def _normality(model: CellModel, imputer: Imputer) -> float:
    """τ, the mean over the continuous columns; 0 if the imputations come from another model."""
    xp = backend_of(model.dof).xp
    continuous = int(xp.count_nonzero(~model.rows.marginals.tied))
    shared = imputer.model is model.rows
    return float(xp.sum(model.normality)) / continuous if shared and continuous else 0.0


def _misfit(rows: FilledRows, line: Line) -> float:
    """The scale of the residuals, less what the imputations are known to add."""
    residuals, variance = rows.residuals(line)
    return float(residual_scale(residuals * line.weigh(residuals, variance)[1] ** 0.5))
