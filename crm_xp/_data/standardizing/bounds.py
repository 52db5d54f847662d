"""The bounds that the user declared, and the cells outside them."""

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, to_numpy
from crm_xp._core.errors import InputError, warn
from crm_xp._data.inputs.schema import Schema

_SINGLE_ROUNDING = 2.0**-24


def is_outside(X: Array, bounds: Array) -> Array:
    """A cell at a bound such as 0.1 is inside, even if only one of the two went through float32."""
    xp = backend_of(X).xp
    slack = xp.where(bounds == xp.round(bounds), 0.0, _SINGLE_ROUNDING * xp.abs(bounds))
    return (bounds[0, :] - slack[0, :] > X) | (bounds[1, :] + slack[1, :] < X)


def possible_cells(X: Array, schema: Schema) -> tuple[Array, Array]:
    """``X`` with NaN for a cell out of bounds, to take statistics of; and the bounds, or None."""
    if (declared := schema.bounds) is None:
        return X, None
    xp, bounds = backend_of(X).xp, move_like(declared, X)
    outside = is_outside(X, bounds)
    counts = xp.stack([xp.count_nonzero(cells, axis=0) for cells in (outside, ~xp.isnan(X))])
    _check_shares(to_numpy(counts), schema)
    return xp.where(outside, xp.nan, X), bounds


def _check_shares(counts: np.ndarray, schema: Schema) -> None:
    outside, present = counts
    remedy = (
        "Check that bounds has the units of the data; if a value there means missing, declare it "
        "in missing_values."
    )
    if len(empty := np.flatnonzero((outside == present) & (present > 0))):
        raise InputError(f"Every value of {schema.describe(empty)} is out of bounds. {remedy}")
    if len(most := np.flatnonzero(2 * outside > present)):
        warn(
            f"Most values of {schema.describe(most)} are out of bounds, and are not used. {remedy}"
        )
