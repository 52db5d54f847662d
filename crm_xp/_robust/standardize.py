"""From the user's units to standardised ones and back."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._format import stored_as
from .columns import UNUSABLE, WILD, ColumnSummary
from .location import median_where, spatial_median
from .scale import MAD_CONSISTENCY

CENTERS = ("median", "l1_median", "mean")
SCALES = ("qn", "mad", "std", None)


@stored_as("units")
@dataclass(frozen=True)
class Units:
    """A centre and a scale for each column, and the columns' own statistics."""

    center: Array
    scale: Array
    columns: ColumnSummary
    flaggable: Array  # the columns in which cells may be flagged

    @property
    def limits(self) -> Array:
        """How far from its median a cell may lie, in the user's units, and still be used."""
        xp, usable = backend_of(self.flaggable).xp, UNUSABLE * self.columns.spread
        return xp.where(self.flaggable, xp.minimum(WILD * self.columns.reach, usable), usable)

    @property
    def origin(self) -> Array:
        """The medians, in standardised units: 0 under the default options."""
        return self.standardize(self.columns.median)

    @property
    def spread(self) -> Array:
        """The robust spreads, in standardised units: 1 under the default options."""
        return self.columns.spread / self.scale

    def standardize(self, X: Array) -> Array:
        return (X - self.center) / self.scale

    def restore(self, Z: Array) -> Array:
        backend = backend_of(Z)
        largest = float(backend.xp.finfo(Z.dtype).max)
        return backend.clip(Z * self.scale + self.center, -largest, largest)

    def snap(self, X: Array) -> Array:
        """``X`` with each two-valued column at the nearer of its two values."""
        xp, lowest, highest = backend_of(X).xp, self.columns.lowest, self.columns.highest
        nearer = xp.where(X - lowest > highest - X, highest, lowest)
        return xp.where(self.columns.two_valued, nearer, X)


def choose_units(
    X: Array,
    columns: ColumnSummary,
    flaggable: Array,
    center: str | None = "median",
    scale: str | None = "qn",
) -> Units:
    """The units that the options ask for. A zero scale gives way to the column's spread."""
    xp = backend_of(X).xp
    if center not in ("median", None) or scale not in ("qn", None):
        X = xp.where((columns.lowest > X) | (columns.highest < X), xp.nan, X)  # wild cells
    chosen = _scale(X, columns, scale)
    return Units(
        _center(X, columns, center),
        xp.where(chosen > 0, chosen, columns.spread),
        columns,
        flaggable,
    )


def has_zero_scale(X: Array, columns: ColumnSummary, scale: str | None) -> bool:
    return bool(backend_of(X).xp.any(_scale(X, columns, scale) == 0))


def _center(X: Array, columns: ColumnSummary, kind: str | None) -> Array:
    xp = backend_of(X).xp
    if kind == "mean":
        return columns.median + _mean(X - columns.median)
    if kind == "l1_median":
        return spatial_median(xp.where(xp.isnan(X), columns.median, X))
    return columns.median if kind == "median" else xp.zeros_like(columns.median)


def _scale(X: Array, columns: ColumnSummary, kind: str | None) -> Array:
    xp = backend_of(X).xp
    if kind == "mad":
        return MAD_CONSISTENCY * median_where(xp.abs(X - columns.median).T, ~xp.isnan(X).T)
    if kind == "std":
        z = (X - columns.median) / columns.spread  # Raw squares could overflow.
        return columns.spread * xp.sqrt(_mean((z - _mean(z)) ** 2, lost=1))
    return columns.qn if kind == "qn" else xp.ones_like(columns.spread)


def _mean(X: Array, lost: int = 0) -> Array:
    """Column means over the present cells, with ``lost`` fewer degrees of freedom."""
    xp = backend_of(X).xp
    present = ~xp.isnan(X)
    count = xp.astype(xp.count_nonzero(present, axis=0), X.dtype)
    return xp.sum(xp.where(present, X, 0.0), axis=0) / (count - lost)
