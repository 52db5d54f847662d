"""A frame's column with its changed cells written in, in its own dtype."""

from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .arrays import LARGEST_EXACT
from .encoding import decode, encode, grid_of, holds_labels, level_codes, possible_labels
from .labels import spelled_as
from .schema import Column


def restore(features: np.ndarray, series: Any, column: Column) -> Any:
    """A cell whose features are NaN stays as it came."""
    if column.carried:
        return _native(series)
    if column.levels is not None:
        return _restore_labels(features, series, column)
    new, old = features[:, 0], encode(series, column)[:, 0]
    changed = (new != old) & ~np.isnan(new)
    new = new if column.circle is None else column.circle.wrap(new)
    if column.codes and (np.isnan(new) & ~series.is_null().to_numpy()).any():
        return new  # A code that is not imputed must not pass for a number.
    if not changed.any():
        return _native(series)
    entries = _as_entries(new[changed], series, old)
    return new if entries is None else _put(series, changed, entries)


def _as_entries(values: np.ndarray, series: Any, old: np.ndarray) -> Any:
    """In a type that the column takes; None if it cannot hold them, and must become floats."""
    dtype = series.dtype
    if dtype == nw.Boolean:
        return values > 0.5
    if dtype.is_float():
        return values.astype(np.float32 if dtype == nw.Float32 else np.float64)
    if dtype == nw.Object and not np.isnan(old).all():
        return _like_objects(values, series[int(np.argmax(~np.isnan(old)))])
    if (grid := grid_of(series)) is None:
        return None
    decimals, low, high = grid
    held = np.round(np.clip(values.astype(np.float64), low, high), decimals)
    # As floats, long integers would lose digits in the cells that are not changed.
    if (held.astype(values.dtype) != values).any() and not (np.abs(old) >= LARGEST_EXACT).any():
        return None
    if dtype == nw.Decimal:
        return [Decimal(f"{value:.{decimals}f}") for value in held.tolist()]
    return list(map(int, held.tolist()))


def _like_objects(values: np.ndarray, example: Any) -> list[Any]:
    if isinstance(example, bool | np.bool_):
        return list((values > 0.5).tolist())
    if isinstance(example, Decimal):
        return [Decimal(repr(value)) for value in values.tolist()]
    return list(values.tolist())


def _restore_labels(features: np.ndarray, series: Any, column: Column) -> Any:
    codes, wanted = level_codes(series, column), decode(features, column)
    changed = (wanted != codes) & ~np.isnan(features[:, 0])
    # Copying from a row that has the level keeps the column's dtype, whatever it is.
    rows, example = np.arange(len(codes)), np.full(len(column.levels or ()) + 1, -1)
    example[codes] = rows
    if ((rows := np.where(changed, example[wanted], rows)) >= 0).all():
        return _native(series[rows])
    levels, possible = list(column.levels or ()), possible_labels(series)
    if column.text_levels:
        levels = spelled_as(levels, possible or series.to_list())
    labels = np.fromiter(series.to_list(), object)
    labels[changed] = np.fromiter(levels, object)[wanted[changed]]
    if possible is None:  # A column that is all null may have any dtype.
        fits = holds_labels(series) and all(isinstance(level, str) for level in levels)
    else:
        fits = set(labels[changed]) <= set(possible)
    return _series_like(series, labels.tolist()) if fits else labels.tolist()


def _series_like(series: Any, entries: Any) -> Any:
    """In the library's own dtype, since narwhals does not tell Int8 from int8[pyarrow]."""
    native, library = series.to_native(), series.implementation
    if library.is_pandas_like():
        return type(native)(entries, dtype=native.dtype)
    new = nw.new_series(series.name, entries, series.dtype, backend=library).to_native()
    return new.cast(native.type) if library.is_pyarrow() else new


def _put(series: Any, changed: np.ndarray, entries: Any) -> Any:
    if series.implementation.is_pandas_like():
        own = _native(series).copy()
        own.iloc[changed] = _series_like(series, entries).array
        return own
    new = nw.from_native(_series_like(series, entries), series_only=True)
    kept = nw.new_series(series.name, ~changed, backend=series.implementation)
    return series.zip_with(kept, new[np.maximum(np.cumsum(changed) - 1, 0)]).to_native()


def _native(series: Any) -> Any:
    return nw.maybe_reset_index(series).to_native()
