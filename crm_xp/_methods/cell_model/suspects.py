"""What the cell model knows of some cells: the range that each one's row leads one to expect."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._core.linalg.like_rows import map_like_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._results.cells import Replacements
from crm_xp._results.counts import EXTREME
from crm_xp._results.explanations.suspects import EXTREME_ALONE, LEVEL, Suspects

from .cleaner import Cleaner
from .expectation import Expectation
from .unit_cells import Cells

_NEARLY_HALF = 0.499  # The most that a cell gets which the fit has not flagged.


def find_suspects(
    cleaner: Cleaner,
    X: Array,
    cells: Replacements,
    least: Array | float,
    trusted: Array = None,
    in_units: Cells | None = None,
) -> Suspects:
    """The flagged ``cells`` of ``X``, and the others whose probability is at ``least`` this much.

    ``least`` may differ by column. A ``trusted`` cell has the probability 0.
    """
    backend, (cleaner, cells) = backend_of(X), move_like((cleaner, cells), X)
    xp, least = backend.xp, least + 0 * cleaner.units.scale
    flagged = cells.put(xp.zeros_like(X, dtype=xp.bool), ~xp.isnan(cells.value))
    (index,) = xp.nonzero(xp.any(flagged, axis=1) | xp.any(least < _NEARLY_HALF))
    survey = _Survey(cleaner, least, backend.asarray(cleaner.model.best_predictors()))

    def some(rows: Array, _: int = 0) -> Suspects:
        found = survey.of(take(X, rows), take(flagged, rows), in_units and in_units.take(rows))
        return replace(found, row=to_numpy(rows)[found.row])

    parts = [part for _, part in map_like_rows(some, index, flagged | xp.isnan(X), X, copies=16)]
    found = Suspects.joined(parts or [some(index)])
    found = found.where(np.argsort(found.row, kind="stable"))
    if trusted is not None:
        good = to_numpy(trusted)[found.row, found.feature]
        found = replace(found, probability=np.where(good, 0.0, found.probability))
    return _as_decided(found, cells.on_host(), X.shape[1])


@dataclass(frozen=True)
class _Survey:
    cleaner: Cleaner
    least: Array
    predictors: Array  # (p, k) of each column, the best first and padded with -1

    def of(self, X: Array, flagged: Array, in_units: Cells | None) -> Suspects:
        """Taking no cell for certain, and with each one's conditional median as its imputation."""
        backend, model, units = backend_of(X), self.cleaner.model, self.cleaner.units
        xp, rows = backend.xp, StandardizedRows.of_predictors(X, units)
        expected, odds = model.expect(rows, flagged, self.cleaner.offset)
        within, level = self.cleaner.within, X + xp.nan
        if within and in_units:
            level, (ranges, own) = in_units.levels.center, within.expect(in_units, flagged, LEVEL)
            odds = xp.where(xp.isnan(level), odds, own)
        chance = backend.clip(1 / (1 + xp.exp(-odds)), high=_NEARLY_HALF)
        row, feature = xp.nonzero(flagged | ((chance >= self.least) & ~xp.isnan(X)))
        discrete = take(expected.marginals.discrete, feature)
        quantile = backend.asarray(stdtrit(to_numpy(expected.dof), 0.5 + LEVEL / 2), X.dtype)
        own = expected.at(lambda table: table[row, feature], lambda vector: take(vector, feature))
        z, unknown = units.standardize(X)[row, feature], flagged | xp.isnan(X)
        lowest, highest = (take(limit, feature) for limit in model.limits)
        ends = self._range(own, take(quantile, feature), lowest, highest, feature)
        basis, level = take(self.predictors, feature), level[row, feature]
        if within and in_units:
            floor = xp.where(units.restore(lowest, feature) >= 0, 0.0, -xp.inf + 0 * lowest)
            pairs = zip(ends, (xp.maximum(own[row, feature], floor) for own in ranges), strict=True)
            ends = [xp.where(xp.isnan(level), *pair) for pair in pairs]
        at_basis = (row[:, None], backend.clip(basis, low=0))
        fields = (
            *(row, feature, X[row, feature], *ends, chance[row, feature], xp.zeros_like(z)),
            xp.abs(own.t(z)),
            discrete | self._is_extreme(z, own, feature, (z < lowest) | (z > highest)),
            *(xp.where(unknown[at_basis], -1, basis), X[at_basis]),
            self._relation(unknown, row, feature),
            level,
        )
        return Suspects(*map(to_numpy, fields))

    def _is_extreme(self, z: Array, own: Expectation, feature: Array, beyond: Array) -> Array:
        """Far out and ``beyond`` its column's good cells; or so far out that it must be."""
        xp = backend_of(z).xp
        plain = xp.abs(z - take(self.cleaner.units.origin, feature))
        mapped = xp.abs(own.marginals.forward(z))
        return (beyond & (xp.maximum(plain, mapped) > EXTREME_ALONE)) | (mapped > EXTREME)

    def _range(
        self, own: Expectation, t: Array, lowest: Array, highest: Array, feature: Array
    ) -> list[Array]:
        """The median and the two limits, in the user's units."""
        xp, units = backend_of(t).xp, self.cleaner.units
        ends = (xp.minimum(xp.maximum(own.quantile(k * t), lowest), highest) for k in (0, -1, 1))
        return [units.within_bounds(units.restore(end, feature), feature) for end in ends]

    def _relation(self, unknown: Array, row: Array, feature: Array) -> Array:
        backend, relations = backend_of(row), self.cleaner.model.relations
        xp = backend.xp
        if relations is None:
            return 0 * row - 1
        members, n_unknown = relations.members.T, relations.count(unknown)
        usable = (take(n_unknown, row) == 1) & (take(members, feature) > 0)
        usable &= unknown[row, feature][:, None]
        return xp.where(xp.any(usable, axis=1), backend.first_true(usable), -1)


def _as_decided(found: Suspects, cells: Replacements, p: int) -> Suspects:
    """With the fit's own imputations and probabilities for the cells that it flagged."""
    flagged = ~np.isnan(cells.value)
    places = np.searchsorted(
        found.row * p + found.feature, (cells.row * p + cells.feature)[flagged]
    )
    imputed, probability, fault = (
        a.copy() for a in (found.imputed, found.probability, found.fault)
    )
    imputed[places] = cells.imputed[flagged]
    # Fits of earlier formats may hold neither.
    probability[places] = 1.0 if cells.probability is None else cells.probability[flagged]
    fault[places] = 0 if cells.fault is None else cells.fault[flagged]
    # An imputation can draw on the response too, and a restored value is known.
    lower, upper = (
        np.where(found.relation < 0, join(end, imputed), imputed)
        for join, end in ((np.minimum, found.lower), (np.maximum, found.upper))
    )
    return replace(
        found, imputed=imputed, lower=lower, upper=upper, probability=probability, fault=fault
    )
