"""The labels of rows that are not independent, read as integer codes."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress, count, repeat
from operator import eq
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas

from crm_xp._core.backends import Array, backend_of, is_array, move, to_numpy
from crm_xp._core.errors import InputError, InputTypeError

from . import frames
from .arrays import first_true
from .response import Response, check_length, warn_of_another_order
from .table import Table

_NO_LABEL = -1
_FORM = "groups must hold one label for each row, or name a column of a data frame X"


def with_groups(response: Response, groups: Any, table: Table) -> Response:
    if groups is None:
        return response
    codes = read_groups(groups, table.schema.names if table.schema.named else ())
    check_length("groups", codes.shape[0], table.values.shape[0])
    warn_of_another_order(groups, "groups", table)
    return with_codes(response, codes, table)


def with_codes(response: Response, codes: Array, table: Table) -> Response:
    """A row that is left out needs no label."""
    home = backend_of(table.values)
    with home.current():
        codes = move(codes, home)
        missing = codes == _NO_LABEL
        missing = missing if response.weights is None else missing & (response.weights > 0)
        if bool(home.xp.any(missing)):
            raise InputError(
                f"groups has no label in {table.describe_row(*first_true(missing))}. Drop such "
                "rows, or give each a label of its own if it is independent of the others."
            )
    return replace(response, groups=codes)


def read_groups(groups: Any, columns: Sequence[Hashable] = ()) -> Array:
    """A code for each label, where the labels are. ``columns`` are those that X has."""
    if isinstance(groups, str):
        among = f", one of {list(columns[:20])}" if columns else ""
        raise InputError(f"{_FORM}{among}; X has no column {groups!r}.")
    if isinstance(groups, np.ndarray) or not is_array(groups):
        labels = list_labels(groups)
        return code_labels(labels, number_labels(labels))
    backend = backend_of(groups)
    xp = backend.xp
    with backend.current():
        labels = _as_vector(backend.adopt(groups))
        return xp.where(labels == labels, xp.unique_inverse(labels).inverse_indices, _NO_LABEL)


def list_labels(groups: Any) -> list[Any]:
    """As Python's values, which are equal or not whatever the dtype of their partition."""
    frame = frames.as_frame(groups, "groups")
    if isinstance(frame, nw.DataFrame):
        _check_one_column(frame.shape)
        frame = next(frame.iter_columns())
    if frame is not None:
        return _as_instants(list(frame.to_list()))
    if isinstance(groups, np.ndarray) or is_array(groups):
        groups = _as_vector(groups if isinstance(groups, np.ndarray) else to_numpy(groups)).tolist()
    if not isinstance(groups, Iterable) or isinstance(groups, Set | Mapping):
        raise InputTypeError(f"{_FORM}; got {type(groups).__name__}.")
    return _as_instants(list(groups))


def _as_instants(labels: list[Any]) -> list[Any]:
    """Zoned times in UTC. In their zone, the two hours of a clock change compare as equal."""
    if not any(issubclass(kind, datetime) for kind in set(map(type, labels))):
        return labels
    return [own.astimezone(UTC) if getattr(own, "tzinfo", None) else own for own in labels]


def number_labels(labels: Iterable[Any]) -> dict[Hashable, int]:
    """The code of each distinct label, in order of appearance."""
    try:
        distinct = dict.fromkeys(labels)
    except TypeError as error:
        raise InputTypeError(f"{_FORM}: use numbers, text or tuples ({error}).") from error
    for null in (None, getattr(get_pandas(), "NA", None)):
        distinct.pop(null, None)
    return dict(zip(compress(distinct, map(eq, distinct, distinct)), count()))  # NaN is unequal.


def code_labels(labels: Sequence[Any], codes: Mapping[Hashable, int]) -> np.ndarray:
    return np.fromiter(map(codes.get, labels, repeat(_NO_LABEL)), np.int64, len(labels))


def _as_vector(labels: Array) -> Array:
    _check_one_column(tuple(labels.shape))
    return labels if labels.ndim == 1 else labels[:, 0]


def _check_one_column(shape: tuple[int, ...]) -> None:
    if not shape or shape[1:] not in ((), (1,)):
        raise InputError(
            f"{_FORM}, but has shape {shape}. Of nested groups pass the widest, such as the school."
        )
