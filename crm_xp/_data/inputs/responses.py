"""Several responses, as one vector each."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import backend_of, is_array
from crm_xp._core.errors import InputError

from . import frames
from .arrays import as_float_array


def names_responses(y: Any) -> bool:
    return isinstance(y, list | tuple) and len(y) > 0 and all(isinstance(name, str) for name in y)


def split_off_responses(X: Any, names: Any) -> tuple[Any, list[Any]]:
    """The other columns of the frame ``X``, and those that are named."""
    frame = frames.as_frame(X, "X")
    columns = frame.columns if isinstance(frame, nw.DataFrame) else []
    if absent := [name for name in names if name not in columns]:
        raise InputError(
            f"y holds the text {absent[0]!r}. Pass the responses themselves, as numbers, or the "
            f"names of columns of a data frame X{f', from {columns[:20]}' * bool(columns)}."
        )
    return frame.drop(*dict.fromkeys(names)).to_native(), [frame[n].to_native() for n in names]


def as_columns(y: Any) -> list[Any] | None:
    """The columns of a ``y`` that has two or more; None for any other."""
    frame = frames.as_frame(y, "y")
    if isinstance(frame, nw.DataFrame):
        return [c.to_native() for c in frame.iter_columns()] if frame.shape[1] > 1 else None
    if isinstance(y, list | tuple) and len(y) and np.ndim(y[0]) == 1:
        y = as_float_array(y, "y")
    if not (is_array(y) and y.ndim == 2 and y.shape[1] > 1):
        return None
    with backend_of(y).current():
        return [y[:, j] for j in range(y.shape[1])]
