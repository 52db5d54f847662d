"""Noticing a wild cell in a row that is to be predicted."""

from crm_xp._core.backends import Array, backend_of, move_like
from crm_xp._core.errors import warn
from crm_xp._data.inputs.arrays import first_true
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.bounds import is_outside
from crm_xp._data.standardizing.fill_values import FAR
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units

from .counts import map_extreme_rows


def credible_distance(rows: StandardizedRows, weights: Array, units: Units) -> Array:
    """How far from its median a new cell may lie: `FAR`, or thrice as far as a fitted one did."""
    xp = backend_of(weights).xp

    def farthest(some: Array, sizes: Array) -> Array:
        fitted = xp.where(xp.take(weights, some)[:, None] > 0, sizes, 0.0)
        return xp.max(xp.concat([3 * fitted, xp.full_like(units.scale, FAR)[None, :]]), axis=0)

    return xp.max(map_extreme_rows(farthest, rows, units), axis=0) * units.columns.spread


def warn_of_wild_cells(table: Table, units: Units, distance: Array, kept: Array = True) -> None:
    X = backend_of(table.values).adopt(table.values)
    median, distance = move_like((units.columns.median, distance), X)
    wild = ((median - distance > X) | (median + distance < X)) & kept
    if units.bounds is not None:
        outside = is_outside(X, move_like(units.bounds, X)) & kept
        _warn_of(outside, X, table, "out of bounds")
        wild &= ~outside
    _warn_of(wild, X, table, "far outside the values that were fitted")


def _warn_of(wild: Array, X: Array, table: Table, fault: str) -> None:
    xp = backend_of(X).xp
    if not bool(xp.any(wild)):
        return
    (row, column), count = first_true(wild), int(xp.count_nonzero(wild))
    warn(
        f"X holds {float(X[row, column]):g} in {table.describe_row(row)}, "
        f"{table.schema.describe([column])}, {fault}"
        + f" ({count:,} such cells in all)" * (count > 1)
        + ". It is taken as true. If it is not, set it to NaN to have it imputed."
    )
