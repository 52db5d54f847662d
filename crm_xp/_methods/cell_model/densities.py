"""The log densities of good and of bad cells, and how heavy the tails of the good ones are.

The tails are fitted within 3.5 robust standard deviations, which gross errors do not reach.
"""

from collections.abc import Callable
from functools import lru_cache
from math import log, pi
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtr, stdtrit

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.statistics.location import sort_present, sorted_median

from .settings import SETTINGS

#: Degrees of freedom at which a t density is as good as normal.
NORMAL_DOF = 200.0
LOG_BAD_PEAK = -log(pi * SETTINGS.bad_scale)

_CELL_DOFS = np.array([3, 4, 6, 10, 20, NORMAL_DOF])
_ROW_DOFS = np.array([2, 4, 8, 16, 50, NORMAL_DOF])
#: The edges of the bins, in median absolute residuals, up to 3.5 normal standard deviations.
_EDGES = np.linspace(0, 3.5 / 0.6745, 14)
#: The scales that are tried, relative to the median's, which errors and chance have moved.
_STRETCHES = np.array([0.85, 0.9, 0.95, 1.0, 1.05, 1.1])
_SMALLEST_MEDIAN = 1e-3  # for a column that the others determine exactly


class Student(NamedTuple):
    """Student's density, which is ``peak * (1 + t² / dof) ** -power``."""

    dof: Array
    log_peak: Array
    power: Array

    @classmethod
    def of(cls, dof: Array | float) -> "Student":
        """The series for the peak is within 3e-4 from 3 degrees of freedom."""
        return cls(dof, (dof**-2 / 24 - 1 / 4) / dof - log(2 * pi) / 2, (dof + 1) / 2)

    def at(self, pick: Callable[[Array], Array]) -> "Student":
        return Student(*map(pick, self))

    def log_density(self, t: Array) -> Array:
        # log1p takes twice as long, and its further digits do not matter in a sum of logs.
        return self.log_peak - self.power * backend_of(t).xp.log(1 + t * t / self.dof)


def log_t(t: Array, dof: Array | float) -> Array:
    return Student.of(dof).log_density(t)


def log_bad(z: Array) -> Array:
    return (LOG_BAD_PEAK + 2 * log(SETTINGS.bad_scale)) - backend_of(z).xp.log(
        SETTINGS.bad_scale**2 + z * z
    )


def median_size(t: Array, present: Array, n_bad: Array = None) -> Array:
    """Each column's median absolute value, without its ``n_bad`` largest."""
    backend = backend_of(t)
    xp, (ordered, count) = (
        backend.xp,
        sort_present(contiguous(backend.xp.abs(t).T), contiguous(present.T)),
    )
    count = count if n_bad is None else count - xp.astype(n_bad, count.dtype)
    return backend.clip(
        xp.where(count > 0, sorted_median(ordered, count), 1.0), low=_SMALLEST_MEDIAN
    )


def column_tails(t: Array, present: Array, voting: Array, bad: Array) -> tuple[Array, Array]:
    """The degrees of freedom and the scale of each column of residuals ``t``.

    A cell counts as far as it is not ``bad``. The degrees are a posterior mean, under a prior that
    the ``voting`` columns share.
    """
    backend, p, n_bins = backend_of(t), t.shape[1], len(_EDGES)
    xp, dofs, bad = (
        backend.xp,
        backend.asarray(_CELL_DOFS, t.dtype),
        backend.xp.where(present, bad, 0.0),
    )
    median = median_size(t, present, xp.sum(bad, axis=0))
    bins = backend.clip(
        xp.where(present, xp.abs(t), xp.inf) / (median * float(_EDGES[1])), high=n_bins - 1
    )
    bins = xp.astype(
        backend.finite_or_zero(bins), backend.arange(0).dtype
    ) + n_bins * backend.arange(p)
    counts = backend.sum_by_index(xp.reshape(bins, (-1,)), xp.reshape(1 - bad, (-1,)), n_bins * p)
    fits = xp.reshape(counts, (p, n_bins))[:, :-1] @ backend.asarray(_log_bin_shares(), t.dtype)
    fits = xp.max(xp.reshape(fits, (-1, len(_CELL_DOFS), len(_STRETCHES))), axis=2)
    likelihood = xp.exp(fits - xp.max(fits, axis=1, keepdims=True))
    prior, votes = xp.ones_like(dofs), xp.astype(voting, t.dtype)
    for _ in range(SETTINGS.em_steps):
        posterior = likelihood * prior / (likelihood @ prior)[:, None]
        prior = votes @ posterior + 0.01  # No tail is ruled out.
    quartiles = backend.asarray(stdtrit(_CELL_DOFS, 0.75), t.dtype)
    return 1 / (posterior @ (1 / dofs)), median / (posterior @ quartiles)


@lru_cache
def _log_bin_shares() -> np.ndarray:
    """Shape (bins, dofs * stretches), for t densities that are cut off at the last edge."""
    dofs = _CELL_DOFS[:, None, None]
    below = stdtr(dofs, _EDGES * stdtrit(dofs, 0.75) / _STRETCHES[:, None])
    return np.log(np.diff(below) / (below[..., -1:] - 0.5)).reshape(-1, len(_EDGES) - 1).T


def row_tails(distance: Array, known: Array) -> float:
    """The likeliest degrees of freedom of a multivariate t, for squared distances on some cells."""
    backend = backend_of(distance)
    xp, k = backend.xp, max(float(backend.xp.mean(known)), 1.0)
    distance = distance / backend.clip(known, low=1.0)
    distance = k * distance / backend.clip(backend.middle_pair(distance)[1], low=_SMALLEST_MEDIAN)
    dof, stretch = (grid.ravel() for grid in np.meshgrid(_ROW_DOFS, [0.7, 0.85, 1, 1.15]))
    constant = gammaln((dof + k) / 2) - gammaln(dof / 2) - k / 2 * np.log(dof * stretch)
    constant, power, scale = (
        backend.asarray(part, distance.dtype) for part in (constant, (dof + k) / 2, dof * stretch)
    )
    fits = constant - power * xp.mean(xp.log1p(distance / scale[:, None]), axis=1)
    return float(dof[int(xp.argmax(fits))])
