"""Rows in standardised units, with their missing and wild cells marked and filled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._backends import Array, backend_of, collect_chunks
from .._robust.neighbors import fill_from_neighbors, sample_rows
from .scaling import UNUSABLE, Scaling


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
    if not bool(xp.all(largest <= xp.min(scaling.limits / columns.spread))):
        limits = scaling.limits
        gaps = collect_chunks(
            lambda rows: ~(xp.abs(X[rows, :] - columns.median) <= limits), X, width=4 * p
        )
        wild = gaps & ~xp.isnan(X)
        flagged = wild & scaling.flaggable
        # A wild cell that may not be flagged costs its row: an absurd response gets it rejected.
        response = xp.where(xp.any(wild & ~flagged, axis=1), limit, response)
        X = xp.where(gaps, columns.typical, X)
        largest = collect_chunks(lambda rows: largest_cell(X[rows, :]), X, width=4 * p)
    design = collect_chunks(lambda rows: standardize(X[rows, :]), X, width=4 * p)
    return Block(design, response, largest, flagged, gaps)


def choose_donors(trusted: Array, limit: int | None, rng: np.random.Generator) -> Array:
    """The indices of a sample of the ``trusted`` rows, or of any rows if too few are."""
    rows = sample_rows(trusted, limit, rng)
    return rows if rows.shape[0] >= 2 else sample_rows(trusted | ~trusted, limit, rng)


def first_donors(
    block: Block, limit: int | None, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """Donors for the gaps before there are weights, and the donors' own gaps if they have any.

    They are complete rows, unless those are rare.
    """
    xp = backend_of(block.design).xp
    trusted = block.unremarkable & block.complete
    if block.gaps is None or 2 * int(xp.count_nonzero(trusted)) > trusted.shape[0]:
        return block.predictors(choose_donors(trusted, limit, rng)), None
    rows = choose_donors(block.unremarkable, limit, rng)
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
