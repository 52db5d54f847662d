"""The values that a drawn cell may take: its column's levels or limits, and exact relations."""

from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, to_numpy
from crm_xp._core.linalg.systems import solve_symmetric
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.units import Units

from .model import CellModel
from .relations import Relations
from .settings import SETTINGS

#: Each takes the parts of a sum that reach a limit out of it. Few rows need more than two.
_PROJECTIONS = 4
_WHOLE = (
    1e-3  # A relation's solution that is this near to a whole number differs by rounding alone.
)


@dataclass(frozen=True)
class Label:
    """A categorical or two-valued column."""

    features: slice
    levels: Array  # (levels, features) in the user's units, the baseline first


@dataclass(frozen=True)
class Support:
    """Vectors have shape (p,), and are in the user's units."""

    units: Units
    labels: list[Label]
    lowest: Array
    highest: Array
    discrete: Array  # the columns that take only their recorded values
    whole: Array  # those of whole numbers
    relations: Relations | None

    @classmethod
    def of(cls, model: CellModel, units: Units, schema: Schema, good: Array) -> "Support":
        """``good`` is the table with NaN for its missing and flagged cells."""
        xp = backend_of(good).xp
        lowest, highest = _floors(good), 0 - _floors(-good)
        if model.floors is not None:
            lowest = xp.where(xp.isfinite(model.floors) & (lowest < 0), 0.0, lowest)
        lowest, highest = units.within_bounds(lowest), units.within_bounds(highest)
        whole = xp.all(xp.isnan(good) | (good == xp.round(good)), axis=0)
        discrete = model.rows.marginals.discrete
        return cls(units, _labels(units, schema), lowest, highest, discrete, whole, model.relations)

    def solved(self, X: Array, unknown: Array) -> tuple[Array, Array]:
        """With the cells that a relation determines, and the cells that are still unknown."""
        if self.relations is None:
            return X, unknown
        values, solved = self.relations.solve(self.units.standardize(X), unknown)
        values = self._limited(self.units.restore(values), _WHOLE)
        return backend_of(X).xp.where(solved, values, X), unknown & ~solved

    def enforced(self, X: Array, free: Array) -> Array:
        """With the ``free`` cells rounded, within limits, and moved to keep the relations."""
        xp = backend_of(X).xp
        X = xp.where(free, self._limited(X, 1.0), X)
        for _ in range(0 if self.relations is None else _PROJECTIONS):
            moved = X - self._excess(X, free)
            X = xp.where(free, self._limited(moved, _WHOLE), X)
            free = free & (moved >= self.lowest) & (moved <= self.highest)
        return X

    def breaks(self, X: Array) -> Array:
        """Whether each row breaks a relation, shape (n, 1)."""
        xp = backend_of(X).xp
        if self.relations is None:
            return xp.zeros_like(X[:, :1], dtype=xp.bool)
        return xp.any(xp.abs(self._residuals(X)) > self.relations.tolerances, axis=1, keepdims=True)

    def _residuals(self, X: Array) -> Array:
        assert self.relations is not None
        return self.units.standardize(X) @ self.relations.weights.T - self.relations.constants

    def _limited(self, X: Array, rounding: float) -> Array:
        xp = backend_of(X).xp
        X = xp.where(self.whole & (xp.abs(X - xp.round(X)) < rounding), xp.round(X), X)
        return xp.minimum(xp.maximum(X, self.lowest), self.highest)

    def _excess(self, X: Array, free: Array) -> Array:
        """The least change of the ``free`` cells that accounts for the relations' residuals."""
        assert self.relations is not None
        xp, weights, residuals = backend_of(X).xp, self.relations.weights, self._residuals(X)

        def change(rows: slice) -> Array:
            own = xp.where(free[rows, None, :], weights, 0.0)
            return (own.mT @ solve_symmetric(own @ own.mT, residuals[rows, :, None]))[..., 0]

        return self.units.scale * collect_chunks(change, X, width=weights.shape[0] * X.shape[1])


def _floors(good: Array) -> Array:
    """Each column's minimum if many cells share it; else 0 if none is negative; else no limit."""
    xp, present = backend_of(good).xp, ~backend_of(good).xp.isnan(good)
    least = xp.min(xp.where(present, good, xp.inf), axis=0)
    shared, n = (xp.sum(xp.astype(cells, good.dtype), axis=0) for cells in (good == least, present))
    heap = (shared >= SETTINGS.many_cells) & (shared >= SETTINGS.heap_share * n)
    return xp.where(heap, least, xp.where(least >= 0, 0.0, xp.full_like(least, -xp.inf)))


def _labels(units: Units, schema: Schema) -> list[Label]:
    backend, columns = backend_of(units.scale), units.columns
    labels = []
    for _, dummies in schema.dummies():
        k = dummies.stop - dummies.start
        labels.append(Label(dummies, backend.asarray(np.eye(k + 1, k, -1), units.scale.dtype)))
    ends = backend.xp.stack([columns.lowest, columns.highest])
    binary = to_numpy(columns.two_valued & (columns.lowest < columns.highest)) & ~schema.categorical
    return labels + [
        Label(slice(j, j + 1), ends[:, j : j + 1]) for j in np.flatnonzero(binary).tolist()
    ]
