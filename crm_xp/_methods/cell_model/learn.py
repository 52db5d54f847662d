"""Learning the cell model by EM, in which flagged cells count as missing."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.linalg.conditioning import map_like_rows
from crm_xp._core.linalg.sums import Moments, Scatter
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._data.standardizing.rows import StandardizedRows

from .densities import NORMAL_DOF, column_tails, median_size, row_tails
from .marginals import Marginals
from .model import CellModel, Row, RowModel
from .search import doubtful_rows, search, suspects
from .settings import SETTINGS, CellMechanisms

#: Improves on the conditional means and covariances of some rows, given their indices.
Sharpen = Callable[[Row, Array], tuple[Array, Array]]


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


def learn_cells(
    X: Array, gaps: Array, flaggable: Array, y: Array, use: CellMechanisms
) -> tuple[CellModel, Array]:
    """The model of standardised rows, and their cells' log odds. ``y`` may be None."""
    marginals = Marginals.learn(X, ~gaps, y, use)
    first = marginals.probe(X, ~gaps) if use.skew_probe else marginals
    model, flagged = _with_light_tails(first, X, gaps, flaggable)
    if marginals.skew is not None:
        # Many one-sided errors pass for skew, which then shows in the flagged cells alone.
        unflagged = Marginals.learn(X, ~(gaps | flagged), y, use)
        marginals = unflagged if unflagged.skew is None else marginals
    if marginals is not model.rows.marginals:
        model, flagged = _with_light_tails(marginals, X, gaps, flaggable)
    if (
        X.shape[0] * X.shape[1] >= SETTINGS.large_table
    ):  # It may stop early, and EM is slow to lower ε.
        certain = backend_of(X).xp.where(flagged, 0 * X + inf, -inf)
        model = _update_bad_shares(model, certain, gaps)
    for ridge in SETTINGS.heavy_tail_ridges:
        model = replace(model, rows=update_rows(model.rows, X, gaps | flagged, ridge))
        model = update_tails(model, X, gaps, flagged) if use.heavy_tails else model
        odds = search(model, X, gaps, flagged)
        settled = has_settled(flagged, odds > 0) and _is_negligible(ridge, model.rows)
        flagged, model = odds > 0, _update_bad_shares(model, odds, gaps)
        if not use.clustered_errors:
            model = replace(model, further_share=model.bad_share)
        if settled:
            break
    return model, odds


def has_settled(before: Array, after: Array) -> bool:
    """Whether the flags have all but stopped changing, in a table large enough to go by that."""
    xp, (n, p) = backend_of(after).xp, after.shape
    return (
        n * p >= SETTINGS.large_table
        and int(xp.count_nonzero(before != after)) <= SETTINGS.settled_share * n * p
    )


def _is_negligible(ridge: float, model: RowModel) -> bool:
    """Whether it is under a hundredth of each continuous cell's conditional variance."""
    xp, precision = backend_of(model.marginals.discrete).xp, model.scatter.precision
    return (
        float(xp.max(xp.where(model.marginals.discrete, 0.0, xp.linalg.diagonal(precision))))
        * ridge
        < 0.01
    )


def _with_light_tails(
    marginals: Marginals, X: Array, gaps: Array, flaggable: Array
) -> tuple[CellModel, Array]:
    """The first passes take the tails for normal, or a cluster of errors would pass for a tail."""
    xp = backend_of(X).xp
    ones = xp.ones_like(marginals.scale)
    rows = first_rows(marginals, X, gaps)
    model = CellModel(rows, flaggable, NORMAL_DOF * ones, ones, *[SETTINGS.first_bad_share] * 2)
    flagged = suspects(model, X, gaps)
    model = replace(model, rows=first_rows(marginals, X, gaps | flagged))
    for ridge in SETTINGS.light_tail_ridges:
        index = doubtful_rows(model, X, xp.any(gaps | flagged, axis=1), 0.0)
        flagged = search(model, X, gaps, flagged, None, index, xp.zeros_like(X)) > 0
        model = replace(model, rows=update_rows(model.rows, X, gaps | flagged, ridge))
        some = _rows_for_tails(X)
        t, _, _ = studentize(model.rows, X[some, :], (gaps | flagged)[some, :])
        model = replace(model, width=MAD_CONSISTENCY * median_size(t, ~gaps[some, :])[0])
    return model, flagged


