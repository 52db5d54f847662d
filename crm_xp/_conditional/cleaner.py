"""Cleaning rows that have no response."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of
from .._format import stored_as
from .._inputs.schema import Schema
from .._inputs.table import Table
from .._linalg.columns import take_columns
from .._linalg.sums import Scatter
from .._problem.problem import Problem
from .._problem.rows import StandardizedRows
from .._results.cells import Replacements
from .._robust.neighbors import sample_rows
from .._robust.standardize import Units
from .layout import Layout
from .stages import Outcome
from .sweep import sweep

#: The shares of the fit's false-alarm rate that are tried for new rows.
_CAUTION = (1e-3, 1e-2, 1e-1, 1.0)
_TUNING_ROWS = 4000


@stored_as("normal cleaner")
@dataclass(frozen=True)
class Cleaner:
    units: Units
    layout: Layout
    model: Scatter

    @classmethod
    def tuned(
        cls, problem: Problem, layout: Layout, outcome: Outcome, rng: np.random.Generator
    ) -> "Cleaner":
        """The cleaner whose false-alarm rate best predicts the responses that the fit kept.

        In the fit a false alarm is harmless, since the response pins the cell down. In a new row
        it throws a large true value away, so only faint outliers make eager flagging pay.
        """
        xp, coef = backend_of(layout.origin).xp, outcome.estimate.coef
        rows = sample_rows(outcome.estimate.weights > 0, _TUNING_ROWS, rng)
        Z, gaps, y = (
            xp.take(a, rows, axis=0) for a in (*layout.read(problem.rows), problem.rows.response)
        )
        slopes, guess = (
            take_columns(coef[1:], layout.columns),
            xp.take(outcome.alone.flagged, rows, axis=0),
        )
        trials = [
            replace(layout.rules, false_alarms=c * layout.rules.false_alarms) for c in _CAUTION
        ]
        losses = []
        for rules in trials:
            filled = sweep(Z, gaps, outcome.model, rules, guess).filled + layout.origin
            losses.append(float(xp.sum((y - coef[0] - filled @ slopes) ** 2)))
        best = next(
            rules
            for rules, loss in zip(trials, losses, strict=True)
            if not loss > 1.01 * min(losses)
        )
        # The model has not seen a new row, which inflates its surprise once more.
        best = replace(best, inflation=best.inflation**2)
        return cls(problem.scaling.x, replace(layout, rules=best), outcome.model)

    def replacements(self, X: Array) -> Replacements:
        block = StandardizedRows.of_predictors(X, self.units)
        found = sweep(*self.layout.read(block), self.model, self.layout.rules)
        block = self.layout.write(block, found)
        return Replacements.of(
            Table(X, Schema.unnamed(X.shape[1])), block.design, block.flagged, self.units
        )
