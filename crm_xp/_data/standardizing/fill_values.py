"""Fill values such as -9999: one value that repeats, far from the rest of its column."""

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.statistics.location import median_where
from crm_xp._core.statistics.scale import MAD_CONSISTENCY

#: Spreads from the median at which a repeated value is suspect. Its own copies can double Qn,
#: and a value 30 standard deviations out must still be found.
FAR = 15.0
#: The different fill values that are sought in one column.
MOST_FILL_VALUES = 3

_FEWEST_COPIES = 3  # In a rounded tail, two equal values are chance.
_FEW_LEVELS = 10  # A column with no more values than this may be a design, such as doses.
_LEVEL_RATIO = 10  # A level may be this many times the range of the others, as on a log scale.


def find_fill_value(ordered: Array, center: Array, spread: Array) -> Array:
    """The commonest isolated value in each sorted row of ``ordered``; NaN where there is none.

    A value is isolated if it has at least four copies for each other cell between half and
    twice its distance from the centre. So a heap in a continuous tail does not count.
    """
    backend = backend_of(ordered)
    xp, offset = backend.xp, ordered - center[:, None]
    far = xp.isfinite(ordered) & (xp.abs(offset) > FAR * spread[:, None])
    lag = min(_FEWEST_COPIES - 1, ordered.shape[1])
    if not bool(xp.any(far[:, lag:] & (ordered[:, lag:] == ordered[:, :-lag]))):
        return xp.full_like(center, xp.nan)
    # The count is right at the first copy of each value, and too low at the later ones.
    copies = backend.search_rows(ordered, ordered) - backend.arange(ordered.shape[1])
    outer, inner = (backend.search_rows(offset, factor * offset) for factor in (2.0, 0.5))
    isolated = 4 * (xp.abs(outer - inner) - copies) <= copies
    candidate = far & isolated & (copies >= _FEWEST_COPIES) & ~_is_level(ordered, offset, far)
    best = xp.argmax(xp.where(candidate, copies, 0), axis=1, keepdims=True)
    value = xp.take_along_axis(ordered, best, axis=1)[:, 0]
    return xp.where(xp.any(candidate, axis=1), value, xp.nan)


def _is_level(ordered: Array, offset: Array, far: Array) -> Array:
    """Whether a value may be a level of a discrete column: 100 after 0, 1, 10; not 99 after 1-5."""
    xp = backend_of(ordered).xp
    near = xp.where(far | xp.isinf(ordered), 0.0, offset)
    extent = xp.max(near, axis=1, keepdims=True) - xp.min(near, axis=1, keepdims=True)
    steps = xp.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1, keepdims=True)
    return (steps <= _FEW_LEVELS) & (xp.abs(offset) <= _LEVEL_RATIO * extent)


def moves_the_response(holders: Array, y: Array) -> Array:
    """Whether ``y`` is clearly different in the rows that hold a value, for each row of masks.

    Such a value is a true state, as when a machine is off, and is left to the regression.
    """
    xp = backend_of(y).xp
    y = xp.broadcast_to(y, holders.shape)
    usual = median_where(y, ~holders)
    spread = MAD_CONSISTENCY * median_where(xp.abs(y - usual[:, None]), ~holders)
    count = xp.astype(xp.count_nonzero(holders, axis=1), y.dtype)
    # One spread, plus about 2.5 standard errors of a median.
    moved = xp.abs(median_where(y, holders) - usual) > spread * (1 + 3 / xp.sqrt(count))
    # If y is mostly one value, as with a yes or no, the shares of its other values are compared.
    other = ~xp.isnan(y) & (y != usual[:, None])
    own, rest = (xp.sum(xp.astype(other & rows, y.dtype), axis=1) for rows in (holders, ~holders))
    own, rest = own / count, rest / (y.shape[1] - count)
    sd = xp.sqrt((own + rest) * (2 - own - rest)) / 2
    return xp.where(spread > 0, moved, xp.abs(own - rest) > sd * (0.5 + 3 / xp.sqrt(count)))
