"""Learning the cell model by EM, in which flagged cells count as missing."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, sum_chunks
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._data.standardizing.fill_values import FAR
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units

from .densities import NORMAL_DOF, column_tails, median_size, row_tails
from .learn_structure import (
    cells_in_groups,
    doubtful_columns,
    given_structure,
    learn_faults,
    learn_structure,
    rows_for_details,
)
from .model import CellModel
from .relations import Relations, find_floors
from .rows import RowModel
from .scatter import first_rows, studentize, update_rows
from .search import Searched, screen, search, suspects
from .settings import SETTINGS, CellMechanisms
from .shapes import Shapes
from .structure import Trends

_REMAPPING_PASS = 2  # with heavy tails, by which the shares of shifts have left their first guess


def learning_size(p: int) -> int:
    return max(SETTINGS.sample_rows, SETTINGS.rows_per_column * p)


def learning_sample(
    rows: StandardizedRows, rng: np.random.Generator, drawn: np.ndarray | None = None
) -> StandardizedRows:
    """The rows themselves, or a copy of as many as the model needs, unless those are ``drawn``."""
    n, size = rows.flagged.shape[0], learning_size(rows.flagged.shape[1])
    if n <= size:
        return rows
    drawn = rng.choice(n, size, replace=False) if drawn is None else drawn
    return rows.take(backend_of(rows.design).asarray(np.sort(drawn)))


@dataclass(frozen=True)
class Flagging:
    model: CellModel
    outlying: Array
    flagged: Array  # the outlying cells that no structure explains
    inflation: Array  # of the rows with no outlying cell, and NaN for the others; or None


@dataclass(frozen=True)
class CellLearner:
    """Standardised rows, and the steps that fit a model to them."""

    X: Array
    gaps: Array
    units: Units  # from the user's to those of X
    shapes: Shapes
    use: CellMechanisms
    trusted: Array = None  # the cells that are known to be good

    @classmethod
    def of(cls, rows: StandardizedRows, units: Units, use: CellMechanisms) -> "CellLearner":
        """``units`` are the user's."""
        (X, gaps), units = rows.predictors_and_gaps, move_like(units, rows.design)
        shapes = Shapes.of(X, gaps, units, rows.single_response, use)
        return cls(X, gaps, units, shapes, use, rows.trusted)

    def learn(self) -> Flagging:
        """The model, and what it finds in the rows."""
        X, gaps, some = self.X, self.gaps, rows_for_details(self.X)
        found, odds = self._with_heavy_tails(self._with_light_tails())
        model = found.model.with_marginals(found.model.rows.marginals.cautious())
        faults = learn_faults(model, X, gaps, odds, self.units) if self.use.named_faults else None
        z = model.rows.marginals.forward(X[some, :])
        trends = Trends.learn(X[some, :], z, (gaps | found.flagged)[some, :])
        kept = found.outlying & ~found.flagged
        doubtful = doubtful_columns(model, kept if self.trusted is None else kept & ~self.trusted)
        return replace(found, model=replace(model, trends=trends, doubtful=doubtful, faults=faults))

    def _with_light_tails(self) -> Flagging:
        """The first passes take the tails for normal, or a cluster of errors would pass for one."""
        X, gaps, some = self.X, self.gaps, rows_for_details(self.X)
        model, flagged = self._first_model()
        flagged, inflation = self._flags(model, flagged)
        in_groups = cells_in_groups(model, X, gaps, flagged) if self.use.groups else flagged & False
        flagged &= ~in_groups
        for ridge in SETTINGS.light_tail_ridges[1:]:
            rows, inflation = update_rows(model.rows, X, gaps | flagged, ridge, inflation), None
            t = studentize(rows, X[some, :], (gaps | flagged)[some, :])[0]
            width = MAD_CONSISTENCY * median_size(t, ~gaps[some, :])
            model = replace(model, rows=rows, width=width)
            if ridge == SETTINGS.light_tail_ridges[-1]:
                break  # The next search has heavy tails.
            before, (flagged, inflation) = flagged, self._flags(model, flagged)
            flagged &= ~in_groups
            if has_settled(before, flagged) and _share_of(ridge, rows) < SETTINGS.ridge_shares[0]:
                break
        return Flagging(model, flagged | in_groups, flagged, inflation)

    def _first_model(self) -> tuple[CellModel, Array]:
        """With the largest cells for its flags."""
        marginals, flaggable = self.shapes.marginals, self.units.flaggable
        ones, further = backend_of(self.X).xp.ones_like(marginals.scale), SETTINGS.usual_bad_share
        first = min(further, SETTINGS.first_bad_cells / self.X.shape[1])
        flagged = suspects(marginals, flaggable, self.X, self.gaps)
        rows = first_rows(marginals, self.X, self.gaps | flagged)
        return CellModel(rows, flaggable, NORMAL_DOF * ones, ones, first, further), flagged

    def _flags(self, model: CellModel, flagged: Array) -> tuple[Array, Array]:
        """After a search from these, and the inflation of the rows that have none."""
        xp, X = backend_of(flagged).xp, self.X
        index, inflation = screen(model, X, xp.any(self.gaps | flagged, axis=1), 0.0)
        into = Searched(xp.zeros_like(X), inflation)
        odds, inflation = search(model, X, self.gaps, flagged, None, index, into).for_update()
        return odds > 0, inflation

    def _with_heavy_tails(self, found: Flagging) -> tuple[Flagging, Array]:
        """The later passes, and the cells' log odds after them."""
        X, gaps, xp = self.X, self.gaps, backend_of(self.X).xp
        model = self._with_rules(found.model, found.flagged)
        if X.shape[0] * X.shape[1] >= SETTINGS.large_table:
            # It may stop early, and EM is slow to lower ε.
            odds = xp.where(found.flagged, xp.inf, 0 * X - xp.inf)
            model = self._with_priors(model, *_bad_shares(odds, gaps, self.shapes.judged)[1:])
        found = replace(found, model=model)
        bad = xp.astype(found.flagged[rows_for_details(X), :], X.dtype)
        for number, ridge in enumerate(SETTINGS.heavy_tail_ridges):
            found = self._remapped(found) if number == _REMAPPING_PASS else found
            odds = None  # That frees a table.
            model = self._refitted(found, bad, ridge)
            odds, inflation = search(model, X, gaps, found.outlying).for_update()
            outlying, settled = odds > 0, has_settled(found.outlying, odds > 0)
            settled = settled and _share_of(ridge, model.rows) < SETTINGS.ridge_shares[1]
            settled = settled and (model.rows.marginals.skew is None or number >= _REMAPPING_PASS)
            last = settled or ridge == SETTINGS.heavy_tail_ridges[-1]
            if number == 0 or (last and not (settled and number == 1)):
                structure = learn_structure(model, X, gaps, outlying, self.use)
                model = replace(model, structure=structure)
            # Cells that structure explains stay in the scatter, or each pass would flag more.
            odds = given_structure(model, X, gaps, odds)
            if self.trusted is not None:  # So do trusted ones, unless one would dominate it.
                odds = xp.where(self.trusted & (xp.abs(X) < FAR), -xp.inf, odds)
            model, bad = self.with_shares(model, odds)
            found = Flagging(model, outlying, odds > 0, inflation)
            if last:
                break
        return found, odds

    def _with_rules(self, model: CellModel, flagged: Array) -> CellModel:
        if not self.use.relations:
            return model
        relations = Relations.learn(self.X, self.gaps, flagged, self.units)
        floors = find_floors(self.X, self.gaps, self.units.zero)
        return replace(model, relations=relations, floors=floors)

    def _remapped(self, found: Flagging) -> Flagging:
        old = found.model.rows.marginals
        if (new := self.shapes.remapped(old)) is old:
            return found
        return replace(found, model=found.model.with_marginals(new), inflation=None)

    def _refitted(self, found: Flagging, bad: Array, ridge: float) -> CellModel:
        """The M-step for the good cells: their mean and scatter, and their tails."""
        model, unknown, some = found.model, self.gaps | found.flagged, rows_for_details(self.X)
        rows = update_rows(model.rows, self.X, unknown, ridge, found.inflation)
        t, distance, n_known = studentize(rows, self.X[some, :], unknown[some, :])
        dof, width = column_tails(t, ~self.gaps[some, :], ~rows.marginals.discrete, bad)
        # A robust scale from m spare rows is only as sure as a plain one from m / 3.
        spare = self.X.shape[0] - self.X.shape[1]
        dof = backend_of(t).clip(dof, high=max(spare / 3, SETTINGS.fewest_dof))
        rows = replace(rows, dof=row_tails(distance, n_known)) if self.use.heavy_rows else rows
        model = replace(model, rows=rows)
        return replace(model, dof=dof, width=width) if self.use.heavy_tails else model

    def given_response(self, model: CellModel, odds: Array) -> CellModel:
        """With the shares and the size of the errors that these log ``odds`` show."""
        model, bad = self.with_shares(model, odds)
        marginals, X = model.rows.marginals, self.X[rows_for_details(odds), :]
        if marginals.skew is None or marginals.shifts is None:
            return model
        shifts = marginals.shifts.resized(X, backend_of(X).xp.where(self.shapes.judged, bad, 0.0))
        return model.with_marginals(replace(marginals, shifts=shifts))

    def with_shares(self, model: CellModel, odds: Array) -> tuple[CellModel, Array]:
        """The M-step for the bad cells; and in some rows, each cell's probability of being bad."""
        share, first, further = _bad_shares(odds, self.gaps, self.shapes.judged)
        X, gaps, odds = (table[rows_for_details(odds), :] for table in (self.X, self.gaps, odds))
        marginals, bad = self.shapes.with_shifts(model.rows.marginals, X, gaps, odds, share)
        return self._with_priors(model.with_marginals(marginals), first, further), bad

    def _with_priors(self, model: CellModel, first: float, further: float) -> CellModel:
        further = further if self.use.clustered_errors else first
        return replace(model, bad_share=first, further_share=further)


