"""Learning the cell model by EM, in which flagged cells count as missing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units

from .densities import NORMAL_DOF, column_tails, median_size, row_tails
from .learn_structure import (
    cells_in_groups,
    doubtful_columns,
    given_structure,
    learn_faults,
    learn_structure,
    rows_for_structure,
)
from .marginals import Marginals
from .model import CellModel
from .relations import Relations, find_floors
from .rows import RowModel
from .scatter import first_rows, studentize, update_rows
from .search import Searched, screen, search, suspects
from .settings import SETTINGS, CellMechanisms
from .structure import Trends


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


class Flagging(NamedTuple):
    model: CellModel
    outlying: Array
    flagged: Array  # the outlying cells that no structure explains
    inflation: Array  # of the rows with no outlying cell, and NaN for the others; or None


def learn_cells(X: Array, gaps: Array, units: Units, y: Array, use: CellMechanisms) -> Flagging:
    """The model of standardised rows, and what it finds in them.

    ``units`` lead from the user's to those of ``X``, and ``y`` may be None.
    """
    found, odds = _with_heavy_tails(_first_model(X, gaps, units, y, use), X, gaps, units, use)
    model, some = found.model, rows_for_structure(X)
    faults = learn_faults(model, X, gaps, odds, units) if use.named_faults else None
    del odds
    z = model.rows.marginals.forward(X[some, :])
    trends = Trends.learn(X[some, :], z, (gaps | found.flagged)[some, :])
    doubtful = doubtful_columns(model, found.outlying & ~found.flagged)
    return Flagging(replace(model, trends=trends, doubtful=doubtful, faults=faults), *found[1:])


def _with_heavy_tails(
    start: Flagging, X: Array, gaps: Array, units: Units, use: CellMechanisms
) -> tuple[Flagging, Array]:
    """The later passes, and the cells' log odds after them."""
    model, outlying, flagged, inflation = start
    del start
    if use.relations:
        relations = Relations.learn(X, gaps, flagged, units)
        model = replace(model, relations=relations, floors=find_floors(X, gaps, units.zero))
    if X.shape[0] * X.shape[1] >= SETTINGS.large_table:
        # It may stop early, and EM is slow to lower ε.
        model = _update_bad_shares(model, flagged, gaps)
    for number, ridge in enumerate(SETTINGS.heavy_tail_ridges):
        odds = None  # That frees a table.
        model = replace(model, rows=update_rows(model.rows, X, gaps | flagged, ridge, inflation))
        model = update_tails(model, X, gaps, flagged) if use.heavy_tails else model
        odds, inflation = search(model, X, gaps, outlying).for_update()
        settled = has_settled(outlying, odds > 0)
        settled = settled and _share_of(ridge, model.rows) < SETTINGS.heavy_ridge_share
        outlying, last = odds > 0, settled or ridge == SETTINGS.heavy_tail_ridges[-1]
        if number == 0 or (last and not (settled and number == 1)):
            model = replace(model, structure=learn_structure(model, X, gaps, outlying, use))
        # Cells that structure explains stay in the scatter, or each pass would flag more of them.
        odds = given_structure(model, X, gaps, odds)
        flagged = odds > 0
        model = _update_bad_shares(model, flagged, gaps, odds)
        if not use.clustered_errors:
            model = replace(model, further_share=model.bad_share)
        if last:
            break
    return Flagging(model, outlying, flagged, inflation), odds


def _first_model(X: Array, gaps: Array, units: Units, y: Array, use: CellMechanisms) -> Flagging:
    """The columns' maps, and a model with light tails."""
    marginals, flaggable = Marginals.learn(X, ~gaps, units.zero, y, use), units.flaggable
    marginals = (
        marginals.within_labels(X, ~gaps, units.columns.two_valued) if use.groups else marginals
    )
    first = marginals.probe(X, ~gaps) if use.skew_probe else marginals
    start = _with_light_tails(first, X, gaps, flaggable, use)
    if marginals.skew is not None:
        # One-sided errors and groups pass for skew, which then shows in the outlying cells alone.
        usual = Marginals.learn(X, ~(gaps | start.outlying), units.zero, y, use)
        marginals = usual if usual.skew is None else marginals
    return start if marginals is first else _with_light_tails(marginals, X, gaps, flaggable, use)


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


