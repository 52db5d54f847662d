"""How named faults are numbered, and how they are undone in the user's units."""

from crm_xp._core.backends import Array, backend_of, take

#: The fault with number i, from 1, multiplied the true value by ``FACTORS[i - 1]``.
FACTORS = (10.0, 100.0, 1000.0, 0.1, 0.01, 0.001, -1.0)
DECIDED, UNNAMED, SIGN, ZERO = -1, 0, len(FACTORS), len(FACTORS) + 1
SWAP = ZERO + 1  # plus the position of the other column
#: The faults that show in the order of time, of which only the imputation tells the true value.
SPIKE, STUCK, OFFSET, DRIFT = -2, -3, -4, -5
IN_TIME = {SPIKE: "spike", STUCK: "stuck", OFFSET: "offset", DRIFT: "drift"}


def partner_of(fault: Array) -> Array:
    """The column that a cell was swapped with; 0 for any other fault."""
    backend = backend_of(fault)
    return backend.xp.astype(backend.clip(fault - SWAP, low=0.0), backend.arange(0).dtype)


def is_nines(values: Array) -> Array:
    """Three or more nines, as in -999, are a code even where 99.9 would be a usual value."""
    xp = backend_of(values).xp
    size = xp.round(xp.abs(values)) + 1
    return (size > 100) & (size == xp.round(10 ** xp.round(xp.log10(size))))


def undo(fault: Array, value: Array, partner_value: Array, imputed: Array) -> Array:
    """The true values, which are the ``imputed`` ones where the fault does not give them."""
    backend = backend_of(value)
    xp, factors = backend.xp, backend.asarray((1.0, *FACTORS), value.dtype)
    is_factor = (fault > UNNAMED) & (fault <= SIGN)
    index = xp.astype(xp.where(is_factor, fault, 0.0), backend.arange(0).dtype)
    factor = xp.reshape(take(factors, xp.reshape(index, (-1,))), index.shape)
    imputed = xp.where(fault >= SWAP, partner_value, imputed)
    return xp.where(is_factor, _shortest(value / factor), imputed)


def _shortest(x: Array) -> Array:
    """Without the rounding error of a division, so that 1.703 / 0.01 is 170.3."""
    xp = backend_of(x).xp
    eps = float(xp.finfo(x.dtype).eps)
    shift = 10 ** xp.round(-xp.log10(xp.abs(x) * (100 * eps)))
    short = xp.round(x * shift) / shift
    return xp.where(xp.abs(short - x) <= 2 * eps * xp.abs(x), short, x)
