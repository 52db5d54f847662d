"""Rows in standardised units, with their missing and wild cells marked."""

from dataclasses import dataclass

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of, collect_chunks, map_arrays, move_like, take
from crm_xp._core.linalg.columns import with_ones
from crm_xp._core.linalg.products import read_together
from crm_xp._data.inputs.response import Response

from .columns import UNUSABLE
from .scaling import Scaling
from .units import Units

#: The share of normal rows, of any width, whose largest cell counts as unusual.
_UNUSUAL_SHARE = 0.02
#: Extreme is this much further out than unusual, which a low estimate of spread does not reach.
_EXTREME_MARGIN = 1.25
#: A lone cell is this many times the next in its row. In a wide, good row the two are closer.
_LONE = 1.5


@dataclass
class StandardizedRows:
    """The one working copy of a table, or of a partition. `overwrite` changes it in place."""

    design: Array  # (n, 1 + p): a column of ones, then the predictors
    largest_cell: Array  # (n,) in spreads from the median, over the cells that were kept
    flagged: Array  # (n, p)
    gaps: Array | None  # (n, p): the missing and wild cells; None if there is none
    response: Array = None  # (n,)
    mass: Array = None  # (n,) the sample weights, of mean 1 outside the zeros; None if all alike
    #: (n, 2) The column and the value of one wild cell of each row, or NaN; None if there is none.
    wild: Array = None
    groups: Array = None  # (n,) or (n, 2) integer codes; None if the rows are independent
    offset: Array = None  # (n,) of a family's linear predictor
    positions: Array = None  # (n,) in the user's table, if a design is derived from that
    trusted: Array = None  # (n, p): the cells that are known to be good; None if none is
    trusted_responses: Array = None  # (n,) likewise

    @classmethod
    def of_predictors(cls, X: Array, units: Units, trusted: Array = None) -> "StandardizedRows":
        """A missing or wild cell holds its column's median until it is filled."""
        xp, columns, width = backend_of(X).xp, units.columns, 4 * X.shape[1]

        gaps = None

        def kept(part: slice) -> Array:
            return (
                X[part, :] if gaps is None else xp.where(gaps[part, :], columns.typical, X[part, :])
            )

        def largest_cell(part: slice) -> Array:
            return xp.max(xp.abs(kept(part) - columns.median) / columns.spread, axis=1)

        largest = collect_chunks(largest_cell, X, width=width)
        gaps = _find_gaps(X, largest, units)
        if gaps is not None and trusted is not None:
            gaps &= ~(trusted & (xp.abs(X - columns.median) < UNUSABLE * columns.spread))
        flagged = xp.zeros_like(X, dtype=xp.bool) if gaps is None else gaps & ~xp.isnan(X)
        if gaps is not None:
            allowed = units.may_flag(X) if trusted is None else units.may_flag(X) & ~trusted
            lost = xp.any(flagged & ~allowed, axis=1)  # A wild cell that stays costs its row.
            flagged &= allowed
            largest = xp.where(lost, UNUSABLE, collect_chunks(largest_cell, X, width=width))
        design = collect_chunks(lambda i: with_ones(units.standardize(kept(i))), X, width=width)
        wild = None
        if gaps is not None and bool(xp.any(flagged)):
            wild = collect_chunks(
                lambda i: _first_wild_cell(X[i, :], flagged[i, :], units), X, width=width
            )
        return cls(design, largest, flagged, gaps, wild=wild, trusted=trusted)

    @classmethod
    def of_batch(cls, X: Array, units: Units) -> "StandardizedRows":
        """As `of_predictors`, with no step that depends on the values, and no `largest_cell`."""
        xp = backend_of(X).xp
        gaps = _is_unusable(X, units) | units.columns.is_fill_value(X)
        flagged = gaps & ~xp.isnan(X) & units.may_flag(X)
        design = with_ones(units.standardize(xp.where(gaps, units.columns.typical, X)))
        return cls(design, None, flagged, gaps, wild=_first_wild_cell(X, flagged, units))

    @classmethod
    def of(
        cls,
        X: Array,
        y: Array,
        scaling: Scaling,
        mass: Array,
        beside: Response,
        trusted: Array = None,
    ) -> "StandardizedRows":
        """``beside`` has all else that goes with each row."""
        rows, own = (
            cls.of_predictors(X, scaling.x, trusted),
            (beside.groups, beside.offset, beside.trusted),
        )
        rows.mass, (rows.groups, rows.offset, rows.trusted_responses) = mass, move_like(own, X)
        rows.response = rows.response_of(y, scaling)
        if beside.trusted is not None:
            rows.trusted_responses &= ~rows.lost
        return rows

    def response_of(self, y: Array, scaling: Scaling) -> Array:
        """Standardised. Where a row is lost or lacks it, it is absurd, and so is rejected."""
        xp, like = backend_of(self.design).xp, self.design
        response = move_like(scaling.standardize_response(y), like)
        absurd = move_like(scaling.y.origin + UNUSABLE * scaling.y.spread, like)
        return xp.where(self.lost | xp.isnan(response), absurd, response)

    def exchange(self, row: Array, column: Array, values: Array) -> Array:
        """Write the ``values`` into these cells of the design, and return what they held."""
        held = self.design[row, column]
        self.design = backend_of(held).put_cells(self.design, row, column, values)
        return held

    def weighted(self, values: Array) -> Array:
        return values if self.mass is None else values * self.mass

    def counted(self, values: Array) -> Array:
        """With each row counting once, whatever its sample weight, unless that is 0."""
        return values if self.mass is None else backend_of(values).xp.where(self.used, values, 0.0)

    def count(self, mask: Array) -> int:
        xp = backend_of(mask).xp
        return int(xp.count_nonzero(mask if self.mass is None else mask & self.used))

    @property
    def single_response(self) -> Array:
        """None if there is none, or several."""
        return None if self.response is None or self.response.ndim > 1 else self.response

    @property
    def used(self) -> Array:
        xp = backend_of(self.design).xp
        return (
            xp.ones_like(self.largest_cell, dtype=xp.bool) if self.mass is None else self.mass > 0
        )

    @property
    def complete(self) -> Array:
        xp = backend_of(self.design).xp
        if self.gaps is None:
            return xp.ones_like(self.largest_cell, dtype=xp.bool)
        return ~xp.any(self.gaps, axis=1)

    @property
    def lost(self) -> Array:
        return self.largest_cell >= UNUSABLE

    @property
    def usual_limit(self) -> float:
        return float(ndtri(1 - _UNUSUAL_SHARE / 2 / self.flagged.shape[1]))

    @property
    def extreme_limit(self) -> float:
        return _EXTREME_MARGIN * self.usual_limit

    @property
    def unremarkable(self) -> Array:
        return self.largest_cell < self.usual_limit

    def with_a_lone_cell(self, units: Units) -> Array:
        """The rows with just one unusual cell, which stands out from their others."""
        backend, origin, spread = backend_of(self.design), units.origin, units.spread
        xp, limits = backend.xp, backend.clip(self.largest_cell / _LONE, high=self.usual_limit)

        def lone(some: slice) -> Array:
            sizes = xp.abs(self.design[some, 1:] - origin) / spread
            return xp.count_nonzero(sizes >= limits[some, None], axis=1) == 1

        width = 2 * self.design.shape[1]
        return collect_chunks(lone, self.design, width=width) & ~self.unremarkable

    def take(self, rows: Array) -> "StandardizedRows":
        """A copy of some rows."""
        return map_arrays(lambda part: backend_of(rows).take_rows(part, rows), self)

    def predictors(self, rows: Array) -> Array:
        return backend_of(rows).take_rows(self.design, rows)[:, 1:]

    @property
    def predictors_and_gaps(self) -> tuple[Array, Array]:
        xp = backend_of(self.design).xp
        return self.design[:, 1:], xp.zeros_like(self.flagged) if self.gaps is None else self.gaps

    def with_wild_cells(self) -> tuple[Array, Array]:
        """The predictors with the `wild` cells as they were recorded, and those cells."""
        backend, X = backend_of(self.design), self.design[:, 1:]
        xp = backend.xp
        if self.wild is None:
            return X, xp.zeros_like(self.flagged)
        wild = xp.astype(backend.arange(X.shape[1]), X.dtype) == self.wild[:, :1]
        return xp.where(wild, self.wild[:, 1:], X), wild

    def gaps_in(self, rows: Array) -> Array:
        xp = backend_of(self.design).xp
        gaps = take(self.flagged if self.gaps is None else self.gaps, rows)
        return xp.zeros_like(gaps) if self.gaps is None else gaps

    def overwrite(self, rows: Array, predictors: Array, flagged: Array = None) -> None:
        """Put new predictors, and new flags if they are given, in the ascending ``rows``."""
        backend = backend_of(self.design)
        self.design = backend.put_rows(self.design, rows, with_ones(predictors))
        if flagged is not None:
            self.flagged = backend.put_rows(self.flagged, rows, flagged)


