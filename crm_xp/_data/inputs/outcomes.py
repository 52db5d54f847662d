"""A response that is a yes or no, a share or a count: its labels, and its range."""

from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.families import Family

from . import frames
from .arrays import first_true
from .labels import plain
from .options import is_number
from .response import Response, read_vector
from .responses import names_responses
from .row_labels import list_labels, number_labels
from .schema import Codes
from .table import Table

Labels = tuple[Any, ...]

_LARGEST_OFFSET = 40.0  # No exposure is as large as its exponential.


class LabelCountError(InputError):
    """A response has one label, or over two. A classifier says so in its own words."""

    def __init__(self, message: str, labels: Labels = ()) -> None:
        super().__init__(message)
        self.labels = labels


def two_labels(distinct: list[Any], family: Family) -> Labels | None:
    """In sorted order, so that the second is the event. None if the values are taken as numbers."""
    if not family.has_labels:
        return None
    numeric = all(map(is_number, distinct))
    if numeric and all(0 <= value <= 1 for value in distinct):
        return None
    try:
        labels = tuple(sorted(map(plain, distinct)))
    except TypeError:
        labels = tuple(sorted(map(plain, distinct), key=str))
    if len(labels) != 2:
        some = ", ".join(map(repr, labels[:5])) + ", ..." * (len(labels) > 5)
        raise LabelCountError(
            f"y has {len(labels)} different value{'s' * (len(labels) != 1)} ({some}), and "
            f"family={family.name!r} takes {family.allowed}. Merge the labels into two, or "
            "divide counts of yeses by their trials, and pass those as sample_weight.",
            labels,
        )
    return labels


def unlisted(y: Any, family: Family | None) -> Any:
    """A list of texts that repeat holds labels. As an array, it is not taken for columns' names."""
    is_labels = family and family.has_labels and names_responses(y) and len(set(y)) < len(y)
    return np.array(y, dtype=object) if is_labels else y


def read_labels(y: Any, family: Family, codes: Codes = ()) -> tuple[Any, Labels | None]:
    """``y`` with 0 and 1 for its two labels, if it has such, and those."""
    if y is None or not family.has_labels:
        return y, None
    if is_array(y) and not (isinstance(y, np.ndarray) and y.dtype.kind in "OUS"):
        return _numbers_as_labels(y, family)
    values = list_labels(y if frames.as_frame(y, "y") is not None else np.asarray(y, dtype=object))
    labels = two_labels([v for v in number_labels(values) if v not in codes], family)
    return (y, None) if labels is None else (as_events(y, labels), labels)


def as_events(y: Any, labels: Labels) -> Any:
    """1 for the second label, 0 for the first, and NaN for anything else. A series stays one."""
    given, number = frames.as_frame(y, "y"), {labels[0]: 0.0, labels[1]: 1.0}
    values = list_labels(y if given is not None else np.asarray(y, dtype=object))
    own = {value: number.get(plain(value), np.nan) for value in number_labels(values)}
    events = np.array([own.get(value, np.nan) for value in values], dtype=float)
    if given is None:
        return events
    frame = given.to_frame() if hasattr(given, "to_frame") else given
    name = str(frame.columns[0])
    return frames.named_columns({name: events}, frame)[name]


def _numbers_as_labels(y: Array, family: Family) -> tuple[Array, Labels | None]:
    backend = backend_of(y)
    xp, y = backend.xp, backend.adopt(y)
    with backend.current():
        if y.dtype == xp.bool:
            return y, (False, True)
        if not bool(xp.any((y < 0) | (y > 1))):
            return y, None
        distinct = to_numpy(xp.unique_values(y)).tolist()
        labels = two_labels([value for value in distinct if value == value], family)
        assert labels is not None
        return xp.where(y == y, xp.astype(y == labels[1], xp.float32), xp.nan), labels


def check_range(response: Response, family: Family, table: Table) -> None:
    backend, y, (low, high) = backend_of(response.values), response.values, family.valid
    with backend.current():
        if not bool(backend.xp.any(outside := (y < low) | (y > high))):
            return
        (row,) = first_true(outside)
        raise InputError(
            f"y is {float(y[row]):g} in {table.describe_row(row)}, and family={family.name!r} "
            f"takes {family.allowed}. Correct it, or declare it in missing_values and pass "
            "missing_y='drop'."
        )


def read_offset(offset: Any, table: Table) -> Array:
    offset = read_vector(offset, "offset", table)
    backend = backend_of(offset)
    with backend.current():
        if bool(backend.xp.any(far := backend.xp.abs(offset) > _LARGEST_OFFSET)):
            (row,) = first_true(far)
            raise InputError(
                f"offset is {float(offset[row]):g} in {table.describe_row(row)}, but is added to "
                "the linear predictor. For an exposure, pass its logarithm."
            )
    return offset