def _with_light_tails(
    marginals: Marginals, X: Array, gaps: Array, flaggable: Array, use: CellMechanisms
) -> Flagging:
    """The first passes take the tails for normal, or a cluster of errors would pass for a tail."""
    ones, further = backend_of(X).xp.ones_like(marginals.scale), SETTINGS.first_bad_share
    first = min(further, SETTINGS.first_bad_cells / X.shape[1])
    flagged = suspects(marginals, flaggable, X, gaps)
    rows = first_rows(marginals, X, gaps | flagged)
    model = CellModel(rows, flaggable, NORMAL_DOF * ones, ones, first, further)
    flagged, inflation = _flags(model, X, gaps, flagged)
    in_groups = cells_in_groups(model, X, gaps, flagged) if use.groups else flagged & False
    flagged, some = flagged & ~in_groups, _rows_for_tails(X)
    for ridge in SETTINGS.light_tail_ridges:
        rows, inflation = update_rows(rows, X, gaps | flagged, ridge, inflation), None
        t, _, _ = studentize(rows, X[some, :], (gaps | flagged)[some, :])
        model = replace(model, rows=rows, width=MAD_CONSISTENCY * median_size(t, ~gaps[some, :])[0])
        if ridge == SETTINGS.light_tail_ridges[-1]:
            break  # The next search has heavy tails.
        before, (flagged, inflation) = flagged, _flags(model, X, gaps, flagged)
        flagged &= ~in_groups
        if has_settled(before, flagged) and _share_of(ridge, rows) < SETTINGS.light_ridge_share:
            break
    return Flagging(model, flagged | in_groups, flagged, inflation)


def _flags(model: CellModel, X: Array, gaps: Array, flagged: Array) -> tuple[Array, Array]:
    """After a search from these, and the inflation of the rows that have none."""
    xp = backend_of(X).xp
    index, inflation = screen(model, X, xp.any(gaps | flagged, axis=1), 0.0)
    found = search(model, X, gaps, flagged, None, index, Searched(xp.zeros_like(X), inflation))
    odds, inflation = found.for_update()
    return odds > 0, inflation


def _rows_for_tails(X: Array) -> slice:
    n, p = X.shape
    return slice(None, None, max(1, min(n // SETTINGS.tail_rows, n * p // SETTINGS.tail_cells)))


def update_tails(model: CellModel, X: Array, gaps: Array, flagged: Array) -> CellModel:
    some = _rows_for_tails(X)
    t, distance, n_known = studentize(model.rows, X[some, :], (gaps | flagged)[some, :])
    # Only where no column is skewed is a slight excess in the tails taken for faint errors.
    faint = model.bad_share if model.rows.marginals.skew is None else 0.0
    dof, width = column_tails(t, ~gaps[some, :], ~model.rows.marginals.discrete, faint)
    # A robust scale from m spare rows is only as sure as a plain one from m / 3.
    dof = backend_of(t).clip(dof, high=max((X.shape[0] - X.shape[1]) / 3, SETTINGS.fewest_dof))
    rows = replace(model.rows, dof=row_tails(distance, n_known))
    return replace(model, rows=rows, dof=dof, width=width)


def _update_bad_shares(
    model: CellModel, flags: Array, gaps: Array, odds: Array = None
) -> CellModel:
    """From the cells' log ``odds``, or else by taking the ``flags`` for certain.

    ε is the median column's share, so that one column's long tail does not raise it for all.
    """
    backend, judged = backend_of(flags), model.flaggable & ~model.rows.marginals.discrete
    xp, (n_rows, p), dtype = backend.xp, flags.shape, model.width.dtype

    def count(rows: slice) -> Array:
        """By column, the bad and the present cells, and both among those beside another flag."""
        flagged, present = (xp.astype(a, dtype) for a in (flags[rows, :], ~gaps[rows, :] & judged))
        bad = present * (flagged if odds is None else _chance(odds[rows, :], model.bad_share))
        joined = backend.clip(xp.sum(flagged, axis=1, keepdims=True) - flagged, high=1.0)
        parts = (bad, present, joined * bad, joined * present)
        return xp.stack([xp.sum(part, axis=0) for part in parts])

    counts = sum_chunks(count, model.width, length=n_rows, width=4 * p)
    share = median_where(counts[0, :] / (counts[1, :] + 1), judged)
    sums = xp.concat([share[None], xp.sum(counts, axis=1)])
    share, n_bad, n, n_joined_bad, n_joined = backend.to_numpy(sums).tolist()
    # How many times likelier a cell is to be bad if its row has another flag, and if it has none.
    rate = (n_bad + 1) / (n + 1)
    together = max(
        (n_joined_bad + SETTINGS.prior_cells) / (n_joined * rate + SETTINGS.prior_cells), 1.0
    )
    alone = min(
        (n_bad - n_joined_bad + SETTINGS.prior_cells)
        / ((n - n_joined) * rate + SETTINGS.prior_cells),
        1.0,
    )
    least = min(SETTINGS.bad_shares[0], SETTINGS.least_bad_rows / p)
    first, further = np.clip(
        [share * alone, share * together], least, SETTINGS.bad_shares[1]
    ).tolist()
    return replace(model, bad_share=first, further_share=further)


def _chance(odds: Array, prior: float) -> Array:
    """That a cell is bad. One that was not examined is of ordinary size, as few bad cells are."""
    xp = backend_of(odds).xp
    return xp.where(odds == -xp.inf, SETTINGS.ordinary_bad_cells * prior, 1 / (1 + xp.exp(-odds)))
