"""The distribution of the rows, and what it says of each cell given the rest of its row."""

from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.caching import cached_property
from crm_xp._core.linalg.columns import take_block, take_columns
from crm_xp._core.linalg.conditioning import Conditioned, LeftOut
from crm_xp._core.linalg.subsets import ALL_CELLS, CellLists
from crm_xp._core.linalg.sums import Scatter
from crm_xp._core.linalg.systems import invert_symmetric
from crm_xp._format import stored_as

from .marginals import Marginals
from .settings import SETTINGS


@stored_as("row model")
@dataclass(frozen=True)
class RowModel:
    """After the columns' maps, rows are multivariate t, given their discrete cells."""

    marginals: Marginals
    scatter: Scatter
    dof: float
    n_rows: int  # that it was learned from
    discrete_columns: Array  # their indices
    discrete_precision: Array  # of those columns alone
    sparse_columns: tuple[int, ...] = ()  # those with many gaps, for which EM would be slow

    @classmethod
    def of(
        cls, marginals: Marginals, scatter: Scatter, dof: float, n_rows: int, discrete: Array = None
    ) -> "RowModel":
        if discrete is None:
            (discrete,) = backend_of(marginals.discrete).xp.nonzero(marginals.discrete)
        block = take_block(scatter.covariance, discrete)
        return cls(
            marginals,
            scatter,
            dof,
            n_rows,
            discrete,
            invert_symmetric(block) if discrete.shape[0] else block,
        )

    @property
    def overfit(self) -> float:
        """The factor by which its own rows' residual variances shrink, and new rows' grow."""
        n, p = self.n_rows, self.scatter.mean.shape[0]
        return n / max(n - p, n / 4)

    @cached_property
    def squared_precision(self) -> Array:
        return self.scatter.precision * self.scatter.precision


class Row(Conditioned):
    """Standardised rows ``X`` under a row model, with some cells ``unknown``."""

    def __init__(
        self, model: RowModel, X: Array, unknown: Array, lists: CellLists | None = None
    ) -> None:
        self.model, self.X, self.mapped = model, X, model.marginals.forward(X)
        super().__init__(self.mapped - model.scatter.mean, unknown, model.scatter.precision, lists)

    @classmethod
    def at(cls, model: RowModel, X: Array, unknown: Array, rows: Array, most: int) -> "Row":
        """Some ``rows`` of a table, with at ``most`` so many unknown cells."""
        unknown = take(unknown, rows)
        return cls(model, take(X, rows), unknown, CellLists.of(unknown, most))

    @cached_property
    def distance(self) -> Array:
        """d², the squared distance of the known continuous cells, given the discrete ones."""
        distance = self.squared_distance
        if self.model.discrete_columns.shape[0]:
            distance = distance - self.discrete_distance
        return backend_of(self.z).clip(distance, low=0.0)

    @cached_property
    def discrete_distance(self) -> Array:
        """The squared distance of the discrete cells. Over n, it is their leverage."""
        xp = backend_of(self.z).xp
        discrete = take_columns(self.filled, self.model.discrete_columns)
        return xp.sum(discrete * (discrete @ self.model.discrete_precision), axis=1)

    @cached_property
    def discrete_density(self) -> Array:
        """The log density of each cell if its column is discrete; None if none is."""
        tails = self.model.marginals.discrete_tails
        return None if tails is None else tails.log_density(self.mapped)

    @cached_property
    def n_known(self) -> Array:
        """k, the number of the known continuous cells."""
        xp = backend_of(self.z).xp
        known = xp.count_nonzero(~(self.cells | self.model.marginals.discrete), axis=1)
        return xp.astype(known, self.z.dtype)

    @cached_property
    def inflation(self) -> Array:
        """(ν + d²) / (ν + k), by which a row that is large throughout widens its variances."""
        return (self.model.dof + self.distance) / (self.model.dof + self.n_known)


class Examined(LeftOut):
    """Cells of a `Row`: all of them, or its unknown ones and at ``most`` so many ``others``."""

    def __init__(self, row: Row, others: Array = None, most: int = 0) -> None:
        super().__init__(row, others, most)
        self.row, self.of_table, self.at_columns = row, self.chosen.of_table, self.chosen.at_columns
        self.X, self.mapped = self.of_table(row.X), self.of_table(row.mapped)

    @cached_property
    def sd(self) -> Array:
        """That of each cell's residual, which grows with the distance of the other known cells."""
        backend, row, variance = backend_of(self.X), self.row, self.variance
        xp, known = backend.xp, backend.xp.astype(~self.unknown, self.X.dtype)
        rest = backend.clip(row.distance[:, None] - known * self.residual**2 / variance, low=0.0)
        others = backend.clip(row.n_known[:, None] - known, low=0.0)
        inflation = (row.model.dof + rest) / (row.model.dof + others)
        if row.model.discrete_columns.shape[0]:
            # The mean of a rare level is estimated from few rows, which adds to the variance.
            leverage = backend.clip(row.discrete_distance / row.model.n_rows, high=1.0)
            variance = variance * (1 + leverage[:, None])
        return xp.sqrt(variance * backend.clip(inflation, high=SETTINGS.most_inflation))

    def among(self, mask: Array) -> Array:
        """``mask``, of the table or of its columns, without the padding of these cells' lists."""
        if isinstance(self.chosen, CellLists):
            return self.at_columns(mask) & self.chosen.real
        return mask

    def as_table(self, values: Array, elsewhere: float) -> Array:
        """The ``values`` of these cells, in their places in whole rows."""
        if self.chosen is ALL_CELLS:
            return values
        table = backend_of(values).xp.full_like(self.row.z, elsewhere, dtype=values.dtype)
        return self.chosen.place(values, table)
