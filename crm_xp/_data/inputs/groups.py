"""The labels of rows that are not independent, read as integer codes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, move
from crm_xp._core.errors import InputError

from .arrays import first_true
from .response import Response, check_length, warn_of_another_order
from .row_labels import NO_LABEL, as_label_vector, code_labels, form, list_labels, number_labels
from .table import Table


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
        raise InputError(f"{form('groups')}{among}; X has no column {groups!r}.")
    if isinstance(groups, np.ndarray) or not is_array(groups):
        labels = list_labels(groups)
        return code_labels(labels, number_labels(labels))
    backend = backend_of(groups)
    xp = backend.xp
    with backend.current():
        labels = as_label_vector(backend.adopt(groups))
        return xp.where(labels == labels, xp.unique_inverse(labels).inverse_indices, NO_LABEL)