def first_rows(marginals: Marginals, X: Array, unknown: Array, dof: float = NORMAL_DOF) -> RowModel:
    """With the unknown cells at their medians."""
    xp = backend_of(X).xp
    z = xp.where(unknown, 0.0, marginals.forward(X))
    moments = Moments.of(z, xp.ones_like(z[:, 0]))
    return _row_model(marginals, moments, 0.0, SETTINGS.first_ridge, dof, X.shape[0])


def update_rows(
    model: RowModel, X: Array, unknown: Array, ridge: float | None, sharpen: Sharpen | None = None
) -> RowModel:
    """One EM step for the mean and scatter of a multivariate t, by default with the last ridge."""
    backend, p, ridge = backend_of(X), X.shape[1], ridge or SETTINGS.heavy_tail_ridges[-1]

    def expect(some: Array) -> tuple[Array, Array]:
        row = Row.at(model, X, unknown, some)
        means, covariance = sharpen(row, some) if sharpen else (row.means, row.covariance)
        weights = 1 / row.inflation
        filled = row.lists.place(means, row.filled) + model.scatter.mean
        return Moments.of(filled, weights).products, row.lists.sum_blocks(covariance, p)

    products = unseen = 0.0
    for _, sums in map_like_rows(expect, backend.arange(X.shape[0]), unknown, X):
        products, unseen = products + sums[0], unseen + sums[1]
    return _row_model(model.marginals, Moments(products), unseen, ridge, model.dof, X.shape[0])


def _row_model(
    marginals: Marginals, moments: Moments, unseen: Array | float, ridge: float, dof: float, n: int
) -> RowModel:
    xp, covariance = backend_of(moments.products).xp, moments.covariance(unseen=unseen)
    least = 100 * float(xp.finfo(covariance.dtype).eps)  # A smaller ridge is lost in rounding.
    variance = xp.linalg.diagonal(covariance)
    # A rare level has little variance to begin with, which a full ridge would swamp.
    ridges = xp.where(marginals.discrete, 1e-4 * variance + 1e-9, max(ridge, least))
    return RowModel.of(marginals, Scatter.of(moments.mean, covariance, ridges), dof, n)


def studentize(model: RowModel, X: Array, unknown: Array) -> tuple[Array, Array, Array]:
    """Each cell's standardised residual t, and each row's d² and k."""
    backend, p = backend_of(X), X.shape[1]
    xp = backend.xp

    def measure(some: Array) -> Array:
        row = Row.at(model, X, unknown, some)
        residual, sd = row.residuals
        return xp.concat([residual / sd, row.distance[:, None], row.n_known[:, None]], axis=1)

    found = xp.empty((X.shape[0], p + 2), dtype=X.dtype, device=backend.device)
    for some, part in map_like_rows(measure, backend.arange(X.shape[0]), unknown, X):
        found = backend.put_rows(found, some, part)
    return found[:, :p], found[:, p], found[:, p + 1]


def _rows_for_tails(X: Array) -> slice:
    return slice(
        None,
        None,
        max(
            1, min(X.shape[0] // SETTINGS.tail_rows, X.shape[0] * X.shape[1] // SETTINGS.tail_cells)
        ),
    )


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


def _update_bad_shares(model: CellModel, odds: Array, gaps: Array) -> CellModel:
    """ε is the median column's share, so that one column's long tail does not raise it for all."""
    backend, judged = backend_of(odds), model.flaggable & ~model.rows.marginals.discrete
    xp = backend.xp

    def count(rows: slice) -> Array:
        """By column, the bad and the present cells, and both among those beside another flag."""
        flagged = xp.astype(odds[rows, :] > 0, odds.dtype)
        present = xp.astype(~gaps[rows, :] & judged, odds.dtype)
        bad = present / (1 + xp.exp(-odds[rows, :]))
        joined = backend.clip(xp.sum(flagged, axis=1, keepdims=True) - flagged, high=1.0)
        parts = (bad, present, joined * bad, joined * present)
        return xp.stack([xp.sum(part, axis=0) for part in parts])

    counts = sum_chunks(count, odds, width=4 * odds.shape[1])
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
    least = min(SETTINGS.bad_shares[0], SETTINGS.least_bad_rows / odds.shape[1])
    first, further = np.clip(
        [share * alone, share * together], least, SETTINGS.bad_shares[1]
    ).tolist()
    return replace(model, bad_share=first, further_share=further)
