"""SPADIMO's search over the sparsity levels, for rows in Qn units."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._cellwise.spadimo import explain_rows, largest_cells, outlying_cutoff
from .._format import Stored, stored_as
from .._linalg.columns import spread_columns
from .._linalg.subsets import squared_distance_without
from .._linalg.sums import Scatter
from .sparse_pls import sparse_direction


@dataclass(frozen=True, eq=False, repr=False)
class SpadimoPath(Stored):
    """What each sparsity level gives, for m rows and e levels.

    Attributes
    ----------
    etas : tuple of float
        The levels, sparsest first.
    cells : bool array of shape (m, e, p)
        The cells that are left out.
    direction : array of shape (m, e, p)
    after : array of shape (m, e)
        The outlyingness without those cells.
    cutoff : array of shape (m, e)
        What ``after`` must fall below; 0 where no cell remains.
    """

    etas: tuple[float, ...]
    cells: Array
    direction: Array
    after: Array
    cutoff: Array


@stored_as("spadimo search")
@dataclass(frozen=True)
class Search:
    scatter: Scatter
    etas: tuple[float, ...]
    n_components: int
    columns: Array  # those that are examined
    width: int  # of all columns

    def direction(self, z: Array, eta: Array | float) -> Array:
        return sparse_direction(z, self.scatter.covariance, eta, self.n_components)

    def propose(self, z: Array, eta: Array | float) -> Array:
        return largest_cells(z, eta) if self.n_components == 1 else self.direction(z, eta) != 0

    def explain(self, z: Array) -> tuple[Array, ...]:
        """The cells, direction, eta, and outlyingness before and after, of each row."""
        backend = backend_of(z)
        xp = backend.xp
        cells, after, stage = explain_rows(z, self.scatter, self.etas, self.propose)
        eta = xp.take(backend.asarray([*self.etas, 0.0], z.dtype), stage)
        direction = xp.where(eta[:, None] > 0, self.direction(z, eta[:, None]), 0.0)
        before = xp.sqrt(backend.clip(self.scatter.squared_distance(z), low=0.0))
        after = xp.where(eta > 0, xp.sqrt(after), before)
        return self.widen(cells), self.widen(direction), eta, before, after

    def path(self, z: Array) -> SpadimoPath:
        backend, steps = backend_of(z), []
        xp = backend.xp
        for eta in self.etas:
            cells = self.propose(z, eta)
            after = squared_distance_without(z, cells, self.scatter.precision)
            cutoff = backend.clip(outlying_cutoff(cells, z), low=0.0)
            direction = self.widen(self.direction(z, eta))
            steps.append((self.widen(cells), direction, xp.sqrt(after), xp.sqrt(cutoff)))
        return SpadimoPath(
            self.etas, *(xp.stack(part, axis=1) for part in zip(*steps, strict=True))
        )

    def widen(self, values: Array) -> Array:
        return spread_columns(values, self.columns, self.width)