def has_settled(before: Array, after: Array) -> bool:
    """Whether no column has gained or lost enough flags to matter, in a large enough table."""
    xp, (n, p) = backend_of(after).xp, after.shape
    if n * p < SETTINGS.large_table:
        return False
    change = xp.count_nonzero(after, axis=0) - xp.count_nonzero(before, axis=0)
    return int(xp.max(xp.abs(change))) <= SETTINGS.settled_flags * n**0.5


def _share_of(ridge: float, model: RowModel) -> float:
    """The largest that it has in a continuous cell's conditional variance."""
    xp = backend_of(model.marginals.discrete).xp
    precision = xp.linalg.diagonal(model.scatter.precision)
    return ridge * float(xp.max(xp.where(model.marginals.discrete, 0.0, precision)))


def _bad_shares(odds: Array, gaps: Array, judged: Array) -> list[float]:
    """The share of bad cells, and ε and ε', from the cells' log ``odds``.

    The share is the median column's, so that one column's long tail does not raise it for all.
    """
    backend, p = backend_of(odds), odds.shape[1]
    xp, few = backend.xp, SETTINGS.few_cells

    def count(rows: slice) -> Array:
        """By column, the bad and the present cells, and both among those beside another flag."""
        masks = (odds[rows, :] > 0, ~gaps[rows, :] & judged)
        flagged, present = (xp.astype(mask, odds.dtype) for mask in masks)
        bad = present / (1 + xp.exp(-odds[rows, :]))
        joined = backend.clip(xp.sum(flagged, axis=1, keepdims=True) - flagged, high=1.0)
        parts = (bad, present, joined * bad, joined * present)
        return xp.stack([xp.sum(part, axis=0) for part in parts])

    counts = sum_chunks(count, odds, width=4 * p)
    share = median_where(counts[0, :] / (counts[1, :] + 1), judged)
    sums = xp.concat([share[None], xp.sum(counts, axis=1)])
    share, n_bad, n, n_joined_bad, n_joined = backend.to_numpy(sums).tolist()
    # How many times likelier a cell is to be bad if its row has another flag, and if it has none.
    rate = (n_bad + 1) / (n + 1)
    together = max((n_joined_bad + few) / (n_joined * rate + few), 1.0)
    alone = min((n_bad - n_joined_bad + few) / ((n - n_joined) * rate + few), 1.0)
    least, most = min(SETTINGS.bad_shares[0], SETTINGS.usual_bad_share / p), SETTINGS.bad_shares[1]
    return np.clip([share, share * alone, share * together], least, most).tolist()
