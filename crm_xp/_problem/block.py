"""Rows in standardised units, with their missing and wild cells marked."""

from dataclasses import dataclass, replace

from scipy.special import ndtri

from .._backends import Array, backend_of, collect_chunks
from .._robust.columns import UNUSABLE
from .scaling import Scaling


@dataclass(frozen=True)
class Block:
    """All the rows of a fit, or one partition of them. Repairs overwrite its arrays."""

    design: Array  # (n, 1 + p): a column of ones, then the predictors
    response: Array  # (n,)
    largest_cell: Array  # (n,) in spreads from the median, over the cells that were kept
    flagged: Array  # (n, p)
    gaps: Array | None  # (n, p): the missing and wild cells; None if there is none

    @property
    def complete(self) -> Array:
        xp = backend_of(self.design).xp
        if self.gaps is None:
            return xp.ones_like(self.response, dtype=xp.bool)
        return ~xp.any(self.gaps, axis=1)

    @property
    def usual_limit(self) -> float:
        """The largest cell of 98% of normal rows is below this, whatever their width."""
        return float(ndtri(1 - 0.01 / self.flagged.shape[1]))

    @property
    def extreme_limit(self) -> float:
        """Far enough past the usual that an underestimated spread does not reach it."""
        return 1.25 * self.usual_limit

    @property
    def unremarkable(self) -> Array:
        return self.largest_cell < self.usual_limit

    def predictors(self, rows: Array) -> Array:
        return backend_of(self.design).xp.take(self.design, rows, axis=0)[:, 1:]

    def imputed_cells(self, rows: Array) -> Array:
        xp = backend_of(self.design).xp
        flagged = xp.take(self.flagged, rows, axis=0)
        return flagged if self.gaps is None else flagged | xp.take(self.gaps, rows, axis=0)

    def with_rows(self, rows: Array, predictors: Array, flagged: Array) -> "Block":
        """The block with new predictors and flags in its ascending ``rows``."""
        backend = backend_of(self.design)
        return replace(
            self,
            design=backend.put_rows(self.design, rows, with_ones(predictors)),
            flagged=backend.put_rows(self.flagged, rows, flagged),
        )


def with_ones(Z: Array) -> Array:
    backend = backend_of(Z)
    ones = backend.xp.ones((Z.shape[0], 1), dtype=Z.dtype, device=backend.device)
    return backend.xp.concat([ones, Z], axis=1)


def standardize_rows(X: Array, y: Array, scaling: Scaling) -> Block:
    """Standardise. A missing or wild cell holds its column's median until it is filled."""
    xp, columns, p = backend_of(X).xp, scaling.x.columns, X.shape[1]

    def largest_cell(part: Array) -> Array:
        return xp.max(xp.abs(part - columns.median) / columns.spread, axis=1)

    def standardize(part: Array) -> Array:
        return with_ones(scaling.x.standardize(part))

    lowest, limit = (scaling.y.origin + side * UNUSABLE * scaling.y.spread for side in (-1, 1))
    response = xp.minimum(xp.maximum(scaling.y.standardize(y), lowest), limit)
    largest = collect_chunks(lambda rows: largest_cell(X[rows, :]), X, width=4 * p)
    flagged, gaps = xp.zeros_like(X, dtype=xp.bool), None
    has_fill = columns.fill_values is not None and bool(xp.any(~xp.isnan(columns.fill_values)))
    if has_fill or not bool(xp.all(largest <= xp.min(scaling.limits / columns.spread))):
        limits = scaling.limits

        def unusable(part: Array) -> Array:
            beyond = ~(xp.abs(part - columns.median) <= limits)
            return beyond | columns.is_fill_value(part) if has_fill else beyond

        gaps = collect_chunks(lambda rows: unusable(X[rows, :]), X, width=4 * p)
        wild = gaps & ~xp.isnan(X)
        flagged = wild & scaling.flaggable
        X = xp.where(gaps, columns.typical, X)
        largest = collect_chunks(lambda rows: largest_cell(X[rows, :]), X, width=4 * p)
        # A wild cell that may not be flagged costs its row: an absurd response gets it rejected.
        lost = xp.any(wild & ~flagged, axis=1)
        response, largest = xp.where(lost, limit, response), xp.where(lost, UNUSABLE, largest)
    design = collect_chunks(lambda rows: standardize(X[rows, :]), X, width=4 * p)
    return Block(design, response, largest, flagged, gaps)
