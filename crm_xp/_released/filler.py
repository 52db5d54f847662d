"""How fits of format 0 fill the missing cells of new rows: from their nearest trusted rows."""

from dataclasses import dataclass

from .._backends import Array, backend_of, move_like
from .._format import stored_as
from .._robust.neighbors import fill_from_neighbors
from .._robust.standardize import Units


@stored_as("neighbor filler")
@dataclass(frozen=True)
class NeighborFiller:
    units: Units
    donors: Array  # standardised

    def fill(self, X: Array) -> Array:
        """``X`` with its NaN filled. Gradients flow through the other cells."""
        backend = backend_of(X)
        xp, missing = backend.xp, backend.xp.isnan(X)
        (rows,) = xp.nonzero(xp.any(missing, axis=1))
        if rows.shape[0] == 0:
            return X
        units, donors = move_like(self.units, X), move_like(self.donors, X)
        Z = units.standardize(xp.take(backend.adopt(X), rows, axis=0))
        Z = fill_from_neighbors(Z, xp.isnan(Z), donors, discrete=units.columns.two_valued)
        return xp.where(
            missing, backend.put_rows(xp.zeros_like(X), rows, units.snap(units.restore(Z))), X
        )
