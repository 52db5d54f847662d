"""A formula's terms where cells are unknown, from a few weighted versions of each row.

A term gets its expectation, as E[x²] = m² + V, and not its value at the imputation. Each direction
of a row's errors gives two versions, at ±√3 standard deviations with weights 1 / 6: the rule of
Gauss and Hermite. An unknown label gives one for each level. All of this is on the host.
"""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, cut
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.units import Units

from .loadings import Loadings
from .marginals import Marginals

_NODE = 3**0.5


@dataclass(frozen=True)
class Ranges:
    """How the imputations of each column vary: through its map, and within limits."""

    units: Units
    marginals: Marginals
    lowest: Array  # standardised
    highest: Array

    def for_terms(self, terms: Terms) -> "Ranges":
        """A limit that cuts off one side moves the mean, so only a curve's argument keeps them."""
        lowest = np.where(terms.affine, -np.inf, self.lowest)
        return replace(self, lowest=lowest, highest=np.where(terms.affine, np.inf, self.highest))

    def moved(self, X: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Rows in the user's units, after a ``step`` that is measured at their own values."""
        Z, maps = self.units.standardize(X), self.marginals
        moved = maps.back(maps.forward(Z) + step / self.units.scale / maps.stretch(Z))[0]
        moved = np.clip(moved, np.minimum(self.lowest, Z), np.maximum(self.highest, Z))
        return np.where(step != 0, self.units.restore(moved), X)


def expected_terms(
    terms: Terms, ranges: Ranges, table: Table, cells: tuple[Array, Array], errors: Loadings
) -> tuple[np.ndarray, Loadings]:
    """The design of a filled ``table``, and its loadings from the ``errors`` of its ``cells``.

    An unknown dummy or two-valued cell holds its expectation.
    """
    if len(cells[0]) == 0:
        return terms.checked(table), errors
    is_label = terms.raw.categorical | ranges.units.columns.two_valued
    center, ranges = _center(terms, ranges.units, table.values, *cells), ranges.for_terms(terms)
    design = terms.checked(replace(table, values=center))
    errors = replace(errors, values=np.where(is_label[errors.columns], 0.0, errors.values))
    rows, columns = (index[is_label[cells[1]]] for index in cells)
    parts = [
        *(
            _along(terms, ranges, center, design, errors, some)
            for some in cut(design, len(errors.owners), design.shape[1])
        ),
        *(
            _by_level(terms, ranges.units, table.values, center, rows[some], columns[some])
            for some in cut(design, len(rows), design.shape[1])
        ),
    ]
    for part in parts:
        np.add.at(design, part.rows, part.shift)
    return design, _as_loadings(parts, len(design))


@dataclass(frozen=True)
class _Change:
    """What some versions add to the means of their rows' terms, and their independent errors."""

    rows: np.ndarray
    shift: np.ndarray
    errors: tuple[np.ndarray, ...]


def _center(
    terms: Terms, units: Units, X: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The likeliest version. An imputation that a term cannot take gives way to the median."""
    X = X.copy()
    X[rows, columns] = units.snap(X[rows, columns], columns)
    failed = ~np.isfinite(terms.of(X[rows])).all(axis=1) & ~terms.raw.categorical[columns]
    X[rows[failed], columns[failed]] = np.asarray(terms.usual)[columns[failed]]
    return X


def _along(
    terms: Terms, ranges: Ranges, X: np.ndarray, design: np.ndarray, errors: Loadings, some: slice
) -> _Change:
    rows, own = (
        errors.owners[some],
        slice(*np.searchsorted(errors.directions, [some.start, some.stop])),
    )
    step = np.zeros((len(rows), X.shape[1]), X.dtype)
    step[errors.directions[own] - some.start, errors.columns[own]] = _NODE * errors.values[own]
    up, down = (terms.of(ranges.moved(X[rows], side * step)) - design[rows] for side in (1, -1))
    # Where a term cannot be evaluated on one side, it is taken to be linear.
    up, down = np.where(np.isfinite(up), up, -down), np.where(np.isfinite(down), down, -up)
    slope, shift = (_finite(part) for part in ((up - down) / (2 * _NODE), (up + down) / 6))
    return _Change(rows, shift, (slope, 2**0.5 * shift))


def _by_level(
    terms: Terms,
    units: Units,
    expected: np.ndarray,
    center: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> _Change:
    """From the difference in the terms between each cell's level and the baseline."""
    sources, low, high = terms.raw.sources, units.columns.lowest, units.columns.highest
    low, high = (np.where(terms.raw.categorical, end, own) for end, own in ((0, low), (1, high)))
    baseline = np.where(sources == sources[columns, None], low, center[rows])
    level = np.where(columns[:, None] == np.arange(len(low)), high, baseline)
    change, span = _finite(terms.of(level) - terms.of(baseline)), (high - low)[columns]
    chance, held = (
        np.clip(_finite((X[rows, columns] - low[columns]) / span), 0, 1)[:, None]
        for X in (expected, center)
    )
    return _Change(rows, (chance - held) * change, (np.sqrt(chance * (1 - chance)) * change,))


def _as_loadings(parts: list[_Change], n_rows: int) -> Loadings:
    pieces, start = [], 0
    for rows, error in ((part.rows, error) for part in parts for error in part.errors):
        directions, columns = np.nonzero(error)
        pieces.append((rows, start + directions, columns, error[directions, columns]))
        start += len(rows)
    return Loadings(n_rows, *map(np.concatenate, zip(*pieces, strict=True)))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)