def _first_wild_cell(X: Array, flagged: Array, units: Units) -> Array:
    """Its value may show its fault. Keeping all such cells would take a second table."""
    backend = backend_of(X)
    xp, wild = backend.xp, flagged & ~units.columns.is_fill_value(X)
    column = backend.first_true(wild)[:, None]
    value = backend.take_along(units.standardize(X), column)
    cell = xp.concat([xp.astype(column, X.dtype), value], axis=1)
    return xp.where(xp.any(wild, axis=1, keepdims=True), cell, xp.nan)


def _is_unusable(X: Array, units: Units) -> Array:
    """Missing, wild or out of bounds."""
    beyond = ~(backend_of(X).xp.abs(X - units.columns.median) <= units.limits)
    return beyond | units.is_out_of_bounds(X)


def _find_gaps(X: Array, largest: Array, units: Units) -> Array | None:
    xp, columns, limits = backend_of(X).xp, units.columns, units.limits
    checks = (
        xp.any(~xp.isnan(columns.fill_values)),
        xp.all(largest <= xp.min(limits / columns.spread)),
    )
    has_fill, all_near = read_together(*checks)
    if all_near and not has_fill and units.bounds is None:
        return None

    def unusable(part: slice) -> Array:
        beyond = _is_unusable(X[part, :], units)
        return beyond | columns.is_fill_value(X[part, :]) if has_fill else beyond

    return collect_chunks(unusable, X, width=4 * X.shape[1])
