"""The part of a standardised problem that the normal model covers."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Array, backend_of, to_numpy
from .._format import stored_as
from .._linalg.columns import spread_columns, take_columns, with_ones
from .._problem.problem import Problem
from .._problem.rows import StandardizedRows
from .sweep import Rules, Sweep


@stored_as("normal layout")
@dataclass(frozen=True)
class Layout:
    """The active predictors, about their medians.

    A normal model would take the minority of a mostly tied column for outliers. So such a column
    only informs the others, and its own cells are flagged by their size alone.
    """

    columns: Array
    origin: Array
    by_size: Array  # the tied columns that may be flagged
    rules: Rules

    @classmethod
    def of(cls, problem: Problem, false_alarms: float) -> "Layout":
        scaling = problem.scaling
        backend = backend_of(scaling.x.flaggable)
        columns = backend.asarray(np.flatnonzero(problem.estimated[1:]))
        origin, tied, flaggable = (
            take_columns(part, columns)
            for part in (scaling.x.origin, scaling.x.columns.qn == 0, scaling.x.flaggable)
        )
        discrete = backend.asarray(np.flatnonzero(to_numpy(tied)))
        n = problem.census.n_rows
        inflation = n / max(n - columns.shape[0], n / 2)
        rules = Rules(flaggable & ~tied, discrete, false_alarms, inflation)
        return cls(columns, origin, tied & flaggable, rules)

    @property
    def joint_rules(self) -> Rules:
        """The rules with the response as a last column."""
        backend = backend_of(self.origin)
        free = backend.xp.concat([self.rules.free, backend.asarray([True])])
        return replace(self.rules, free=free)

    def read(self, block: StandardizedRows) -> tuple[Array, Array]:
        """The rows, and the cells that are unknown from the outset."""
        xp = backend_of(self.origin).xp
        Z = take_columns(block.design[:, 1:], self.columns) - self.origin
        gaps = self._oversized(Z, block)
        return Z, gaps if block.gaps is None else xp.logical_or(
            gaps, take_columns(block.gaps, self.columns)
        )

    def write(self, block: StandardizedRows, found: Sweep) -> StandardizedRows:
        """A new block with the imputations and flags of a sweep."""
        backend, p, q = backend_of(self.origin), block.flagged.shape[1], self.columns.shape[0]
        xp, old = backend.xp, block.design[:, 1:]
        flagged = found.flagged[:, :q] | self._oversized(
            take_columns(old, self.columns) - self.origin, block
        )
        covered = spread_columns(xp.ones_like(self.by_size), self.columns, p)
        filled = xp.where(
            covered, spread_columns(found.filled[:, :q] + self.origin, self.columns, p), old
        )
        return replace(
            block,
            design=with_ones(filled),
            largest_cell=xp.max(xp.abs(found.filled[:, :q]), axis=1),
            flagged=block.flagged | spread_columns(flagged, self.columns, p),
        )

    def _oversized(self, Z: Array, block: StandardizedRows) -> Array:
        return self.by_size & (backend_of(Z).xp.abs(Z) > block.extreme_limit)
