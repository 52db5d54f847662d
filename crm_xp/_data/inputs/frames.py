"""Data frames in as arrays, and results back out as frames of the same library."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.errors import InputError, InputTypeError

from .arrays import refuse_partitioned
from .encoding import encode
from .restoring import restore
from .schema import Schema


def as_frame(data: Any, name: str) -> Any:
    """A narwhals frame or series, or None if ``data`` is neither."""
    refuse_partitioned(data, name)
    try:
        frame = nw.from_native(data, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"{name} has repeated column names: rename them. {error}") from error
    if isinstance(frame, nw.LazyFrame):
        raise InputTypeError(f"{name} is a lazy frame: call its collect() first.")
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def encode_frame(frame: Any, schema: Schema) -> np.ndarray:
    """The features of a frame: float32 if its float columns all are, else float64."""
    pairs = zip(frame.iter_columns(), schema.columns, strict=True)
    dtype = np.float64 if schema.categorical.all() else None
    # Stored column after column, as the frame is, which saves a slow transposing copy.
    return np.concatenate([encode(series, column).T for series, column in pairs], dtype=dtype).T


def float_type(frame: Any, schema: Schema) -> np.dtype:
    """That of `encode_frame`, from the dtypes alone."""
    pairs = zip(frame.schema.dtypes(), schema.columns, strict=True)
    narrow = [dtype == nw.Float32 for dtype, c in pairs if c.levels is None and not c.carried]
    return np.dtype(np.float32 if narrow and all(narrow) else np.float64)


def row_labels(frame: Any) -> Any:
    """The index of a pandas-like frame or series; None for any other input."""
    return None if frame is None else nw.maybe_get_index(frame)


def values_frame(values: np.ndarray, frame: Any, schema: Schema) -> Any:
    """Features as a frame like the input, in its dtypes. Where they are NaN, it keeps its cells."""
    parts = zip(schema.spans, frame.iter_columns(), schema.columns, strict=True)
    return _assemble([restore(values[:, span], *own) for span, *own in parts], frame)


def cells_frame(cells: np.ndarray, frame: Any, schema: Schema) -> Any:
    """A mask or deviations as a frame like the input. Dummies are never flagged: one will do."""
    columns = [
        cells[:, span.start] if span.stop > span.start else np.zeros(len(cells), cells.dtype)
        for span in schema.spans
    ]
    return _assemble(columns, frame)


def long_frame(columns: dict[str, Any], like: Any) -> Any:
    """Named columns as a frame of the library of ``like``."""
    return nw.from_dict(columns, backend=nw.get_native_namespace(like)).to_native()


def named_columns(columns: dict[str, Any], like: Any) -> Any:
    """As `long_frame`, for the rows of ``like``, whose labels it keeps."""
    result = long_frame(columns, like)
    if row_labels(like) is not None:
        result.index = row_labels(like)
    return result


def named_rows(columns: dict[str, Any], library: Any, keep: bool = False) -> Any:
    """A frame whose column "name" is its index, if the library has indices; or is that too."""
    frame = nw.from_dict(columns, backend=library)
    if keep and row_labels(frame) is not None:
        return frame.to_native().set_axis(columns["name"])
    return nw.maybe_set_index(frame, "name").to_native()


def record_array(columns: dict[str, np.ndarray]) -> np.ndarray:
    length = len(next(iter(columns.values())))
    table = np.empty(length, dtype=[(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def _assemble(columns: Sequence[Any], frame: Any) -> Any:
    if row_labels(frame) is None:
        return long_frame(dict(zip(frame.columns, columns, strict=True)), frame)
    # pandas allows any labels, so they are put on afterwards.
    result = long_frame({str(j): column for j, column in enumerate(columns)}, frame)
    result.index, result.columns = frame.to_native().index, frame.to_native().columns
    return result


def as_lookup(entries: dict[Any, float], name: Any, library: str | None) -> Any:
    """A series for a user of pandas, and otherwise the dict itself."""
    if library != "pandas":
        return entries
    series = nw.new_series("effect", list(entries.values()), backend="pandas").to_native()
    return series.set_axis(list(entries)).rename_axis(name)
