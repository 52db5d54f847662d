"""SPADIMO (Debruyne, Höppner, Serneels and Verdonck 2019): the cells that make a row outlying."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from .._backends import Array, backend_of
from .._linalg.columns import keep_rows
from .._linalg.subsets import squared_distance_without
from .._linalg.sums import Scatter

#: Proposes the cells to leave out of rows ``z`` at a sparsity ``eta``.
Proposal = Callable[[Array, float], Array]

#: Standard deviations at which a cell is blamed when there is no other cell to compare it with.
_GROSS = 3.5


def outlying_cutoff(left_out: Array, like: Array) -> Array:
    """The 0.975 chi-squared quantile for the cells of each row that are not ``left_out``."""
    backend = backend_of(like)
    cutoffs = backend.asarray(_cutoffs(left_out.shape[1]), like.dtype)
    return backend.xp.take(cutoffs, backend.xp.count_nonzero(left_out, axis=1))


@lru_cache(maxsize=8)
def _cutoffs(p: int) -> np.ndarray:
    """By the number of cells left out. Leaving out all explains nothing, so that never passes."""
    return np.append(chdtri(np.arange(p, 0, -1), 0.025), -1.0)


def largest_cells(z: Array, eta: float) -> Array:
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
    for position, eta in enumerate(etas):
        if rows.shape[0] == 0:
            break
        proposed = propose(z, eta)
        distance = squared_distance_without(z, proposed, scatter.precision)
        passed = distance < outlying_cutoff(proposed, z)
        cells = backend.put_rows(cells, rows, proposed & passed[:, None])
        after = backend.put_rows(after, rows, xp.where(passed, distance, xp.inf))
        stage = backend.put_rows(stage, rows, xp.where(passed, position, 0 * rows + len(etas)))
        rows, z = keep_rows(~passed & ~xp.all(proposed, axis=1), rows, z)
    return cells, after, stage


def outlying_cells(z: Array, scatter: Scatter, etas: Sequence[float], factor: float) -> Array:
    """The cells to repair: those whose removal cuts a row's outlyingness by ``factor``."""
    if z.shape[1] == 1:
        return scatter.squared_distance(z)[:, None] > _GROSS**2
    cells, after, _ = explain_rows(z, scatter, etas)
    return cells & (scatter.squared_distance(z) > factor**2 * after)[:, None]
