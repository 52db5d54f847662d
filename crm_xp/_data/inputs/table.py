"""The predictors and the response, read and checked."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import (
    Array,
    Backend,
    backend_of,
    move,
    move_like,
    narrows,
    select_backend,
    warn_if_slow,
)
from crm_xp._core.errors import InputError, InputTypeError

from . import frames
from .arrays import as_float_array, first_true, keep_integers, long_integers, without_codes
from .carried import describe_or_carry
from .conforming import conform, has_forms, implied_cells
from .declarations import UNDECLARED, Declarations
from .encoding import as_numbers, describe_column
from .factors import Memberships, new_memberships
from .labels import plain
from .limits import check_memory
from .patterns import with_patterns
from .schema import Schema
from .tidiness import refuse_one_text_column, warn_of_columns

_COPIES = 3.5  # of the table that a fit holds at its peak


@dataclass(frozen=True)
class Review:
    """What a person has said of a table's cells. Each part has its shape."""

    recorded: Array  # before their corrections
    trusted: Array  # the cells that are known to be good, and so are never flagged
    changed: Array  # those that they corrected, or emptied to be imputed


@dataclass(frozen=True)
class Table:
    """The user's X. ``values`` has its features, where X lives, with NaN for a missing cell."""

    values: Array
    schema: Schema
    frame: Any = None
    #: For a partition, the position of its first row in the whole table.
    first_row: int = 0
    integers: Array = None  # X itself, if it is an array of integers that ``values`` has rounded
    positions: Array = None  # for a sample, those of its rows in the whole table
    review: Review | None = None
    memberships: Memberships | None = None

    @property
    def trusted(self) -> Array:
        return None if self.review is None else self.review.trusted

    def leniently(self) -> "Table":
        """As if it were read with ``unseen_levels="missing"``."""
        columns = tuple(replace(column, lenient=True) for column in self.schema.columns)
        return replace(self, schema=replace(self.schema, columns=columns))

    def describe_row(self, row: int) -> str:
        labels, position = frames.row_labels(self.frame), self.first_row + row
        position = position if self.positions is None else int(self.positions[row])
        label = position if labels is None else labels[row : row + 1].tolist()[0]
        return f"row {position}" + f" (labelled {label!r})" * (str(label) != str(position))

    @property
    def has_forms(self) -> bool:
        """Whether `conformed` can change anything."""
        return self.frame is not None and has_forms(self.schema)

    def conformed(self, values: Array, trusted: Array = None) -> Array:
        """Complete features, with the imputed ones in their columns' forms, such as integers."""
        if not self.has_forms:
            return values
        free = values != self.values
        free = free if trusted is None else free & ~move_like(trusted, values)
        return conform(values.copy(), self.values, free, self.schema)

    def inapplicable(self, levels: Array) -> np.ndarray:
        """A frame's gaps that stay, since a level of their row in ``levels`` never has a value."""
        gaps = np.isnan(self.values) & implied_cells(levels, self.schema, None)
        return np.asarray(gaps if self.review is None else gaps & ~self.review.changed)

    def like_values(self, values: Array) -> Any:
        """Complete features in the form that X came in, less those that a level never has."""
        if self.frame is not None:
            if any(column.implied for column in self.schema.columns):
                values = np.where(self.inapplicable(values), np.nan, values)
            return frames.values_frame(values, self.frame, self.schema)
        return values if self.integers is None else keep_integers(values, self.integers)

    def like_cells(self, cells: Array) -> Any:
        """A result for each cell in the form that X came in."""
        return cells if self.frame is None else frames.cells_frame(cells, self.frame, self.schema)


def read_table(
    X: Any,
    name: str = "X",
    *,
    intercept: bool = True,
    lenient: bool = False,
    declared: Declarations = UNDECLARED,
    carry: bool = False,
) -> Table:
    """Read data to learn from. Every column must have a value.

    With ``lenient``, an unseen level in later rows will count as missing. With ``carry``, a
    frame's identifiers, dates and the like are carried along, and not refused.
    """
    table = X if isinstance(X, Table) else _describe(X, name, intercept, lenient, declared, carry)
    backend = backend_of(table.values)
    if _has_missing(table, name):
        with backend.current():
            empty = backend.to_numpy(backend.xp.all(backend.xp.isnan(table.values), axis=0))
        if empty.any():
            columns = table.schema.describe(np.flatnonzero(empty))
            raise InputError(f"{name} has only missing values in {columns}: drop what is empty.")
    return table


