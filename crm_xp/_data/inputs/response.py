"""The response and the sample weights, read and checked against the rows of X."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw

from crm_xp._core.backends import Array, backend_of, is_array, map_arrays, move, move_like, narrows
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.columns import take_rows
from crm_xp._core.linalg.products import count_nonzero

from . import frames
from .arrays import first_true
from .encoding import as_numbers
from .schema import Codes
from .table import Table, as_vector

NO_WEIGHT = "Every row has a sample_weight of zero, or no y: give some rows a positive weight."


@dataclass(frozen=True)
class Response:
    values: Array  # NaN only where the weight is 0
    weights: Array = None  # None if all rows count alike
    name: str = "y"
    groups: Array = None  # integer codes, (n,) or (n, 2); None if the rows are independent
    offset: Array = None  # added to the linear predictor of a family
    labels: tuple[Any, ...] | None = None  # that 0 and 1 stand for
    trusted: Array = None  # marks those that a person has vouched for
    set_aside: Array = None  # the rows that have no weight because absorbed effects fit them

    @property
    def n_used(self) -> int:
        if self.weights is None:
            return int(self.values.shape[0])
        if n_used := count_nonzero(self.weights):
            return n_used
        raise InputError(NO_WEIGHT)

    def take(self, rows: Array) -> "Response":
        return map_arrays(lambda vector: take_rows(vector, rows), self)


def split_off_response(X: Any, y: Any) -> tuple[Any, Any]:
    """If ``y`` names a column of the frame ``X``, the other columns and that one."""
    if not isinstance(y, str) or isinstance(X, str):
        return X, y
    frame = frames.as_frame(X, "X")
    if not isinstance(frame, nw.DataFrame) or y not in frame.columns:
        columns = f", one of {frame.columns[:20]}" if isinstance(frame, nw.DataFrame) else ""
        raise InputError(
            f"y is the text {y!r}. Pass the response itself, or the name of a column of a data "
            f"frame X{columns}; or a formula with a ~."
        )
    return frame.drop(y).to_native(), frame[y].to_native()


def response_name(y: Any) -> str:
    """That of a series or of a frame's one column; otherwise "y"."""
    given = frames.as_frame(y, "y")
    name = given.columns[0] if isinstance(given, nw.DataFrame) else getattr(given, "name", None)
    return "y" if name is None or name == "" else str(name)


def read_response(
    y: Any, weights: Any, table: Table, drop_missing: bool = False, codes: Codes = ()
) -> Response:
    """A float64 ``y`` is not narrowed to the type of X, since it may be large beside its noise."""
    given, home = y, backend_of(table.values)
    y = as_numbers(frames.as_frame(y, "y"), codes) if codes else y
    y, name = _check_vector(y, "y", table, drop_missing), response_name(given)
    if not narrows(y, home):
        y = move(y, home)
        y = y if y.dtype == home.xp.float64 else move_like(y, table.values)
    weights = None if weights is None else _read_weights(weights, table)
    if not drop_missing:
        return Response(y, weights, name)
    with home.current():
        missing = home.xp.isnan(move_like(y, table.values))
        if bool(home.xp.any(missing)):
            given = home.xp.ones_like(table.values[:, 0]) if weights is None else weights
            weights = home.xp.where(missing, 0.0, given)
    return Response(y, weights, name)


def read_vector(data: Any, name: str, table: Table) -> Array:
    """One finite number for each row of ``table``, on its device and in its float type."""
    return move_like(_check_vector(data, name, table), table.values)


def _read_weights(data: Any, table: Table) -> Array:
    weights = read_vector(data, "sample_weight", table)
    backend = backend_of(weights)
    with backend.current():
        if bool(backend.xp.any(weights < 0)):
            row = table.describe_row(*first_true(weights < 0))
            raise InputError(f"sample_weight is negative in {row}: use 0 to leave a row out.")
    return weights


def check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise InputError(
            f"X has {n_rows} rows but {name} has {length}: "
            f"give {name} the same length, one value for each row."
        )


def _check_vector(data: Any, name: str, table: Table, may_lack: bool = False) -> Array:
    if data is None:
        raise InputError(f"The fit requires {name} to be passed, but the target {name} is None.")
    vector = as_vector(data, name)
    check_length(name, vector.shape[0], table.values.shape[0])
    home, own = backend_of(table.values), backend_of(vector)
    same_place = (own.on_host and home.on_host) or (own.xp is home.xp and own.device == home.device)
    if is_array(data) and not same_place:
        raise InputError(
            f"X and {name} are on different devices ({home}; {own}): move {name} to X's device."
        )
    warn_of_another_order(data, name, table)
    with own.current():
        bad = own.xp.isinf(vector) if may_lack else ~own.xp.isfinite(vector)
        if bool(own.xp.any(bad)):
            raise InputError(_describe_bad_rows(vector, bad, name, table))
    return vector


def _describe_bad_rows(vector: Array, bad: Array, name: str, table: Table) -> str:
    xp, n, (row,) = backend_of(bad).xp, bad.shape[0], first_true(bad)
    count, missing = int(xp.count_nonzero(bad)), bool(xp.isnan(vector[row]))
    other = ", or pass missing_y='drop'" * (missing and name == "y")
    if (
        missing
        and row + count == n
        and table.frame is not None
        and xp.isnan(table.values[row:]).all()
    ):
        return (
            f"The last {count} rows of X and {name} are empty (NaN), from "
            f"{table.describe_row(row)}, as a spreadsheet can leave them. Drop those rows{other}."
        )
    return (
        f"{name} is {'missing (NaN)' if missing else 'infinite'} in {table.describe_row(row)}, and "
        f"is not finite in {count} of {n} rows. Drop those rows from X and {name}{other}."
    )


def warn_of_another_order(data: Any, name: str, table: Table) -> None:
    ours = frames.row_labels(table.frame)
    theirs = None if ours is None else frames.row_labels(frames.as_frame(data, name))
    if theirs is not None and not ours.equals(theirs) and ours.isin(theirs).all():
        warn(
            f"{name} has the index labels of X in another order, and rows are matched by position. "
            f"To match them by label, pass {name}.loc[X.index]; to silence this, {name}.to_numpy()."
        )
