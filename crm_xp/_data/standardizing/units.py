"""From the user's units to standardised ones and back."""

from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of, take
from crm_xp._core.statistics.location import median_where, spatial_median
from crm_xp._core.statistics.scale import MAD_CONSISTENCY
from crm_xp._format import stored_as

from .bounds import is_outside
from .columns import UNUSABLE, WILD, ColumnSummary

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
    bounds: Array = None  # (2, p) that the user declared, infinite where there is none
    cellwise: bool = True  # False in the casewise fits, which flag no cell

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
    def zero(self) -> Array:
        """The user's 0, in standardised units."""
        return -self.center / self.scale

    @property
    def spread(self) -> Array:
        """The robust spreads, in standardised units: 1 under the default options."""
        return self.columns.spread / self.scale

    def standardize(self, X: Array) -> Array:
        return (X - self.center) / self.scale

    def standardized(self) -> "Units":
        """These units as they are once the data are standardised, where float32 holds them well."""
        xp, old = backend_of(self.scale).xp, self.columns
        locations = ("median", "typical", "lowest", "highest")
        places = {name: self.standardize(vars(old)[name]) for name in locations}
        widths = {name: vars(old)[name] / self.scale for name in ("qn", "spread", "reach")}
        fill_values = self.standardize(old.fill_values.T).T
        columns = replace(old, **places, **widths, fill_values=fill_values)
        bounds = None if self.bounds is None else self.standardize(self.bounds)
        ones = xp.ones_like(self.scale)
        return replace(self, center=0 * ones, scale=ones, columns=columns, bounds=bounds)

    def is_out_of_bounds(self, X: Array) -> Array:
        if self.bounds is None:
            return backend_of(X).xp.zeros_like(X, dtype=backend_of(X).xp.bool)
        return is_outside(X, self.bounds)

    def may_flag(self, X: Array) -> Array:
        """A mask that broadcasts to ``X``. No column's protection covers a cell out of bounds."""
        if self.bounds is None or not self.cellwise:
            return self.flaggable
        return self.flaggable | self.is_out_of_bounds(X)

    def within_bounds(self, X: Array, columns: Array = None) -> Array:
        """Rows or cells, with any that is out of bounds at the nearer bound."""
        if self.bounds is None:
            return X
        xp, (low, high) = backend_of(X).xp, _at(columns, self.bounds[0, :], self.bounds[1, :])
        return xp.minimum(xp.maximum(X, low), high)

    def restore(self, Z: Array, columns: Array = None) -> Array:
        """Rows in the user's units; or single cells, if their ``columns`` are given."""
        backend = backend_of(Z)
        largest = float(backend.xp.finfo(Z.dtype).max)
        scale, center = _at(columns, self.scale, self.center)
        return backend.clip(Z * scale + center, -largest, largest)

    def snap(self, X: Array, columns: Array = None) -> Array:
        """Rows or cells, with each two-valued one at the nearer of its two values."""
        xp, summary = backend_of(X).xp, self.columns
        lowest, highest, binary = _at(columns, summary.lowest, summary.highest, summary.two_valued)
        return xp.where(binary, xp.where(X - lowest > highest - X, highest, lowest), X)


def _at(columns: Array, *vectors: Array) -> list[Array]:
    return [v if columns is None else take(v, columns) for v in vectors]


def choose_units(
    X: Array,
    columns: ColumnSummary,
    flaggable: Array,
    center: str | None = "median",
    scale: str | None = "qn",
) -> Units:
    """The units that the options ask for. A zero scale is replaced by the column's spread."""
    xp = backend_of(X).xp
    if center not in ("median", None) or scale not in ("qn", None):
        X = xp.where((columns.lowest > X) | (columns.highest < X), xp.nan, X)  # wild cells
    chosen = _scale(X, columns, scale)
    chosen = xp.where(chosen > 0, chosen, columns.spread)
    return Units(_center(X, columns, center), chosen, columns, flaggable)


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
