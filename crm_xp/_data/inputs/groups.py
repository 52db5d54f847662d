"""The labels of rows that are not independent."""

from typing import Any

import narwhals.stable.v2 as nw

from crm_xp._core.errors import InputError

from . import frames
from .response import Response
from .table import Table


def split_off_groups(X: Any, groups: Any) -> tuple[Any, Any]:
    """If ``groups`` names a column of the frame ``X``, the other columns and that one."""
    frame = frames.as_frame(X, "X") if isinstance(groups, str) else None
    if not isinstance(frame, nw.DataFrame) or groups not in frame.columns:
        return X, groups
    return frame.drop(groups).to_native(), frame[groups].to_native()


def with_groups(response: Response, groups: Any, table: Table) -> Response:
    if groups is not None:
        raise InputError("groups cannot be used yet.")
    return response
