"""What the slopes multiply: the columns themselves, or columns that are derived from them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._core.linalg.columns import take_rows, with_ones
from crm_xp._core.linalg.products import fitted_values
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.cell_model.loadings import Loadings
from crm_xp._methods.cell_model.rows import Examined
from crm_xp._methods.cell_model.versions import Ranges, expected_terms

from .regression import FilledRows


class Alternatives(NamedTuple):
    """Each examined cell's expected value and its error, given the rest of its row."""

    cells: Examined
    expected: Array
    sd: Array
    filled: Array  # the whole rows, with their unknown cells as expected


class Prediction(NamedTuple):
    """The fitted values of such rows, and how each examined cell bears on them."""

    design: Array  # without the ones
    fitted: Array
    shift: Array  # with the cell as recorded, less that with the cell unknown
    slopes: Array  # on the cell, about its expected value


@dataclass(frozen=True)
class Columns:
    """The design is the standardised table itself, so all has a closed form."""

    def on(self, table: Table) -> "Columns":
        return self

    @contextmanager
    def filled(self, rows: StandardizedRows, parts: Sequence[Any]) -> Iterator[FilledRows]:
        """The rows with their imputations in place for the duration, which saves a copy of them."""
        cells = [part.entries() for part in parts]
        recorded = [rows.exchange(*own) for own in cells]
        yield FilledRows.of(rows, parts)
        for (row, column, _), values in zip(cells, recorded, strict=True):
            rows.exchange(row, column, values)

    def fitted(self, rows: StandardizedRows, coef: Array) -> Array:
        """On the rows as recorded."""
        return fitted_values(rows.design, coef)

    def slopes(self, coef: Array) -> Array:
        """On each raw column that enters linearly, and 0 on the others."""
        return coef[1:]

    def predict(self, coef: Array, given: Alternatives, positions: Array) -> Prediction:
        slopes, filled = given.cells.at_columns(coef[1:]), given.filled
        shift = slopes * (given.cells.X - given.expected)
        return Prediction(filled, coef[0] + filled @ coef[1:], shift, slopes)

    def repairs(self, rows: StandardizedRows, found: Findings, slopes: Array) -> Array:
        """How far each cell's imputation moves its row's fitted value."""
        return (found.values - found.read(rows.design)) * take(slopes, found.columns)


