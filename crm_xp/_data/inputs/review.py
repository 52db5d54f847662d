"""The data as a person left them: with their corrections, and the cells that they vouch for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, backend_of, is_array, move_like, to_numpy
from crm_xp._core.errors import InputError

from . import frames
from .decisions import Decision, find_rows, read_decisions
from .labels import plain
from .response import Response, warn_of_another_order
from .schema import is_table
from .table import Review, Table


def review(
    X: Any,
    table: Table,
    decisions: Any,
    protect: Any = None,
    responses: Sequence[Response] = (),
    others: Mapping[Any, str] | None = None,
) -> tuple[Table, list[Response]]:
    """``table`` and ``responses`` were read from ``X``. ``protect`` counts if it is a mask.

    ``others`` says what any further columns were used for, which no decision can change now.
    """
    by_column, names = defaultdict(list), [response.name for response in responses]
    for decision in [] if decisions is None else read_decisions(decisions):
        if use := (others or {}).get(decision.column):
            raise InputError(
                f"{decision} is for a column that gives {use}, where it cannot be applied. "
                "Correct the column in X, and remove that decision."
            )
        by_column[decision.column].append(decision)
    with backend_of(table.values).current():
        responses = [
            _reviewed_response(response, by_column.pop(name, []), table)
            for name, response in zip(names, responses, strict=True)
        ]
        table = _protected(table, _read_mask(protect, X, table)) if is_table(protect) else table
        for own in by_column.values():
            if (feature := _feature_of(own[0], X, table)) is not None:
                table = _decided(table, feature, own)
    return table, responses


def by_columns(protect: Any) -> Any:
    """What is left of ``protect`` once a mask has gone to `review`."""
    return "auto" if is_table(protect) else protect


def _protected(table: Table, trusted: Array) -> Table:
    return replace(table, review=Review(table.values, trusted, trusted & False))


def _read_mask(mask: Any, X: Any, table: Table) -> Array:
    """For the features. Its columns are matched by name, or else by their positions in ``X``."""
    schema, n, names = table.schema, table.values.shape[0], _column_names(X, table)
    if isinstance(frame := frames.as_frame(mask, "protect"), nw.DataFrame):
        warn_of_another_order(mask, "protect", table)
        names, cells = list(frame.columns) if schema.named else names, frame.to_numpy()
        boolean = all(
            own.dtype == nw.Boolean and not own.null_count() for own in frame.iter_columns()
        )
    else:
        cells = to_numpy(mask) if is_array(mask) else np.asarray(mask)
        names, boolean = (
            names if cells.shape[1] == len(names) else schema.names,
            cells.dtype == bool,
        )
    if not boolean or cells.shape != (n, len(names)) or set(schema.names) - set(names):
        raise InputError(
            f"protect is a table of shape {cells.shape}. As a mask of cells it must hold only "
            f"True and False, and have the {n:,} rows and the {len(schema.names):,} columns of X, "
            "under their names. To protect whole columns, list their names or positions."
        )
    own = np.array([names.index(name) for name in schema.names])
    return move_like(cells[:, own[schema.sources]].astype(bool), table.values)


def _column_names(X: Any, table: Table) -> list[Any]:
    frame = None if isinstance(X, Table) else frames.as_frame(X, "X")
    return table.schema.names if frame is None else list(frame.columns)


def _feature_of(decision: Decision, X: Any, table: Table) -> int | None:
    """None for a column of ``X`` that the fit does not use."""
    schema, name = table.schema.plain(), decision.column
    if name not in schema.names:
        if name in map(plain, _column_names(X, table)):
            return None
        raise InputError(f"{decision} names a column that X does not have. Remove that decision.")
    column = schema.columns[position := schema.names.index(name)]
    if column.levels is not None or not column.features:
        raise InputError(f"{decision} is for a column that is never flagged. Correct it in X.")
    return int(np.searchsorted(schema.sources, position))


def _decided(table: Table, feature: int, decisions: list[Decision]) -> Table:
    backend = backend_of(table.values)
    xp, X = backend.xp, backend.adopt(table.values)
    codes = table.schema.columns[table.schema.sources[feature]].codes
    decisions = [replace(own, value=np.nan) if own.value in codes else own for own in decisions]
    old = table.review or Review(X, *[xp.zeros_like(X, dtype=xp.bool)] * 2)
    recorded = backend.adopt(old.recorded)[:, feature]
    if circle := table.schema.columns[table.schema.sources[feature]].circle:
        row, replaced, new = _answers(decisions, table, circle.wrap(recorded))
        new = circle.unwrap(new)
    else:
        row, replaced, new = _answers(decisions, table, recorded)

    def put(array: Array, values: Array) -> Array:
        return backend.put_cells(xp.asarray(array, copy=True), row, 0 * row + feature, values)

    changed, trusted = put(old.changed, replaced), put(old.trusted, ~xp.isnan(new))
    values = xp.where(changed, put(X, new), table.values)  # The others keep their gradients.
    return replace(table, values=values, review=Review(old.recorded, trusted, changed))


def _answers(
    decisions: list[Decision], table: Table, recorded: Array, labels: Sequence[Any] = ()
) -> tuple[Array, Array, Array]:
    """In one column: the rows, whether each is replaced, and what it is to hold."""
    row = find_rows(decisions, table, recorded)
    replaced = np.array([not own.keep for own in decisions])
    new = np.array([own.number(labels) for own in decisions])
    row, replaced, new = move_like((row, replaced, new), recorded)
    return row, replaced, backend_of(recorded).xp.where(replaced, new, recorded[row])


def _reviewed_response(response: Response, decisions: list[Decision], table: Table) -> Response:
    """A bad response with no correction leaves its row out."""
    if not decisions:
        return response
    for decision in (own for own in decisions if np.isnan(own.value)):
        raise InputError(f"{decision} is for a missing response. Fill it in the data instead.")
    backend, y = backend_of(response.values), response.values
    xp, (row, _, new) = backend.xp, _answers(decisions, table, y, response.labels or ())
    order, weights = xp.argsort(row), response.weights
    row, new = row[order], new[order]
    y = backend.put_rows(xp.asarray(y, copy=True), row, new)
    trusted = backend.put_rows(xp.zeros_like(y, dtype=xp.bool), row, ~xp.isnan(new))
    if bool(xp.any(xp.isnan(new))):
        home, missing = backend_of(table.values), move_like(xp.isnan(y), table.values)
        weights = home.xp.ones_like(table.values[:, 0]) if weights is None else weights
        weights = home.xp.where(missing, 0.0, weights)
    return replace(response, values=y, weights=weights, trusted=trusted)
