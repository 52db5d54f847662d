"""How the errors of imputations reach the fitted values."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, cut, take
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.table import Table

from .findings import Findings


@dataclass(frozen=True)
class Effects:
    """An error of one standard deviation in a cell moves columns of the design by ``loadings``.

    The cells' errors are taken to be independent.
    """

    n_rows: int
    rows: Array  # of each imputed cell
    cells: Array  # for each loading, the position of its cell among those
    columns: Array  # and its column of the design
    loadings: Array

    @classmethod
    def of(cls, found: Findings, n_rows: int) -> "Effects":
        """For a design of the columns themselves."""
        cells = backend_of(found.rows).arange(found.rows.shape[0])
        return cls(n_rows, found.rows, cells, found.columns, found.sd)

    def times(self, factors: Array) -> "Effects":
        """For a design whose columns are multiplied by these ``factors``."""
        return replace(self, loadings=self.loadings * take(factors, self.columns))

    def variance(self, slopes: Array) -> Array:
        """That which the imputations add to each row's fitted value."""
        backend, moves = backend_of(slopes), self.loadings * take(slopes, self.columns)
        by_cell = backend.sum_by_index(self.cells, moves, self.rows.shape[0])
        return backend.clip(backend.sum_by_index(self.rows, by_cell**2, self.n_rows), low=0.0)


def cleaned_terms(terms: Terms, cleaned: Table, effects: Effects) -> tuple[np.ndarray, Effects]:
    """The design of cleaned rows on the host, and from the ``effects`` on them, those on it.

    A missing label's dummies hold its levels' probabilities, over which its terms are averaged.
    """
    X, rows, columns = cleaned.values, effects.rows, effects.columns
    if len(rows) == 0:
        return terms.checked(cleaned), effects
    is_label = terms.raw.categorical[columns]
    # An imputation at the end of its range, such as 0 under a logarithm, gives way to the median.
    failed = ~np.isfinite(terms.of(X[rows])).all(axis=1) & ~is_label
    if failed.any():
        X = X.copy()
        X[rows[failed], columns[failed]] = np.asarray(terms.usual)[columns[failed]]
    design = terms.checked(replace(cleaned, values=X))

    def derivatives(some: slice) -> np.ndarray:
        own = rows[some]
        return _derivatives(terms, X[own], design[own], columns[some], effects.loadings[some])

    slopes = np.concatenate([derivatives(i) for i in cut(design, len(rows), design.shape[1])])
    chance = np.where(is_label, X[rows, columns], 0.0)
    np.add.at(design, rows, (chance - (chance > 0.5))[:, None] * slopes)
    cells, moved = np.nonzero(slopes)
    loadings = slopes[cells, moved] * effects.loadings[cells]
    return design, replace(effects, cells=cells, columns=moved, loadings=loadings)


def _derivatives(
    terms: Terms, X: np.ndarray, design: np.ndarray, columns: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Of each row's terms by one of its ``columns``, over one ``sd`` each way if that is finite.

    For a dummy it is the difference between its level and the baseline.
    """
    own, sources = columns[:, None] == np.arange(X.shape[1]), terms.raw.sources
    is_label, step = terms.raw.categorical[columns][:, None], sd[:, None]
    X = np.where(is_label & (sources == sources[columns][:, None]), 0.0, X)
    higher = terms.of(X + own * np.where(is_label, 1.0, step))
    lower = terms.of(X - own * np.where(is_label, 0.0, step))
    with np.errstate(all="ignore"):
        sides = np.ma.masked_invalid(np.array([higher - design, design - lower]) / step)
        slopes = np.where(is_label, higher - lower, sides.mean(axis=0).filled(0.0))
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
