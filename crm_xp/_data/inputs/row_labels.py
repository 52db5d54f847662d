"""A label for each row, such as its group, as Python's values and as integer codes."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from datetime import UTC, datetime
from itertools import compress, count, repeat
from operator import eq
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas

from crm_xp._core.backends import Array, is_array, to_numpy
from crm_xp._core.errors import InputError, InputTypeError

from . import frames

NO_LABEL = -1


def form(role: str) -> str:
    return f"{role} must hold one label for each row, or name a column of a data frame X"


def list_labels(given: Any, role: str = "groups") -> list[Any]:
    """As Python's values, which are equal or not whatever the dtype of their partition."""
    frame = frames.as_frame(given, role)
    if isinstance(frame, nw.DataFrame):
        _check_one_column(frame.shape, role)
        frame = next(frame.iter_columns())
    if frame is not None:
        return _as_instants(list(frame.to_list()))
    if isinstance(given, np.ndarray) or is_array(given):
        given = as_label_vector(
            given if isinstance(given, np.ndarray) else to_numpy(given), role
        ).tolist()
    if not isinstance(given, Iterable) or isinstance(given, Set | Mapping):
        raise InputTypeError(f"{form(role)}; got {type(given).__name__}.")
    return _as_instants(list(given))


def _as_instants(labels: list[Any]) -> list[Any]:
    """Zoned times in UTC. In their zone, the two hours of a clock change compare as equal."""
    if not any(issubclass(kind, datetime) for kind in set(map(type, labels))):
        return labels
    return [own.astimezone(UTC) if getattr(own, "tzinfo", None) else own for own in labels]


def number_labels(labels: Iterable[Any], role: str = "groups") -> dict[Hashable, int]:
    """The code of each distinct label, in order of appearance."""
    try:
        distinct = dict.fromkeys(labels)
    except TypeError as error:
        raise InputTypeError(f"{form(role)}: use numbers, text or tuples ({error}).") from error
    for null in (None, getattr(get_pandas(), "NA", None)):
        distinct.pop(null, None)
    return dict(zip(compress(distinct, map(eq, distinct, distinct)), count()))  # NaN is unequal.


def code_labels(labels: Sequence[Any], codes: Mapping[Hashable, int]) -> np.ndarray:
    return np.fromiter(map(codes.get, labels, repeat(NO_LABEL)), np.int64, len(labels))


def as_label_vector(labels: Array, role: str = "groups") -> Array:
    _check_one_column(tuple(labels.shape), role)
    return labels if labels.ndim == 1 else labels[:, 0]


def _check_one_column(shape: tuple[int, ...], role: str) -> None:
    if not shape or shape[1:] not in ((), (1,)):
        raise InputError(
            f"{form(role)}, but has shape {shape}."
            + " Of nested groups pass the widest, such as the school." * (role == "groups")
        )
