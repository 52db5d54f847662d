"""Choosing the rows that give values to others, and filling a block's gaps from them."""

from dataclasses import dataclass

import numpy as np

from .._backends import Array, backend_of
from .._robust.neighbors import MAX_DONORS, fill_from_neighbors
from .block import Block
from .scaling import Scaling


@dataclass(frozen=True)
class DonorPool:
    """Rows in random order, of which the first ``limit`` trusted ones are the donors.

    One pool serves a whole fit. So the donors change little between iterations, and a fit on
    partitions, which draws the same pool, makes nearly the same imputations as one in memory.
    """

    rows: np.ndarray | None  # None for all rows, with no limit
    limit: int

    @classmethod
    def draw(cls, n: int, rng: np.random.Generator, limit: int | None = MAX_DONORS) -> "DonorPool":
        if limit is None or n <= limit:
            return cls(None, n)
        # Half of the rows or more are trusted, so twice the limit is enough.
        return cls(rng.choice(n, min(n, 2 * limit), replace=False), limit)

    def choose(self, trusted: Array) -> Array:
        """The ascending indices of the donors; any rows will do if too few are ``trusted``."""
        rows = self._first(trusted)
        return rows if rows.shape[0] >= 2 else self._first(trusted | ~trusted)

    def _first(self, eligible: Array) -> Array:
        backend = backend_of(eligible)
        xp = backend.xp
        if self.rows is None:
            return xp.nonzero(eligible)[0]
        rows = backend.asarray(self.rows)
        (found,) = xp.nonzero(xp.take(eligible, rows))
        return backend.sort(xp.take(rows, found[: min(self.limit, found.shape[0])]))


def first_donors(block: Block, pool: DonorPool) -> tuple[Array, Array | None]:
    """Donors for the gaps before there are weights, and the donors' own gaps if they have any.

    They are complete rows, unless those are rare.
    """
    xp = backend_of(block.design).xp
    trusted = block.unremarkable & block.complete
    if block.gaps is None or 2 * int(xp.count_nonzero(trusted)) > trusted.shape[0]:
        return block.predictors(pool.choose(trusted)), None
    rows = pool.choose(block.unremarkable)
    return block.predictors(rows), xp.take(block.gaps, rows, axis=0)


def fill_gaps(block: Block, scaling: Scaling, donors: Array, lacking: Array | None) -> Block:
    """Fill the missing and wild cells by the neighbour rule."""
    if block.gaps is None:
        return block
    xp = backend_of(block.design).xp
    (rows,) = xp.nonzero(~block.complete)
    gaps, flagged = (xp.take(mask, rows, axis=0) for mask in (block.gaps, block.flagged))
    X, discrete = block.predictors(rows), scaling.x.columns.two_valued
    filled = fill_from_neighbors(X, gaps, donors, discrete=discrete, lacking=lacking)
    return block.with_rows(rows, filled, flagged)
