"""Exact linear relations among columns, such as a total and its parts; and signs.

These hold in the user's units. The maps that remove skew would bend them, so they are not used.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks, take, to_numpy
from crm_xp._core.linalg.columns import contiguous, keep_rows
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._core.linalg.sums import Moments, Scatter
from crm_xp._core.statistics.location import median
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as

from .settings import SETTINGS

_ROUNDING = 1e-5  # in spreads: residuals that are as good as 0, in float32 too


@stored_as("relations")
@dataclass(frozen=True)
class Relations:
    """A good row has ``weights @ x = constants``, to within the ``tolerances``."""

    weights: Array  # (k, p), standardised, and of sizes up to about 1
    constants: Array
    tolerances: Array

    @classmethod
    def learn(
        cls, X: Array, gaps: Array, flagged: Array, units: Units, fewest: int = 3
    ) -> "Relations | None":
        """Among ``fewest`` columns or more. Two that are nearly always equal may truly differ."""
        found = cls._find(X, gaps | flagged, units.flaggable, units.scale, fewest)
        return found and found._with_rare_parts(X, gaps, units)

    @classmethod
    def _find(
        cls, X: Array, unknown: Array, flaggable: Array, unit: Array, fewest: int
    ) -> "Relations | None":
        """From the rows with no ``unknown`` cell. ``unit`` is each column's scale for the user."""
        backend, p = backend_of(X), X.shape[1]
        xp, most = backend.xp, SETTINGS.enough_rows
        (rows,) = xp.nonzero(~xp.any(unknown & flaggable, axis=1))
        if rows.shape[0] < 2 * p + SETTINGS.fewest_relation_rows or p > SETTINGS.most_related:
            return None
        X = xp.where(flaggable, take(X, rows[:: -(-rows.shape[0] // most)]), 0.0)
        covariance = _covariance_of_consistent_rows(X)
        if covariance is None:
            return None
        found = list(_dependencies(to_numpy(covariance), to_numpy(unit), fewest))
        if not found:
            return None
        weights = backend.asarray(np.array(found), X.dtype)
        constants = median(weights @ X.T)
        sizes = backend.sort(xp.abs(weights @ X.T - constants[:, None]))
        usual = sizes[:, int((1 - SETTINGS.usual_bad_share) * (X.shape[0] - 1))]
        parts = keep_rows(usual < SETTINGS.faint_break, weights, constants, 2 * usual + _ROUNDING)
        return cls(*parts) if parts[0].shape[0] else None

    def _with_rare_parts(self, X: Array, gaps: Array, units: Units) -> "Relations":
        """A part that is nearly always 0 is outlying where it is not, so the rows that a sum was
        found in lack it. A column joins a sum if that then holds in more of all the rows."""
        xp, weights, constants = backend_of(X).xp, self.weights, self.constants
        # One of the user's units of each column, on the scale of each relation.
        per_unit = xp.max(xp.abs(weights) / units.scale, axis=1, keepdims=True) * units.scale
        amounts, added = xp.where(gaps, 0.0, X - units.zero), []
        for k in range(weights.shape[0]):
            residuals = xp.where(
                self.count(gaps)[:, k] > 0, xp.inf, X @ weights[k, :] - constants[k]
            )
            signed = xp.concat([amounts * per_unit[k, :], -amounts * per_unit[k, :]], axis=1)
            holds = xp.abs(residuals[:, None] + signed) <= self.tolerances[k]
            before = xp.count_nonzero(xp.abs(residuals) <= self.tolerances[k])
            joins = xp.count_nonzero(holds, axis=0) - before >= SETTINGS.few_cells
            signs = xp.reshape(xp.astype(joins, X.dtype), (2, -1))
            added.append((signs[0, :] - signs[1, :]) * per_unit[k, :])
        change = xp.where(units.flaggable, xp.stack(added), 0.0)
        return Relations(weights + change, constants + change @ units.zero, self.tolerances)

    def evidence(self, X: Array, unknown: Array) -> Array:
        """For the log odds. A row that keeps a relation confirms its cells. In one that breaks it,
        each cell is suspect until another one is unknown."""
        backend, (residuals, members, n_unknown) = backend_of(X), self._check(X, unknown)
        xp, size = backend.xp, backend.xp.abs(residuals)
        broken = size > backend.clip(self.tolerances, low=SETTINGS.faint_break)

        def in_any(relations: Array) -> Array:
            return xp.astype(relations, X.dtype) @ members > 0

        suspect = in_any(broken & (n_unknown == 0)) | (unknown & in_any(broken & (n_unknown == 1)))
        against = SETTINGS.relation_evidence * xp.astype(suspect, X.dtype)
        return xp.where(in_any(size <= self.tolerances), -SETTINGS.relation_evidence, against)

    def solve(self, X: Array, unknown: Array) -> tuple[Array, Array]:
        """The values of the cells that are the only unknown one in a relation, and those cells."""
        xp, (residuals, members, n_unknown) = backend_of(X).xp, self._check(X, unknown)
        alone = xp.astype(n_unknown == 1, X.dtype)
        count = alone @ members
        change = (alone * residuals) @ ratio_or_zero(members, self.weights)
        return X - ratio_or_zero(change, count), unknown & (count > 0)

    def refutes(self, X: Array, unknown: Array) -> Array:
        """The cells that a relation solves, if no relation holds with their values in ``X``."""
        xp, (residuals, members, n_unknown) = backend_of(X).xp, self._check(X, unknown)
        holding = xp.astype(xp.abs(residuals) <= self.tolerances, X.dtype) @ members
        return unknown & (xp.astype(n_unknown == 1, X.dtype) @ members > 0) & (holding == 0)

    @property
    def members(self) -> Array:
        return backend_of(self.weights).xp.astype(self.weights != 0, self.weights.dtype)

    def count(self, cells: Array) -> Array:
        """How many of each row's ``cells`` are in each relation."""
        return backend_of(cells).xp.astype(cells, self.weights.dtype) @ self.members.T

    def _check(self, X: Array, unknown: Array) -> tuple[Array, Array, Array]:
        return X @ self.weights.T - self.constants, self.members, self.count(unknown)


def _covariance_of_consistent_rows(X: Array) -> Array:
    """Without the rows that stand out in a well-predicted column; None if few columns are so."""
    xp, kept = backend_of(X).xp, backend_of(X).xp.ones_like(X[:, 0])
    # This is 0 in a column that is mostly 0, whose other rows must not be trimmed for being rare.
    spread = median(xp.abs(X.T - median(X.T)[:, None]))
    for _ in range(SETTINGS.relation_steps):
        moments = Moments.of(X, kept)
        covariance = moments.covariance()
        precision = Scatter.of(moments.mean, covariance, _ROUNDING**2).precision
        sizes = xp.abs((X - moments.mean) @ precision / xp.linalg.diagonal(precision))
        typical = median(contiguous(sizes.T))
        tight = typical < SETTINGS.tight_share * spread
        if int(xp.count_nonzero(tight)) < 2:
            return None
        fitting = ~tight | (sizes < SETTINGS.trimmed_at * typical + _ROUNDING)
        kept = xp.astype(xp.all(fitting, axis=1), X.dtype)
    return Moments.of(X, kept).covariance()


def _dependencies(covariance: np.ndarray, unit: np.ndarray, fewest: int) -> Iterator[np.ndarray]:
    """The weights of each column's relation to earlier, independent ones."""
    exact = min(20 * float(np.finfo(covariance.dtype).eps) ** 0.5, _ROUNDING)
    covariance = covariance.astype(float)
    basis: list[int] = []
    for j in np.flatnonzero(np.diag(covariance) > _ROUNDING).tolist():
        weights = -np.eye(len(unit))[j]
        weights[basis] = np.linalg.solve(covariance[np.ix_(basis, basis)], covariance[basis, j])
        left = abs(weights @ covariance @ weights) ** 0.5
        weights[np.abs(weights) <= max(left, 10 * _ROUNDING)] = 0
        # With rounded data only sums and differences count, or any tight regression would.
        signs = np.clip(np.round(weights * unit[j] / unit), -1, 1) * unit / unit[j]
        is_sum = (
            signs @ covariance @ signs < min(2 * left + 100 * _ROUNDING, SETTINGS.faint_break) ** 2
        )
        weights = signs if is_sum else weights
        if (is_sum or left < exact) and np.count_nonzero(weights) >= fewest:
            yield weights / np.abs(weights).max()
        elif left > 100 * _ROUNDING:
            basis.append(j)


def find_floors(X: Array, gaps: Array, zero: Array) -> Array:
    """``zero`` for the columns that come close to it and stop there; None if there is none."""
    xp, floors = backend_of(X).xp, zero - _ROUNDING

    def count(rows: slice) -> Array:
        x, known = X[rows, :], ~gaps[rows, :]
        negative, near = known & (floors > x), known & (xp.abs(x - zero) < SETTINGS.near_zero)
        masks = (near & ~negative, near & negative, negative, known)
        return xp.stack([xp.count_nonzero(mask, axis=0) for mask in masks])

    counts = xp.astype(sum_chunks(count, X, width=2 * X.shape[1]), X.dtype)
    above, below, n_negative, n = xp.unstack(counts)
    stops = (above >= SETTINGS.cells_near_zero) & (below <= SETTINGS.usual_bad_share * above)
    stops &= n_negative <= SETTINGS.usual_bad_share * n
    return xp.where(stops, floors, -xp.inf) if bool(xp.any(stops)) else None