def read_new_rows(
    X: Any, schema: Schema, source: str = "the fit", first_row: int = 0
) -> tuple[Table, bool]:
    """Read rows with the columns of an earlier table, and say whether any cell is missing."""
    if isinstance(X, Table):
        return X, _has_missing(X, "X")
    frame, values = _open(X, "X")
    memberships, others = (
        schema.factors and new_memberships(schema.factors, frame),
        {name for _, name in schema.roles},
    )
    others |= schema.factors.names - set(schema.names) if schema.factors else set()
    if frame is not None and schema.terms is None and others:
        frame = frame.drop(*others, strict=False)
    if is_raw(schema, None if frame is None else frame.columns):
        frame, values = _open(schema.formula.read(X, first_row), "X")
    if frame is not None and schema.terms is not None:
        frame = select_columns(frame, used_columns(frame.columns, schema))
    given = Schema.unnamed(values.shape[1]) if frame is None else Schema.of_names(frame.columns)
    check_columns(given, schema, source)
    values = (
        _encode_array(values, X, schema) if frame is None else frames.encode_frame(frame, schema)
    )
    table = Table(values, schema, frame, first_row, long_integers(X), memberships=memberships)
    return table, _has_missing(table, "X")


def is_raw(schema: Schema, names: Sequence[Hashable] | None) -> bool:
    """Whether rows with these columns have yet to be made into the terms that a fit works on."""
    return schema.formula is not None and names != schema.names


def used_columns(names: Sequence[Hashable], schema: Schema) -> list[Hashable]:
    """Those of the ``names`` that a formula reads, in its order; all of them if it reads none."""
    own = {plain(name): name for name in names}
    return [own[name] for name in map(plain, schema.names) if name in own] or list(names)


def select_columns(frame: Any, names: Sequence[Hashable]) -> Any:
    """By position, as narwhals would take a name that is an integer for one."""
    positions = {name: j for j, name in enumerate(frame.columns)}
    return frame[:, [positions[name] for name in names]]


def encode_table(frame: Any, schema: Schema, name: str) -> Table:
    """Rows to learn from."""
    if not len(schema.sources):
        kinds = ", ".join(f"{c.name!r} ({c.carried})" for c in schema.columns[:20])
        raise InputError(f"{name} has no column of numbers or labels, only {kinds}: convert some.")
    widest = max(schema.columns, key=lambda column: len(column.levels or ()))
    if widest.levels:
        remedy = (
            f"Column {widest.name!r} has {len(widest.levels):,} levels: merge the rare ones, "
            "or drop it."
        )
        check_table_memory(len(frame), len(schema.sources), name, remedy)
    values = frames.encode_frame(frame, schema)
    return Table(values, with_patterns(values, schema), frame)


def check_table_memory(n: int, p: int, name: str, remedy: str) -> None:
    job = f"{name}, with {n:,} rows and {p:,} columns and dummies,"
    check_memory(_COPIES * 8 * n * p, job, remedy)


def as_vector(data: Any, name: str) -> Array:
    """A vector, a series or a single column as a float vector."""
    frame = frames.as_frame(data, name)
    if isinstance(frame, nw.DataFrame) and frame.shape[1] == 1:
        frame = next(frame.iter_columns())
    if isinstance(frame, nw.Series):
        return as_numbers(frame.alias(name) if not frame.name else frame)
    vector = as_float_array(data, name)
    if vector.ndim == 2 and vector.shape[1] == 1:
        with backend_of(vector).current():
            vector = vector[:, 0]
    if vector.ndim != 1:
        raise InputError(
            f"{name} must be a vector or one column, but has shape {tuple(vector.shape)}. "
            "Pass one column at a time."
        )
    return backend_of(vector).adopt(vector)


@dataclass(frozen=True)
class Workplace:
    """Where a fit computes. Data that it would narrow wait at home until they are standardised."""

    values: Array
    backend: Backend
    trusted: Array = None  # as in `Review`

    @classmethod
    def of(cls, values: Array, backend: Backend, trusted: Array = None) -> "Workplace":
        values = values if narrows(values, backend) else move(values, backend)
        return cls(values, backend, move_like(trusted, values))

    def receive(self, record: Any) -> Any:
        """An array, or a dataclass of them, on the backend and in the float type of the work."""
        with backend_of(self.values).current():
            return move_like(record, move(self.values[:0, :], self.backend))


