"""What a column's own counts say of its far cells: a tail, a bump beyond it, or a heap."""

from typing import NamedTuple

from crm_xp._core.backends import Array, backend_of

from .settings import SETTINGS

_NEAREST, _REACH = 3, 9  # standard deviations, between which shifts lie


class FarCells(NamedTuple):
    """Fields have shape (2, p), for below and above the median."""

    bump: Array  # whether there are significantly more cells further out than further in
    heap: Array  # whether one far value is common, as with brackets or counts, and not with errors


def describe_far_cells(ordered: Array, center: Array, sd: Array) -> FarCells:
    """Of sorted columns, which are the rows of ``ordered``."""
    u = (ordered - center[:, None]) / sd[:, None]
    return FarCells(_has_bump(u), _has_heap(u))


def _has_bump(u: Array) -> Array:
    """From the counts in windows of one standard deviation. Their roots have an error of 1 / 2."""
    backend = backend_of(u)
    xp, edges = (
        backend.xp,
        backend.xp.astype(backend.arange(-2 * _REACH, 2 * _REACH + 1), u.dtype) / 2,
    )
    below = backend.search_rows(u, edges + xp.zeros_like(u[:, :1] > 0, dtype=u.dtype))
    roots = xp.sqrt(xp.astype(below[:, 2:] - below[:, :-2], u.dtype) + 3 / 8)
    # Each side's windows from two standard deviations outwards
    roots = xp.stack([xp.flip(roots, axis=1), roots])[..., 2 * _REACH + 4 :]
    rises = xp.triu(roots[..., None, :] - roots[..., :, None])
    return xp.max(rises, axis=(2, 3)) * 2**0.5 > SETTINGS.significance


def _has_heap(u: Array) -> Array:
    xp, n = backend_of(u).xp, u.shape[1]
    lag = min(max(SETTINGS.many_cells, round(n * SETTINGS.heap_share)), n) - 1
    same, u = u[:, lag:] == u[:, : n - lag], u[:, lag:]
    sides = ((side * u > _NEAREST) & (side * u < _REACH) & same for side in (-1, 1))
    return xp.stack([xp.any(side, axis=1) for side in sides])
