"""SPADIMO (Debruyne, Höppner, Serneels and Verdonck 2019): the cells that make a row outlying."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.columns import keep_rows
from crm_xp._core.linalg.subsets import squared_distance_without
from crm_xp._core.linalg.sums import Scatter

#: Proposes the cells to leave out of rows ``z`` at a sparsity ``eta``, a number or a column.
Proposal = Callable[[Array, Array], Array]

#: Standard deviations at which a cell is flagged when there is no other cell to compare it with.
_GROSS = 3.5
#: Up to this many cells, call overhead exceeds the arithmetic, so levels are tried together.
#: The lowest levels propose many cells, which makes them slow, and few rows reach them.
_FEW_CELLS, _LEVELS_AT_ONCE = 30_000, 5


def outlying_cutoff(left_out: Array, like: Array) -> Array:
    """The 0.975 chi-squared quantile for the cells of each row that are not ``left_out``."""
    backend = backend_of(like)
    cutoffs = backend.asarray(_cutoffs(left_out.shape[1]), like.dtype)
    return backend.xp.take(cutoffs, backend.xp.count_nonzero(left_out, axis=1))


@lru_cache(maxsize=8)
def _cutoffs(p: int) -> np.ndarray:
    """The cut-off for each number of cells left out; -1, which no row passes, for all of them."""
    return np.append(chdtri(np.arange(p, 0, -1), 0.025), -1.0)


def largest_cells(z: Array, eta: Array | float) -> Array:
    """The proposal of one component: the cells within a factor ``eta`` of the row's largest."""
    xp = backend_of(z).xp
    size = xp.abs(z)
    return size >= eta * xp.max(size, axis=1, keepdims=True)


def explain_rows(
    z: Array, scatter: Scatter, etas: Sequence[float], propose: Proposal = largest_cells
) -> tuple[Array, Array, Array]:
    """For each row, the first proposal without which it is no longer outlying.

    Returns the cells, the squared outlyingness without them, and the position in ``etas``.
    A row that no proposal explains gets no cells, infinity and ``len(etas)``.
    """
    backend = backend_of(z)
    xp, n = backend.xp, z.shape[0]
    cells = xp.zeros_like(z, dtype=xp.bool)
    after = xp.full((n,), xp.inf, dtype=z.dtype, device=backend.device)
    rows = backend.arange(n)
    stage = xp.full_like(rows, len(etas))
    position, p = 0, z.shape[1]
    while position < len(etas) and rows.shape[0]:
        left = etas[position : position + _LEVELS_AT_ONCE]
        levels = left if rows.shape[0] * p * len(left) <= _FEW_CELLS else left[:1]
        found, distance, level, open_ = _first_to_pass(z, scatter, levels, propose)
        passed = distance < xp.inf
        cells, after = backend.put_rows(cells, rows, found), backend.put_rows(after, rows, distance)
        stage = backend.put_rows(stage, rows, xp.where(passed, position + level, len(etas)))
        rows, z = keep_rows(~passed & open_, rows, z)
        position += len(levels)
    return cells, after, stage


def _first_to_pass(
    z: Array, scatter: Scatter, etas: Sequence[float], propose: Proposal
) -> tuple[Array, Array, Array, Array]:
    """As `explain_rows`, in one batch; and whether any cell is left to propose."""
    backend, n, k = backend_of(z), z.shape[0], len(etas)
    xp, index = backend.xp, backend.arange(n * k)
    z = backend.take_rows(z, index // k)
    proposed = propose(z, backend.take_rows(backend.asarray(etas, z.dtype), index % k)[:, None])
    distance = squared_distance_without(z, proposed, scatter.precision)
    passed = distance < outlying_cutoff(proposed, z)
    level = backend.first_true(xp.reshape(passed, (n, k)))
    first = index[::k] + level
    results = (proposed & passed[:, None], xp.where(passed, distance, xp.inf))
    cells, distance = (backend.take_rows(result, first) for result in results)
    return cells, distance, level, ~xp.all(proposed[k - 1 :: k, :], axis=1)


def outlying_cells(z: Array, scatter: Scatter, etas: Sequence[float], factor: float) -> Array:
    """The cells to repair: those whose removal cuts a row's outlyingness by ``factor``."""
    if z.shape[1] == 1:
        return scatter.squared_distance(z)[:, None] > _GROSS**2
    cells, after, _ = explain_rows(z, scatter, etas)
    return cells & (scatter.squared_distance(z) > factor**2 * after)[:, None]