@dataclass(frozen=True)
class Derived:
    """A formula's terms; or with no ``terms``, a copy of the columns for several responses.

    They are computed in the user's units, where the ``table`` is, from the recorded values, so that
    a comparison such as ``dose > 0.2`` is exact. Rows find those by their positions.
    """

    terms: Terms | None
    ranges: Ranges
    units: Units  # of the design
    table: Table | None = None

    def on(self, table: Table) -> "Derived":
        return replace(self, table=table)

    def expected(self, rows: StandardizedRows, parts: Sequence[Any]) -> tuple[Array, Loadings]:
        """The design in the user's units, and the errors that the imputations give it."""
        X, xp = self._recorded(rows.positions), backend_of(rows.design).xp
        home, units = backend_of(X), move_like(self.ranges.units, X)
        errors = move_like(Loadings.of(parts, rows.design), X).times(units.scale)
        cells = []
        for row, column, values in (part.entries() for part in parts):
            # An outlying cell that is kept is listed too.
            changed = rows.predictors_and_gaps[1][row, column - 1] | (
                values != rows.design[row, column]
            )
            index = xp.nonzero(changed)[0]
            row, column, values = move_like([take(a, index) for a in (row, column - 1, values)], X)
            X = home.put_cells(X, row, column, units.restore(values, column))
            cells.append((row, column))
        if self.terms is None:
            return X, errors
        rows_and_columns = np.concatenate([np.empty((2, 0), int), *cells], axis=1)
        whole = self.table and len(X) == len(self.table.values)
        table = replace(self.table, values=X) if self.table and whole else Table(X, self.terms.raw)
        ranges = move_like(self.ranges, X)
        return expected_terms(self.terms, ranges, table, tuple(rows_and_columns), errors)

    def standardized(self, errors: Loadings, like: Array) -> Loadings:
        return move_like(errors.times(1 / move_like(self.units.scale, errors.values)), like)

    @contextmanager
    def filled(self, rows: StandardizedRows, parts: Sequence[Any]) -> Iterator[FilledRows]:
        design, errors = self.expected(rows, parts)
        design, errors = (
            self._standardize(design, rows.design),
            self.standardized(errors, rows.design),
        )
        yield FilledRows.of(rows, errors, with_ones(design))

    def fitted(self, rows: StandardizedRows, coef: Array) -> Array:
        return coef[0] + self._design(self._recorded(rows.positions), coef) @ coef[1:]

    def slopes(self, coef: Array) -> Array:
        raw, own = move_like((self.ranges.units.scale, self.units.scale), coef)
        slopes = coef[1:] / own
        return raw * (slopes if self.terms is None else move_like(self.terms.linear, coef) @ slopes)

    def predict(self, coef: Array, given: Alternatives, positions: Array) -> Prediction:
        cells, X = given.cells, self._recorded(positions)
        home, units = backend_of(X), move_like(self.ranges.units, X)
        unknown, filled = move_like((cells.row.cells, given.filled), X)
        base = home.xp.where(unknown, units.restore(filled), X)
        design, slopes = self._design(base, coef), cells.at_columns(self.slopes(coef))
        shift = slopes * (cells.X - given.expected)
        linear = Prediction(design, coef[0] + design @ coef[1:], shift, slopes)
        if self.terms is None or len(self.terms.curved) == 0:
            return linear
        own = self._curved(coef, given, X, base, to_numpy(linear.fitted))
        bias, shift, slopes = move_like(own, coef)
        shift, slopes = linear.shift + cells.of_table(shift), linear.slopes + cells.of_table(slopes)
        return Prediction(design, linear.fitted + bias, shift, slopes)

    def _curved(
        self, coef: Array, given: Alternatives, X: np.ndarray, base: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """What the columns that do not enter linearly add to a `Prediction`, as whole tables.

        Each has three versions: switched between recorded and expected, and one sd to each side.
        """
        assert self.terms is not None
        cells, curved = given.cells, self.terms.curved
        ranges = move_like(self.ranges, X).for_terms(self.terms)
        tables = (
            cells.as_table(given.expected, 0.0),
            cells.as_table(given.sd, 1.0),
            cells.row.cells,
        )
        expected, sd, unknown = move_like(tables, X)
        expected, step = ranges.units.restore(expected), sd * ranges.units.scale
        values = [np.where(unknown & ~np.isnan(X), X, expected)]
        values += [ranges.moved(expected, side * step) for side in (1, -1)]
        switched, up, down = (self._with_each(base, own, curved, coef) for own in values)
        recorded = np.where(unknown[:, curved], switched, fitted[:, None])
        center, mean = switched + fitted[:, None] - recorded, (up + down) / 2
        # The slope is raised to give the variance that the curvature adds.
        slopes = np.copysign(np.hypot((up - down) / 2, 2**0.5 * (mean - center)), up - down)
        shift, steepness = np.zeros((2, *X.shape), X.dtype)
        shift[:, curved], steepness[:, curved] = recorded - mean, slopes / sd[:, curved]
        bias = np.where(unknown[:, curved], mean - center, 0.0).sum(axis=1)
        return tuple(np.nan_to_num(a, posinf=0.0, neginf=0.0) for a in (bias, shift, steepness))

    def _with_each(
        self, base: np.ndarray, values: np.ndarray, columns: np.ndarray, coef: Array
    ) -> np.ndarray:
        """The fitted values with one of these ``columns`` at a time set to its ``values``."""
        coef = to_numpy(coef)
        own = columns[:, None, None] == np.arange(base.shape[1])
        versions = np.where(own, values, base).reshape(-1, base.shape[1])
        return coef[0] + (self._design(versions, coef) @ coef[1:]).reshape(len(columns), -1).T

    def repairs(self, rows: StandardizedRows, found: Findings, slopes: Array) -> Array:
        X = self._recorded(take(rows.positions, found.rows))
        home, units, own = backend_of(X), move_like(self.ranges.units, X), move_like(found, X)
        X = home.xp.where(home.xp.isnan(X), units.columns.typical, X)
        before, values = self._design(X, slopes), units.restore(own.values, own.columns)
        X = home.put_cells(X, home.arange(X.shape[0]), own.columns, values)
        return backend_of(slopes).finite_or_zero((self._design(X, slopes) - before) @ slopes)

    def _recorded(self, positions: Array) -> Array:
        assert self.table is not None
        return take_rows(self.table.values, positions)

    def _design(self, X: Array, like: Array) -> Array:
        return self._standardize(X if self.terms is None else self.terms.of(X), like)

    def _standardize(self, design: Array, like: Array) -> Array:
        return move_like(move_like(self.units, design).standardize(design), like)


Design = Columns | Derived
COLUMNS = Columns()
