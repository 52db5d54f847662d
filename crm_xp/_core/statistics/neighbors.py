"""The neighbour rule: a cell takes the mean of the donor rows that are nearest on the rest."""

from math import isqrt

import numpy as np

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_chunks, take
from crm_xp._core.linalg.columns import contiguous

N_NEIGHBORS = 2  # as in the paper
MAX_DONORS = 2000  # More hardly improve an imputation: see bench.donors.

# Added for a donor that lacks a needed cell: far above squared distances between ordinary rows.
_LACKING_PENALTY = 1e4
_LARGEST_GROUP = 24  # Donors in a group. Larger groups leave more finalists than they save.


def sample_rows(eligible: Array, limit: int | None, rng: np.random.Generator) -> Array:
    """The indices of the ``eligible`` rows, or of a uniform sample of ``limit`` of them."""
    return sample_of(backend_of(eligible).xp.nonzero(eligible)[0], limit, rng)


def sample_of(rows: Array, limit: int | None, rng: np.random.Generator) -> Array:
    """The indices ``rows``, or a uniform sample of ``limit`` of them, in the same order."""
    if limit is None or rows.shape[0] <= limit:
        return rows
    chosen = np.sort(rng.choice(rows.shape[0], limit, replace=False))
    return take(rows, backend_of(rows).asarray(chosen))


def fill_from_neighbors(
    X: Array,
    cells: Array,
    donors: Array,
    n_neighbors: int = N_NEIGHBORS,
    discrete: Array | None = None,
    lacking: Array | None = None,
) -> Array:
    """``X`` with its ``cells`` filled.

    ``discrete`` columns copy the nearest donor alone. ``lacking`` marks the donors' cells that
    only hold a placeholder: a donor is passed over by the rows that need such a cell.
    """
    xp = backend_of(X).xp
    donors = contiguous(donors)  # NumPy would copy a view afresh for each chunk's take.
    search = _DonorSearch(donors, min(n_neighbors, donors.shape[0]), lacking)

    def fill(rows: slice) -> Array:
        nearest = search.nearest(X[rows, :], cells[rows, :])
        values = take(donors, xp.reshape(nearest, (-1,)))
        values = xp.reshape(values, (*nearest.shape, donors.shape[1]))
        filling = xp.mean(values, axis=1)
        if discrete is not None:
            filling = xp.where(discrete, values[:, 0, :], filling)
        return xp.where(cells[rows, :], filling, X[rows, :])

    # Wide data need longer chunks, or the product spends its time reading the donors.
    return collect_chunks(fill, X, width=donors.shape[0] // min(8, 2 + X.shape[1] // 100))


class _DonorSearch:
    """Exact nearest donors over each row's kept columns. Ties go to the earlier donor.

    With ``m`` the mask of kept cells, the squared distances are, up to a constant a row, the one
    product ``[-2 m x, m] @ [D, D * D].T``. Picking from it directly would take a pass for each
    neighbour. Instead one pass takes the minimum of each group of consecutive donors: the
    nearest k donors lie in the best k groups.
    """

    def __init__(self, donors: Array, k: int, lacking: Array | None) -> None:
        backend = backend_of(donors)
        xp, n = backend.xp, donors.shape[0]
        self.n, self.k, self.size = n, k, max(1, min(isqrt(n // 2), n // k, _LARGEST_GROUP))
        self.groups = -(-n // self.size)
        # Centring keeps the product from cancelling when the data are far from 0.
        some = donors[:: max(1, n // 64), :].T
        self.origin = backend.kth_smallest(some, some.shape[1] // 2)
        # Stored member by member, so that a group's minimum is taken between whole vectors.
        order = xp.reshape(backend.arange(self.groups * self.size), (self.groups, self.size))
        order = xp.reshape(order.T, (-1,))
        order = backend.clip(order, high=n - 1)  # The last group is padded with the last donor.
        self.limit = float(xp.finfo(donors.dtype).max) ** 0.5 / (4 * donors.shape[1])

        def features(rows: slice) -> Array:
            centered = take(donors, order[rows]) - self.origin
            centered = backend.clip(centered, -self.limit, self.limit)  # Squares must stay finite.
            parts = [centered, centered * centered]
            if lacking is not None:
                lacks = take(lacking, order[rows])
                parts.append(_LACKING_PENALTY * xp.astype(lacks, donors.dtype))
            return contiguous(xp.concat(parts, axis=1).T)

        # Transposing is quick only in pieces that fit the cache.
        pieces = map_chunks(features, donors, length=order.shape[0], width=8 * donors.shape[1])
        self.features = xp.concat(list(pieces), axis=1)

    def nearest(self, X: Array, cells: Array) -> Array:
        """The indices, shape (rows, k), of each row's nearest donors, nearest first."""
        backend = backend_of(X)
        xp, rows = backend.xp, X.shape[0]
        x = backend.clip(xp.where(cells, 0.0, X - self.origin), -self.limit, self.limit)
        kept = xp.astype(~cells, X.dtype)
        n_parts = self.features.shape[0] // X.shape[1]  # Three only if some donors lack cells.
        scores = xp.concat([-2 * x, kept, 1 - kept][:n_parts], axis=1) @ self.features
        length = xp.sum(x * x, axis=1, keepdims=True)

        minima = xp.min(xp.reshape(scores, (rows, self.size, self.groups)), axis=1)
        groups = xp.sort(_smallest(minima, self.k, length), axis=1)[:, :, None]
        members, shape = backend.arange(self.size), (rows, self.k * self.size)
        finalists = xp.reshape(groups * self.size + members, shape)
        stored_at = xp.reshape(members * self.groups + groups, shape)
        scores = xp.where(finalists < self.n, backend.take_along(scores, stored_at), xp.inf)
        return backend.take_along(finalists, _smallest(scores, self.k, length))


def _smallest(scores: Array, k: int, squared_length: Array) -> Array:
    """The positions of each row's k smallest scores; those equal up to rounding go in order."""
    backend = backend_of(scores)
    xp = backend.xp
    positions, found = backend.arange(scores.shape[1]), []
    for _ in range(k):
        best = xp.min(scores, axis=1, keepdims=True)
        rounding = 8 * float(xp.finfo(scores.dtype).eps) * (squared_length + xp.abs(best))
        found.append(backend.first_true(scores <= best + rounding)[:, None])
        scores = xp.where(positions == found[-1], xp.inf, scores)
    return xp.concat(found, axis=1)
