"""The stages of the conditional method. The equations are in docs/conditional.md."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import warn
from crm_xp._core.progress import Announce
from crm_xp._core.statistics.scale import residual_scale
from crm_xp._data.standardizing.problem import Problem
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._methods.cell_model.cleaner import predictors_and_gaps
from crm_xp._methods.cell_model.imputation import Imputer
from crm_xp._methods.cell_model.learn import LAST_RIDGE, has_settled, learn_cells, update_rows
from crm_xp._methods.cell_model.model import CellModel
from crm_xp._methods.mm_lts.mm import ROUGH, m_estimate, mm_start
from crm_xp._methods.mm_lts.problem import CasewiseProblem

from .flagging import Judge
from .regression import FilledRows, Line, regress
from .response import Witness

#: Searches with the response. The third changes few flags, and further ones only trade them.
ROUNDS = 3
_STEPS_A_ROUND = 4
#: A median residual under this share of another is clearly smaller.
_CLEARLY = 0.8
#: Flags in up to this share of the rows cannot move a median residual by so much.
_FEW_ROWS = 0.1


@dataclass(frozen=True)
class Learned:
    judge: Judge
    flagged: Array
    filled: FilledRows

    @property
    def line(self) -> Line:
        return self.judge.witness.line

    def with_line(self, line: Line) -> "Learned":
        witness = replace(self.judge.witness, line=line)
        return replace(self, judge=replace(self.judge, witness=witness))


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
    model, flagged = replace(model, eagerness=eagerness), odds > 0
    announce("robust start")
    filled = FilledRows.of(rows, imputer, flagged)
    raw = FilledRows.of(rows, imputer, gaps)
    line = casewise = mm_line(problem, rows, filled.design, rng)
    if rows.count(backend_of(X).xp.any(flagged, axis=1)) > _FEW_ROWS * X.shape[0]:
        casewise = mm_line(problem, rows, raw.design, rng)
    casewise_misfit = _misfit(raw, casewise)
    if casewise_misfit < _CLEARLY * _misfit(filled, line):  # The flagged cells were true.
        line, filled = casewise, raw
    line = replace(line, normality=_normality(model, imputer))
    for _ in range(rounds):
        announce("hearing the response")
        line = regress(line, filled.sums, 1.0, _STEPS_A_ROUND)[0]
        judge = Judge(model, Witness.of(line, filled, imputer))
        flagged, before = judge.revise(rows, flagged), flagged
        if line.normality > 0:
            sharpen = partial(judge.witness.sharpen, rows.response)
            sharper = update_rows(model.rows, X, gaps | flagged, LAST_RIDGE, sharpen)
            model, imputer = replace(model, rows=sharper), replace(imputer, model=sharper)
        filled = FilledRows.of(rows, imputer, flagged)
        if has_settled(before, flagged):
            break
    judge = Judge(model, replace(judge.witness, imputer=imputer))
    if casewise_misfit < _CLEARLY * _misfit(filled, line) - line.least_scale:
        warn(
            "MM regression, which flags no cell, leaves clearly smaller residuals than the "
            "conditional method on these data, whose cell model may not suit them. Compare with "
            "crm or mm_regression, or protect the columns that are wrongly flagged."
        )
    return Learned(judge, flagged, filled)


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


def mm_line(
    problem: Problem, rows: StandardizedRows, design: Array, rng: np.random.Generator
) -> Line:
    """MM on ``rows``, with ``design`` in place of their own."""
    xp = backend_of(design).xp
    largest = xp.max(xp.abs(design[:, 1:] - problem.scaling.x.origin), axis=1)
    rows = replace(
        rows, design=design, largest_cell=xp.where(rows.lost, rows.largest_cell, largest)
    )
    casewise = CasewiseProblem.of(problem, rows)
    found = casewise.majority_fit(lambda: mm_start(casewise, rng))
    # Ties in y would let the scale shrink to nothing.
    least = max(casewise.resolution, casewise.rounding_step(casewise.batch(found.coef)))
    if casewise.mostly_constant:
        found = m_estimate(casewise, casewise.batch(found.coef), found.scale, ROUGH)
        typical = float(residual_scale(casewise.residuals(casewise.batch(found.coef))[0, :]))
        least = typical if typical > least else found.scale
    return Line(found.coef, max(found.scale, least), least, problem.active)
