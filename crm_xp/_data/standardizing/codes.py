"""Codes for "missing", such as -9 in a rating, that are not far enough out to be fill values.

A code is a value, not a cell: once it is found, every cell of its column that holds it is bad.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_chunks, move_like, take, to_numpy
from crm_xp._core.errors import warn
from crm_xp._core.linalg.columns import contiguous, keep_rows, spread_columns
from crm_xp._core.linalg.products import ratio_or_zero
from crm_xp._core.statistics.location import sort_present, value_at
from crm_xp._data.inputs.schema import Schema

from .columns import ColumnSummary, summarize_columns
from .fill_values import moves_the_response
from .zeros import has_structural_zeros

_ROWS = 5000  # They hold three copies of a code that is in a thousandth of the rows.
_FEWEST_COPIES = 3
_TAIL = 0.02  # of a column's other values, beyond either end of what counts as their range
#: A code lies this share of that range outside it, and this many steps between their values.
_GAP, _STEPS = 0.25, 2.5
_COPIES_A_STRAY = 4  # for each other cell within half of that gap
#: A value that is kept draws a warning if it is in these shares of the rows, in a column of over
#: this many values. In more rows it is the column's usual state.
_COMMON, _FEW_LEVELS = (0.02, 0.6), 10
_MUCH = 0.2  # of a column: more than errors reach, and enough imputations to warn of
_NINES = (9.0, 99.0, 999.0, 9999.0, 99999.0)


@dataclass(frozen=True)
class _Candidates:
    """The lowest and the highest repeated value of each column. Fields have shape (p, 2)."""

    value: Array
    share: Array  # of the rows
    gap: Array  # from the other values, over their range; 0 unless it is isolated
    n_others: Array  # different values
    typical_of_codes: Array  # It is all nines, or the one negative value.


def with_codes(
    X: Array, columns: ColumnSummary, y: Array, flaggable: Array, schema: Schema
) -> ColumnSummary:
    """The summary with the codes among its fill values, and without any that may be true."""
    xp, some = backend_of(X).xp, X[:: -(-X.shape[0] // _ROWS), :]
    repeating = _repeating_columns(some, flaggable)
    if repeating.shape[0] == 0:
        return columns
    unlike_a_code = ~_is_nines(columns.fill_values) & (columns.fill_values >= 0)
    if bool(xp.any(unlike_a_code)):
        copies = xp.count_nonzero(some[:, None, :] == columns.fill_values.T, axis=0).T
        sought = flaggable & ~xp.any(unlike_a_code & (copies > int(_MUCH * some.shape[0])), axis=1)
        columns = summarize_columns(X, y, sought) if bool(xp.any(sought != flaggable)) else columns
    codes = _find_codes(X, columns, y, repeating, schema)
    if codes is None:
        return columns
    left = xp.where(columns.is_fill_value(X) | (codes[:, 0] == X) | (codes[:, 1] == X), xp.nan, X)
    fill_values = xp.concat([columns.fill_values, codes], axis=1)
    return replace(summarize_columns(left, y, flaggable & False), fill_values=fill_values)


def _is_nines(values: Array) -> Array:
    """Or so large, as is 1e36, that it can only stand for missing."""
    backend, size = backend_of(values), backend_of(values).xp.abs(values)
    return backend.xp.any(size[..., None] == backend.asarray(_NINES, size.dtype), axis=-1) | (
        size > 1e18
    )


def _find_codes(
    X: Array, columns: ColumnSummary, y: Array, repeating: Array, schema: Schema
) -> Array:
    """Shape (p, 2), padded with NaN; None if there is no code besides the fill values.

    An isolated value is a code if it is typical of codes, or is a code in another column, unless
    ``y`` differs in its rows.
    """
    xp, stride = backend_of(X).xp, -(-X.shape[0] // _ROWS)
    X, y = X[::stride, :], None if y is None else y[::stride]
    ends, known = _candidates(X, columns.is_fill_value(X), repeating), columns.fill_values
    if ends is None:
        return None
    sure = ends.typical_of_codes & (ends.gap > _GAP)
    elsewhere = xp.reshape(xp.concat([xp.where(sure, ends.value, xp.nan), known], axis=1), (-1,))
    (elsewhere,) = keep_rows(~xp.isnan(elsewhere) & (elsewhere != 0), elsewhere)
    codes = sure | ((ends.gap > 0) & xp.any(ends.value[..., None] == elsewhere, axis=2))
    if y is not None:
        codes &= ~_vouched_for(X, y, ends.value, xp.any(codes, axis=1))
    verdict = "It was taken for a code, and imputed. If it is true, protect the column."
    _warn_of(ends, codes & (ends.share > _MUCH), schema, verdict)
    return xp.where(codes, ends.value, xp.nan) if bool(xp.any(codes)) else None


def _vouched_for(X: Array, y: Array, values: Array, chosen: Array) -> Array:
    """For both ``values`` of the ``chosen`` columns, whether ``y`` differs in their rows."""
    xp = backend_of(X).xp
    (columns,) = xp.nonzero(chosen)

    def vouched(some: Array) -> tuple[Array]:
        holders = take(X.T, some)[:, None, :] == take(values, some)[..., None]
        return (xp.reshape(moves_the_response(xp.reshape(holders, (-1, X.shape[0])), y), (-1, 2)),)

    return _by_columns(vouched, X, columns)[0] if columns.shape[0] else xp.zeros_like(values > 0)


def warn_of_possible_codes(X: Array, flagged: Array, flaggable: Array, schema: Schema) -> None:
    """Of the common, isolated values that a fit has kept."""
    stride = -(-X.shape[0] // _ROWS)
    flagged, flaggable = move_like((flagged[::stride, :], flaggable), X)
    with backend_of(X).current():
        some = X[::stride, :]
        if (ends := _candidates(some, flagged, _repeating_columns(some, flaggable))) is None:
            return
        common = (ends.share > _COMMON[0]) & (ends.share < _COMMON[1])
        apart, zero = common & (ends.gap > _GAP) & (ends.n_others > _FEW_LEVELS), ends.value == 0
        structural = has_structural_zeros(some, backend_of(X).xp.any(apart & zero, axis=1))
        verdict = "It was kept, as it may be a true state."
        _warn_of(ends, apart & ~(zero & structural[:, None]), schema, verdict)


def _by_columns(work: Callable[[Array], Sequence[Array]], X: Array, columns: Array) -> list[Array]:
    """The results of ``work`` on chunks of these ``columns``, with zeros for all other columns."""
    xp, (n, p) = backend_of(X).xp, X.shape
    parts = map_chunks(lambda some: work(columns[some]), X, length=columns.shape[0], width=4 * n)
    return [spread_columns(xp.concat(field).T, columns, p).T for field in zip(*parts, strict=True)]


def _repeated(ordered: Array) -> Array:
    """Where a run of copies begins, in sorted rows that are padded with infinity."""
    lag = min(_FEWEST_COPIES - 1, ordered.shape[1] - 1)
    return (ordered[:, lag:] == ordered[:, :-lag]) & backend_of(ordered).xp.isfinite(
        ordered[:, lag:]
    )


def _repeating_columns(X: Array, flaggable: Array) -> Array:
    """The indices of those in which some value repeats. In continuous data there is none."""
    backend, (n, p) = backend_of(X), X.shape
    xp = backend.xp

    def repeats(some: slice) -> Array:
        columns = contiguous(X[:, some].T)
        return xp.any(_repeated(backend.sort(xp.where(xp.isnan(columns), xp.inf, columns))), axis=1)

    return xp.nonzero(flaggable & xp.concat(list(map_chunks(repeats, X, length=p, width=4 * n))))[0]


def _candidates(X: Array, left_out: Array, columns: Array) -> _Candidates | None:
    """Of these ``columns``, without the cells that are ``left_out``. None if none is isolated."""
    xp = backend_of(X).xp

    def describe(some: Array) -> list[Array]:
        values, unused = (contiguous(take(table.T, some)) for table in (X, left_out))
        ordered, count = sort_present(values, ~(unused | xp.isnan(values)))
        repeated = _repeated(ordered)
        sides = (_describe(ordered, count, repeated, sign) for sign in (-1, 1))
        return [xp.stack(pair, axis=1) for pair in zip(*sides, strict=True)]

    if columns.shape[0] == 0:
        return None
    ends = _Candidates(*_by_columns(describe, X, columns))
    return ends if bool(xp.any(ends.gap > 0)) else None


def _describe(ordered: Array, count: Array, repeated: Array, sign: int) -> tuple[Array, ...]:
    xp, n = backend_of(ordered).xp, backend_of(ordered).xp.astype(count, ordered.dtype)
    value = sign * xp.max(
        xp.where(repeated, sign * ordered[:, : repeated.shape[1]], -xp.inf), axis=1
    )
    holders = ordered == value[:, None]
    copies = xp.count_nonzero(holders, axis=1)
    others, n_left = sort_present(ordered, ~holders & xp.isfinite(ordered))
    tail = n_left // round(1 / _TAIL)
    low, high = value_at(others, tail), value_at(others, n_left - 1 - tail)
    inner = (others[:, 1:] > low[:, None]) & (others[:, 1:] <= high[:, None])
    n_steps = xp.count_nonzero(inner & (others[:, 1:] > others[:, :-1]), axis=1)
    gap = low - value if sign < 0 else value - high
    strays = xp.count_nonzero(xp.abs(others - value[:, None]) < gap[:, None] / 2, axis=1)
    relative = ratio_or_zero(gap, high - low)
    isolated = (_COPIES_A_STRAY * strays <= copies) & (n_steps >= 2)
    isolated &= relative * xp.astype(n_steps, n.dtype) > _STEPS
    typical = (_is_nines(value) & (relative > 2 * _GAP)) | ((value < 0) & (low >= 0))
    share = xp.astype(copies, n.dtype) / n
    return value, share, xp.where(isolated, relative, 0.0), n_steps + 1, typical


def _warn_of(ends: _Candidates, chosen: Array, schema: Schema, verdict: str) -> None:
    chosen, values, shares = map(to_numpy, (chosen, ends.value, ends.share))
    places = [
        f"{values[j, end]:g} in {shares[j, end]:.0%} of {schema.describe([j])}"
        for j, end in np.argwhere(chosen)[:10]
    ]
    if places:
        warn(
            f"One value lies apart from all others: {', '.join(places)}. {verdict} If it means "
            f"missing, pass missing_values={_as_argument(values, chosen, schema)}."
        )


def _as_argument(values: np.ndarray, chosen: np.ndarray, schema: Schema) -> str:
    """Python for the chosen values, and for the codes so far, whose argument it replaces."""
    codes, sources = [list(column.codes) for column in schema.columns], schema.sources
    for j, end in np.argwhere(chosen):
        value = float(str(values[j, end]))  # the fewest digits that give it in its float type
        codes[sources[j]].append(int(value) if value.is_integer() and abs(value) < 1e16 else value)
    keys = (name if isinstance(name, str | int) else j for j, name in enumerate(schema.names))
    pairs = zip(keys, codes, strict=True)
    return repr({key: own if len(own) > 1 else own[0] for key, own in pairs if own})
