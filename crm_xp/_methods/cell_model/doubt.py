"""Each recorded cell's probability of being bad, and a draw of which cells are."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.linalg.like_rows import map_like_rows
from crm_xp._core.linalg.subsets import CellLists
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._results.cells import Replacements
from crm_xp._results.faults import SWAP, partner_of, undo

from .densities import column_tails
from .faults import diagnose
from .learn_structure import given_structure, learn_structure
from .model import CellModel
from .rows import Examined, Row
from .scatter import first_rows, studentize, update_rows
from .search import search
from .settings import SETTINGS, CellMechanisms

#: With no maps, the first pass finds most of the hidden errors, and the second fits without them.
_PASSES = 2
_RIDGES = (SETTINGS.restart_ridge, SETTINGS.heavy_tail_ridges[0], None)  # of a pass's EM steps


@dataclass(frozen=True)
class Doubt:
    """Tables of shape (n, p), in the user's units."""

    recorded: Array
    probability: Array  # 1 for a cell that is missing or cannot be used
    restored: Array  # the true value if the cell is bad and its fault is named, else NaN
    leader: Array  # the column whose draw decides the cell: its own, or the first of a swap
    unusable: Array  # wild cells of protected columns, which are kept but predict nothing
    explained: Array  # (n,) False for a row that is still far out without its flagged cells

    @classmethod
    def of(
        cls, model: CellModel, units: Units, X: Array, cells: Replacements, trusted: Array
    ) -> "Doubt":
        """The flagged ``cells`` have the fit's verdicts, and the others are judged given them."""
        backend = backend_of(X)
        if trusted is not None:
            X = backend.xp.where(
                trusted, cells.put(backend.xp.asarray(X, copy=True), cells.imputed), X
            )
        rows = StandardizedRows.of_predictors(X, units, trusted)
        xp, gaps, columns = backend.xp, rows.predictors_and_gaps[1], backend.arange(X.shape[1])
        flagged = cells.put(xp.zeros_like(gaps), ~xp.isnan(cells.value))
        probability, fault, inflation = _verdicts(model, rows, flagged, cells)
        probability = probability if trusted is None else xp.where(trusted, 0.0, probability)
        partner = partner_of(fault)
        restored = undo(fault, X, backend.take_along(X, partner), X + xp.nan)
        leader = xp.where(fault >= SWAP, xp.minimum(partner, columns), columns)
        return cls(
            X,
            xp.where(gaps, 1.0, backend.take_along(probability, leader)),
            restored,
            leader,
            gaps & ~flagged & ~xp.isnan(X),
            inflation < SETTINGS.unexplained_inflation,
        )

    def draw(self, rng: np.random.Generator) -> Array:
        """The table with each bad cell restored, or NaN."""
        backend, X = backend_of(self.recorded), self.recorded
        chance = backend.take_along(backend.asarray(rng.random(X.shape), X.dtype), self.leader)
        return backend.xp.where(chance <= self.probability, self.restored, X)


def _verdicts(
    model: CellModel, rows: StandardizedRows, flagged: Array, cells: Replacements
) -> tuple[Array, Array, Array]:
    """Each cell's probability and named fault, and each row's inflation."""
    backend, (X, gaps) = backend_of(flagged), rows.predictors_and_gaps
    xp, judge = backend.xp, partial(_judge, model, rows, flagged)
    found = [xp.zeros_like(X), xp.zeros_like(X), xp.zeros_like(X[:, 0])]
    for some, parts in map_like_rows(judge, backend.arange(X.shape[0]), gaps | flagged, X, 16):
        found = [backend.put_rows(a, some, b) for a, b in zip(found, parts, strict=True)]
    # Fits of earlier formats may hold neither probabilities nor faults.
    none = xp.zeros_like(cells.value)
    probability = cells.put(found[0], 1 + none if cells.probability is None else cells.probability)
    if model.rows.marginals.skew is not None:
        probability = xp.maximum(probability, _without_maps(model, X, gaps, flagged & ~gaps))
    return probability, cells.put(found[1], none if cells.fault is None else cells.fault), found[2]


def _judge(
    model: CellModel, rows: StandardizedRows, flagged: Array, some: Array, most: int
) -> tuple[Array, Array, Array]:
    """As `_verdicts`, in ``some`` rows and from the model alone."""
    xp, rows, flagged = backend_of(some).xp, rows.take(some), take(flagged, some)
    X, gaps = rows.predictors_and_gaps
    cells = Examined(Row(model.rows, X, gaps | flagged, CellLists.of(gaps | flagged, most)))
    odds = xp.where(gaps, -xp.inf, model.odds(cells, flagged))
    found = diagnose(model.faults, partial(model.cells, cells), rows, odds, CellLists.of)
    odds = model.given_structure(cells, found.odds)
    # Only a flagged swap is known in both of its cells.
    fault = xp.where(found.fault >= SWAP, 0.0, found.fault)
    return _probability(odds), fault, cells.row.inflation


def _without_maps(model: CellModel, X: Array, gaps: Array, flagged: Array) -> Array:
    """Each cell's probability if the rows are linear in the recorded units.

    A map shrinks an error on a column's long side, and bends the linear relation that would show
    it. Such an error has high leverage, so the few that the fit misses would bias a slope.
    """
    xp, marginals = backend_of(X).xp, model.rows.marginals.straight()
    rows = first_rows(marginals, X, gaps | flagged, model.rows.dof)
    for _ in range(_PASSES):
        for ridge in _RIDGES:
            rows = update_rows(rows, X, gaps | flagged, ridge)
        t = studentize(rows, X, gaps | flagged)[0]
        dof, width = column_tails(t, ~gaps, ~marginals.discrete, xp.astype(flagged, X.dtype))
        model = replace(model, rows=rows, dof=dof, width=width)
        odds = search(model, X, gaps, flagged).odds
        flagged = odds > 0
    model = replace(model, structure=learn_structure(model, X, gaps, flagged, CellMechanisms()))
    return _probability(given_structure(model, X, gaps, odds))


def _probability(odds: Array) -> Array:
    return backend_of(odds).finite_or_zero(1 / (1 + backend_of(odds).xp.exp(-odds)))
