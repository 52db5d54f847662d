"""Rows of a normal model with precision matrix ``P``, given only some of their cells."""

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.caching import cached_property

from .subsets import ALL_CELLS, CellLists, Chosen

#: From this many columns, the work for each cell outweighs that for each row.
MANY_COLUMNS = 100
_GATHERING_COST = 20  # of fetching a number, in the multiplications of a matrix product
_LEAST_ROUGH_SHARE = 1e-3  # of a cell's precision, since the rough loss can exceed all of it


def is_crowded(k: int, p: int) -> bool:
    """Whether a product with all of P is faster than one with each row's own ``k`` rows of it."""
    return p >= MANY_COLUMNS and k * _GATHERING_COST > p


class Conditioned:
    """Centred rows ``z`` whose ``cells``, the set C of each row, are unknown."""

    def __init__(
        self, z: Array, cells: Array, precision: Array, lists: CellLists | None = None
    ) -> None:
        xp = backend_of(z).xp
        self.z, self.cells, self.precision = z, cells, precision
        self.lists = CellLists.of(cells) if lists is None else lists
        self.complete, self.crowded = self.lists.is_empty, is_crowded(self.lists.width, z.shape[1])
        known = z if self.complete else xp.where(cells, 0.0, z)
        self._known_pull = known @ precision  # The one product that takes p² a row.
        if self.complete:
            self.means = xp.zeros_like(z[:, :1])
            self.covariance = self.means[..., None]
        else:
            #: V = inv(P_CC), the conditional covariance of each row's cells
            self.covariance = self.lists.inverse_blocks(precision)
            #: -V P_CK z_K, their conditional means
            self.means = -self.times_covariance(self.lists.of_table(self._known_pull))
        self.filled = self.lists.place(self.means, known)

    def times_covariance(self, listed: Array) -> Array:
        """``V v``, for vectors that are ``listed`` at the rows' cells."""
        return backend_of(listed).dot_rows(self.covariance, listed[:, None, :])

    @cached_property
    def links(self) -> Array:
        """P_C, the rows of the precision matrix at each row's cells."""
        return self.lists.rows_of(self.precision)

    def times_precision(self, listed: Array) -> Array:
        """``P v``, for vectors that are ``listed`` at the rows' cells and 0 elsewhere."""
        if not self.crowded:
            return _combine(listed, self.links)
        return self.lists.place(listed, backend_of(listed).xp.zeros_like(self.z)) @ self.precision

    @cached_property
    def pull(self) -> Array:
        """``P z`` of the filled rows, which is 0 at the unknown cells."""
        if self.complete:
            return self._known_pull
        return self._known_pull + self.times_precision(self.means)

    @property
    def squared_distance(self) -> Array:
        """The squared Mahalanobis distance of the known cells."""
        return backend_of(self.z).dot_rows(self.filled, self._known_pull)

    def rough_precision(self, squared: Array) -> Array:
        """Each known cell's precision if V were diagonal. ``squared`` is P times P, by element."""
        xp = backend_of(self.z).xp
        diagonal = xp.linalg.diagonal(self.precision)
        if self.crowded:
            lost = (xp.astype(self.cells, diagonal.dtype) / diagonal) @ squared
        else:
            lost = _combine(self.lists.look_up(1 / diagonal), self.links * self.links)
        return xp.maximum(diagonal - lost, _LEAST_ROUGH_SHARE * diagonal)

    def uncertainty(self) -> Array:
        """The sum of the conditional covariances, each placed at its row's cells."""
        return self.lists.sum_blocks(self.covariance, self.z.shape[1])


class LeftOut:
    """Cells of conditioned rows, each given the other known cells of its row.

    In a row with k unknown cells, each variance takes k² multiplications. So instead of all cells,
    it may be given ``others`` to choose beside the unknown ones, at ``most`` so many in a row.
    """

    def __init__(self, given: Conditioned, others: Array = None, most: int = 0) -> None:
        self.given, lists = given, given.lists
        self.chosen: Chosen = ALL_CELLS
        #: Which of the chosen cells are unknown, and their lists
        self.unknown, self.lists = given.cells, lists
        if others is not None:
            self.chosen = lists.at_most(lists.width + most, given.cells | others)
            self.unknown = self.chosen.of_table(given.cells)
            self.lists = lists if lists.is_empty else lists.at_most(lists.width, self.unknown)

    @cached_property
    def links(self) -> Array:
        """The precision matrix between each row's unknown cells and its chosen ones."""
        if isinstance(self.chosen, CellLists):
            return self.given.lists.across(self.given.precision, self.chosen.columns)
        return self.given.links

    def times_precision(self, listed: Array) -> Array:
        """As in `Conditioned`, at the chosen cells."""
        if self.chosen is ALL_CELLS:
            return self.given.times_precision(listed)
        return _combine(listed, self.links)

    @cached_property
    def own_precision(self) -> Array:
        """That of each cell if all others were known."""
        precision = self.given.precision
        return self.chosen.at_columns(backend_of(precision).xp.linalg.diagonal(precision))

    @cached_property
    def variance(self) -> Array:
        xp, given, own = backend_of(self.unknown).xp, self.given, self.own_precision
        if given.complete:
            return xp.broadcast_to(1 / own, self.unknown.shape)
        # The precision of a known cell is P_jj - P_jC V P_Cj, of which rounding leaves eps P_jj.
        precision = xp.maximum(own - self._lost(), float(xp.finfo(own.dtype).eps) * own)
        return self.lists.place(xp.linalg.diagonal(given.covariance), xp.reciprocal(precision))

    @cached_property
    def residual(self) -> Array:
        given, of_table = self.given, self.chosen.of_table
        if given.complete:
            return of_table(given.pull) * self.variance
        # The first term is 0 at a known cell, and the second at an unknown one.
        return (of_table(given.z) - of_table(given.filled)) + of_table(given.pull) * self.variance

    def _lost(self) -> Array:
        given, lists = self.given, self.given.lists
        if self.chosen is not ALL_CELLS or not given.crowded:
            return _quadratic_forms(given.covariance, self.links)

        def lost(rows: slice) -> Array:
            some = CellLists(lists.columns[rows, :], lists.real[rows, :])
            return _quadratic_forms(given.covariance[rows, ...], some.rows_of(given.precision))

        return collect_chunks(lost, given.z, width=lists.width * given.z.shape[1])

    def slopes(self, position: Array) -> Array:
        """``-V P_C``: how the mean of one unknown cell of each row moves with each known cell."""
        xp, lists = backend_of(position).xp, self.lists
        one = xp.astype((lists.columns == position) & lists.real, self.given.z.dtype)
        return xp.where(self.unknown, 0.0, -self.times_precision(self.given.times_covariance(one)))


def _combine(weights: Array, links: Array) -> Array:
    """The sum of each row's ``links``, with these ``weights``."""
    if links.shape[1] == 1:
        return weights * links[:, 0, :]
    return backend_of(links).product(weights[:, None, :], links)[:, 0, :]


def _quadratic_forms(covariance: Array, links: Array) -> Array:
    backend = backend_of(links)
    shared = covariance * links if links.shape[1] == 1 else backend.product(covariance, links)
    shared *= links
    return backend.xp.sum(shared, axis=1)
