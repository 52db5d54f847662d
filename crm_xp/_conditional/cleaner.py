"""Cleaning rows that have no response."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of
from .._linalg.columns import take_columns
from .._problem.block import standardize_rows
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._results.cells import Changes
from .._robust.neighbors import sample_rows
from .layout import Layout
from .normal import Normal
from .stages import Outcome
from .sweep import sweep

#: The shares of the fit's false-alarm rate that are tried for new rows.
_CAUTION = (1e-3, 1e-2, 1e-1, 1.0)
_TUNING_ROWS = 4000


@dataclass(frozen=True)
class Cleaner:
    scaling: Scaling
    layout: Layout
    model: Normal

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
            xp.take(a, rows, axis=0) for a in (*layout.read(problem.block), problem.block.response)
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
        return cls(problem.scaling, replace(layout, rules=best), outcome.model)

    def changes(self, X: Array) -> Changes:
        block = standardize_rows(X, backend_of(X).xp.zeros_like(X[:, 0]), self.scaling)
        found = sweep(*self.layout.read(block), self.model, self.layout.rules)
        block = self.layout.write(block, found)
        return Changes.of(X, block.design, block.flagged, self.scaling.x, None)