@contextmanager
def computing(table: Table, backend: str | None = None, device: Any = None) -> Iterator[Workplace]:
    """Make ready to compute on the backend that the user asked for."""
    home = backend_of(table.values)
    chosen = select_backend(backend, device, home)
    warn_if_slow(chosen)
    with home.computing(), chosen.computing():
        yield Workplace.of(table.values, chosen, table.trusted)


def _describe(
    X: Any, name: str, intercept: bool, lenient: bool, declared: Declarations, carry: bool
) -> Table:
    frame, values = _open(X, name)
    if frame is None:
        schema = declared.added_to(Schema.unnamed(values.shape[1]))
        values = _encode_array(backend_of(values).adopt(values), X, schema)
        return Table(values, schema, integers=long_integers(X))
    refuse_one_text_column(frame, name)
    given = declared.added_to(Schema.of_names(frame.columns))
    columns = map(
        describe_or_carry if carry else describe_column, frame.iter_columns(), given.columns
    )
    schema = Schema.of_columns(columns, intercept, lenient, frame.implementation.name.lower())
    table = encode_table(frame, schema, name)
    warn_of_columns(table.values, table.schema, table.inapplicable(table.values))
    return table


def _encode_array(values: Array, X: Any, schema: Schema) -> Array:
    has_codes = any(column.codes for column in schema.columns)
    return without_codes(values, schema.codes, X) if has_codes else values


def _open(X: Any, name: str) -> tuple[Any, Array]:
    """A two-dimensional input as a frame and None, or as None and a float array."""
    if isinstance(X, str):
        raise InputTypeError(
            f"{name} is the text {X[:60]!r}, but file names are not read, and formulas come "
            "second. Pass a data frame first: crm(frame, 'price'), or crm(frame, 'price ~ area')."
        )
    frame = frames.as_frame(X, name)
    if isinstance(frame, nw.Series):
        raise InputError(
            f"{name} must be 2-dimensional, but is a series. Reshape your data: {name}.to_frame() "
            "makes one column, and so do double brackets, as in frame[['size']]."
        )
    if isinstance(frame, nw.DataFrame):
        check_shape(frame.shape, name)
        return frame, None
    values = as_float_array(X, name)
    check_shape(tuple(values.shape), name)
    return None, values


def check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 0 and shape[0] == 0:
        raise InputError(f"{name} has no rows (shape={shape}): check the step that selected them.")
    if len(shape) != 2:
        raise InputError(
            f"{name} must be 2-dimensional, rows by columns, but has shape {shape}. Reshape your "
            f"data: {name}.reshape(-1, 1) makes one column, {name}.reshape(1, -1) one row."
        )
    if shape[1] == 0:
        raise InputError(
            f"{name} has no columns: 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )


def check_columns(given: Schema, known: Schema, source: str) -> None:
    if given.named and known.named and given.names != known.names:
        given, known = given.plain(), known.plain()  # as a fit without its data keeps the names
    if given.named and known.named and given.names != known.names:
        absent = [column for column in known.names if column not in given.names]
        extra = [column for column in given.names if column not in known.names]
        difference = f"missing {absent}, unexpected {extra}" if absent or extra else "another order"
        raise InputError(
            f"The columns of X differ from those of {source}: {difference}. "
            f"Select these feature names, in this order: {known.names}."
        )
    if len(given.columns) != len(known.columns):
        raise InputError(
            f"X has {len(given.columns)} features, but {source} is expecting "
            f"{len(known.columns)} features as input: pass the same columns."
        )
    if not given.named and known.categorical.any():
        raise InputError(f"Pass X as a data frame: {source} has categorical columns.")
    if not given.named and (odd := [c.name for c in known.columns if c.carried or c.circle]):
        raise InputError(f"Pass X as a data frame: in {source}, {odd[0]!r} is no plain number.")


def _has_missing(table: Table, name: str) -> bool:
    """Whether any cell is NaN. An infinite one is an error."""
    backend = backend_of(table.values)
    xp = backend.xp
    with backend.computing():
        if bool(xp.isfinite(xp.sum(table.values))):
            return False
        infinite = xp.isinf(table.values)
        if not bool(xp.any(infinite)):
            return bool(xp.any(xp.isnan(table.values)))
        row, column = first_true(infinite)
    raise InputError(
        f"{name} is infinite in {table.describe_row(row)}, {table.schema.describe([column])}. "
        "Replace infinity by NaN to treat the cell as missing, or drop the row."
    )
