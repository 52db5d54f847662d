"""The errors of imputations as independent directions, from which any fit's variance follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from crm_xp._core.backends import Array, backend_of, take

#: So many of a row's unknown cells keep their covariances. Further ones are taken as independent.
LINKED_CELLS = 4
_SINGULAR = 1e-6  # of a cell's variance. If less is left of it, the earlier cells determine it.


class Factored(Protocol):
    """Unknown cells in reading order, with the Cholesky factor L of each row's covariance."""

    def entries(self) -> tuple[Array, Array, Array]:
        """Their rows, columns and values in a design whose first column is ones."""

    @property
    def factor(self) -> Array:
        """Shape (cells, k): each cell's column of L, from its diagonal down."""


def banded_factor(covariance: Array) -> Array:
    """Of shape (rows, k, `LINKED_CELLS`), from blocks of shape (rows, k, k)."""
    backend, k = backend_of(covariance), covariance.shape[1]
    xp, variances = backend.xp, backend.xp.linalg.diagonal(covariance)
    linked = min(k, LINKED_CELLS)
    left, zeros, bands = covariance[:, :linked, :linked], 0 * variances[:, :1], []
    for j in range(linked):
        pivot = left[:, j, j : j + 1]
        real = pivot > _SINGULAR * variances[:, j : j + 1]
        column = xp.where(real, left[:, j, :] / xp.sqrt(pivot), 0.0)
        left = left - column[:, :, None] * column[:, None, :]
        bands.append(
            xp.concat([column[:, j:], *[zeros] * (LINKED_CELLS - column.shape[1] + j)], axis=1)
        )
    rest = independent_factor(xp.sqrt(xp.abs(variances[:, linked:])))
    return xp.concat([xp.stack(bands, axis=1), rest], axis=1)


def independent_factor(sd: Array) -> Array:
    xp = backend_of(sd).xp
    return xp.stack([sd, *[xp.zeros_like(sd)] * (LINKED_CELLS - 1)], axis=-1)


@dataclass(frozen=True)
class Loadings:
    """One standard deviation along a direction moves some columns of one row by these values."""

    n_rows: int
    owners: Array  # the row of each direction
    directions: Array  # that of each value
    columns: Array
    values: Array
    kept: Array = None  # the rows that `effect` speaks of, if not all

    @classmethod
    def of(cls, parts: Sequence[Factored], like: Array) -> "Loadings":
        """With one direction for each cell of the rows ``like``, in the order of the parts."""
        backend = backend_of(like)
        xp, none = backend.xp, backend.arange(0)
        rows, columns = (xp.concat([none, *(p.entries()[i] for p in parts)]) for i in (0, 1))
        factor = xp.concat([independent_factor(like[:0, 0]), *(part.factor for part in parts)])
        directions, lags = xp.nonzero(factor)
        values = factor[directions, lags]
        return cls(like.shape[0], rows, directions, take(columns, directions + lags) - 1, values)

    def times(self, factors: Array) -> "Loadings":
        """For a design whose columns are multiplied by these ``factors``."""
        return replace(self, values=self.values * take(factors, self.columns))

    def variance(self, slopes: Array) -> Array:
        """That which the imputations add to each row's fitted value."""
        backend, moves = backend_of(slopes), self.values * take(slopes, self.columns)
        moves = backend.sum_by_index(self.directions, moves, self.owners.shape[0])
        variance = backend.sum_by_index(self.owners, moves**2, self.n_rows)
        return variance if self.kept is None else take(variance, self.kept)
