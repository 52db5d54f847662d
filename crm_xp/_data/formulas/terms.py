"""A formula's terms, with the knots and levels that they learned, for any rows.

Formulas are evaluated on the host, where data frames are.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.arrays import first_true
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._format import stored_as

from .columns import Layout, Rows, layout_of
from .learning import learn_factors
from .parsing import INTERCEPT, Term, factors_of, label, variables
from .structure import Structure

_BATCH_ROWS = 20_000  # Their factors and products are held beside the design.
_FAR = 1000.0  # times a feature's usual size: a step over which any curve or threshold shows


@stored_as("terms")
@dataclass(frozen=True)
class Terms:
    """It holds plain values, and none of formulaic's objects, so that its pickles keep opening."""

    terms: tuple[Term, ...]
    raw: Schema  # the columns that they use
    usual: tuple[float, ...]  # a complete row of those, which stands in for missing cells
    names: tuple[str, ...] = ()  # of the design's columns, without the intercept
    uses: tuple[tuple[int, ...], ...] = ()  # for each of those, the raw columns
    states: Any = None  # of the transforms, such as knots
    levels: Any = None  # of each categorical factor

    @classmethod
    def learn(cls, terms: tuple[Term, ...], table: Table) -> "Terms":
        """From the recorded cells of a table: one that is missing or known to be bad is NaN."""
        X, raw = table.values, table.schema.plain()
        layout = layout_of(raw.columns)
        states, levels = learn_factors(terms, Rows(X, layout))
        usual = np.nanquantile(X, 0.5, axis=0, method="lower")
        learned = cls(terms, raw, tuple(usual.tolist()), states=states, levels=levels)
        structure, position = learned._structure, {name: j for j, name in enumerate(layout)}
        _check_names(structure.names, terms)
        uses = {t: tuple(position[name] for name in variables([t], layout)) for t in terms}
        return replace(learned, names=structure.names, uses=tuple(uses[t] for t in structure.terms))

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has cached, as the graph of a Dask fit pickles the object itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.terms

    @property
    def computes_labels(self) -> bool:
        """Whether other rows could have further levels, though their raw labels are all known."""
        factors = [factor for factor in factors_of(self.terms) if factor[0] in self.levels]
        uses = (variables([(factor,)], self._layout) for factor in factors)
        return any(len(names) > 1 or not self._layout[names[0]][0].levels for names in uses)

    @cached_property
    def curved(self) -> np.ndarray:
        """The numeric features that some term does not use as they are."""
        pairs, raw = zip(self.names, self.uses, strict=True), self.raw
        used = {j for name, uses in pairs for j in uses if name != str(raw.columns[j].name)}
        return np.flatnonzero(np.isin(raw.sources, list(used)) & ~raw.categorical)

    @cached_property
    def linear(self) -> np.ndarray:
        """Shape (features, terms): the change for one unit of a feature that is not `curved`."""
        changes = np.nan_to_num(self._changes(1.0), posinf=0.0, neginf=0.0)
        changes[self.curved] = 0
        return changes

    @cached_property
    def affine(self) -> np.ndarray:
        """Marks the features in which every term is a straight line, as ``center(x)`` is."""
        step = _FAR * (1 + np.abs(self.usual))
        with np.errstate(all="ignore"):
            up, down, near = (self._changes(k * step) / k for k in (1, -1, 0.25))
        straight = np.isclose(up, down, 1e-4, 0) & np.isclose(up, near, 1e-4, 0)
        return straight.all(axis=1) & np.isfinite(up).all(axis=1)

    def _changes(self, step: np.ndarray | float) -> np.ndarray:
        """Shape (features, terms): for a ``step`` in one feature at a time, from a usual row."""
        boolean = np.array([column.dtype == "bool" for column in self.raw.columns])
        base = np.where(self.raw.categorical | boolean[self.raw.sources], 0.0, self.usual)
        design = self.of(base + step * np.eye(len(base) + 1)[:, 1:])
        return design[1:] - design[0]

    def of(self, X: np.ndarray) -> np.ndarray:
        """The design for raw features. A term is NaN for a missing cell, or an unseen level.

        A fraction counts as the nearer boolean, and probabilities as the likeliest label.
        """
        design = np.empty((len(X), len(self.names)), X.dtype)
        for some in _batches(X):
            missing = np.isnan(X[some])
            filled = np.where(missing, np.asarray(self.usual, X.dtype), X[some])
            with np.errstate(all="ignore"):
                design[some] = self._structure.columns(Rows(filled, self._layout), self.states).T
            if missing.any():
                design[some][self._lacks_a_cell(X[some])] = np.nan
        return design

    def failures(self, X: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Where the ``design`` of ``X`` is not finite, though the cells that it uses are there."""
        failed = ~np.isfinite(design)
        doubtful = failed.any(axis=1)
        failed[doubtful] &= ~self._lacks_a_cell(X[doubtful])
        return failed

    def checked(self, table: Table) -> np.ndarray:
        """As `of`, with an error for any of its `failures`."""
        design = self.of(table.values)
        failed = self.failures(table.values, design)
        if failed.any():
            row, j = first_true(failed)
            cells = self._describe_cells(table.values[row : row + 1], self.uses[j][:5])
            raise InputError(
                f"The term {self.names[j]} cannot be evaluated in {table.describe_row(row)}, where "
                f"{cells}; nor in {failed.any(axis=1).sum() - 1:,} other rows. Change the term, or "
                "if such a value is wrong, set it to NaN or declare it in missing_values."
            )
        return design

    def read(self, X: Any, first_row: int = 0) -> Any:
        """The design for new raw rows, as a frame like them."""
        table, _ = read_new_rows(X, self.raw, first_row=first_row)
        design = self.checked(table)
        return design if table.frame is None else self.as_frame(design, table)

    def as_frame(self, design: np.ndarray, table: Table) -> Any:
        columns = dict(zip(self.names, design.T, strict=True))
        return frames.named_columns(columns, table.frame)

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self.raw.columns)

    @cached_property
    def _structure(self) -> Structure:
        row = Rows(np.array([self.usual]), self._layout)
        return Structure.of(self.terms, row, self.states, self.levels)

    @cached_property
    def _needs(self) -> np.ndarray:
        """Shape (features, terms): 1 where a term uses a feature."""
        needs = np.zeros((len(self.raw.columns), len(self.uses)), np.float32)
        for j, columns in enumerate(self.uses):
            needs[list(columns), j] = 1
        return needs[self.raw.sources]

    def _lacks_a_cell(self, X: np.ndarray) -> np.ndarray:
        return np.isnan(X).astype(np.float32) @ self._needs > 0

    def _describe_cells(self, row: np.ndarray, columns: tuple[int, ...]) -> str:
        rows, cells = Rows(row, self._layout), []
        for column in (self.raw.columns[j] for j in columns):
            (number,) = rows.numbers_of(str(column.name))
            value = repr(column.levels[number]) if column.levels else f"{number:g}"
            cells.append(f"{column.name} is {value}")
        return ", ".join(cells)


def _batches(X: np.ndarray) -> list[slice]:
    return [slice(start, start + _BATCH_ROWS) for start in range(0, len(X), _BATCH_ROWS)]


def _check_names(names: tuple[str, ...], terms: tuple[Term, ...]) -> None:
    if not names:
        raise InputError(f"The term {label(terms[-1])} has a single level: add a predictor.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"The formula has two terms that are called {repeated[0]!r}: rename that column of X."
        )
