"""The labels of rows that are not independent, read as integer codes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, move
from crm_xp._core.errors import InputError

from . import frames
from .arrays import first_true
from .response import Response, check_length, warn_of_another_order
from .row_labels import NO_LABEL, as_label_vector, code_labels, form, list_labels, number_labels
from .table import Table

_TWO_AT_MOST = (
    "Errors are clustered in one way or two. Of nested groups pass the widest, such as the school."
)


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
        missing = codes == NO_LABEL
        missing = missing if codes.ndim == 1 else home.xp.any(missing, axis=1)
        missing = missing if response.weights is None else missing & (response.weights > 0)
        if bool(home.xp.any(missing)):
            raise InputError(
                f"groups has no label in {table.describe_row(*first_true(missing))}. Drop such "
                "rows, or give each a label of its own if it is independent of the others."
            )
    return replace(response, groups=codes)


def listed_names(groups: Any, columns: Sequence[Hashable]) -> list[str]:
    """Those in ``groups``, if it is a short list of texts that are all among the ``columns``."""
    if not _may_be_names(groups, columns) or not all(name in columns for name in groups):
        return []
    names = list(dict.fromkeys(groups))
    if len(groups) > 2:  # With repeats, these are labels that happen to be names too.
        if len(names) < len(groups):
            return []
        raise InputError(f"groups names {len(names)} columns. {_TWO_AT_MOST}")
    return names


def _may_be_names(groups: Any, columns: Sequence[Hashable]) -> bool:
    short = isinstance(groups, list | tuple) and 0 < len(groups) <= max(len(columns), 2)
    return short and all(isinstance(name, str) for name in groups)


def read_groups(groups: Any, columns: Sequence[Hashable] = ()) -> Array:
    """Codes of shape (n,) or (n, 2), where the labels are. ``columns`` are those that X has."""
    if isinstance(groups, str) or _may_be_names(groups, ()):
        names = [groups] if isinstance(groups, str) else groups
        absent = next((name for name in names if name not in columns), names[0])
        among = f", one of {list(columns[:20])}" if columns else ""
        raise InputError(f"{form('groups')}{among}; X has no column {absent!r}.")
    codes = [_code_vector(labels) for labels in label_columns(groups)]
    backend = backend_of(codes[0])
    with backend.current():
        return codes[0] if len(codes) == 1 else backend.xp.stack(codes, axis=1)


def label_columns(groups: Any) -> list[Any]:
    """The two columns of an array or a frame that has two; otherwise ``groups`` itself."""
    if isinstance(groups, list | tuple) and len(groups) == 2 and np.ndim(groups[0]) == 1:
        raise InputError(
            "groups is a pair of vectors. To cluster in two ways, pass them as the columns of one "
            "array or data frame, of shape (n, 2), or pass the names of two columns of X."
        )
    frame = frames.as_frame(groups, "groups")
    shape = tuple(getattr(groups if frame is None else frame, "shape", ()))
    if len(shape) != 2 or shape[1] < 2:
        return [groups]
    check_ways(shape)
    if isinstance(frame, nw.DataFrame):
        return [column.to_native() for column in frame.iter_columns()]
    return [groups[:, 0], groups[:, 1]]


def check_ways(shape: tuple[Any, ...]) -> None:
    if shape[1] > 2:
        raise InputError(f"groups has shape {shape}, with over two columns. {_TWO_AT_MOST}")


def _code_vector(labels: Any) -> Array:
    if isinstance(labels, np.ndarray) or not is_array(labels):
        listed = list_labels(labels)
        return code_labels(listed, number_labels(listed))
    backend = backend_of(labels)
    xp = backend.xp
    with backend.current():
        labels = as_label_vector(backend.adopt(labels))
        return xp.where(labels == labels, xp.unique_inverse(labels).inverse_indices, NO_LABEL)
