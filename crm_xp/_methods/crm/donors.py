"""Choosing the donors: the rows from which flagged cells are imputed."""

from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.statistics.neighbors import MAX_DONORS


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
        if not limit or n <= limit:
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
