"""The cells that a method replaced: as a list, and laid out like the user's table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_arrays, move_like, take, to_numpy
from crm_xp._core.errors import warn
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.circles import seeming_periods
from crm_xp._data.inputs.factors import Memberships
from crm_xp._data.inputs.schema import Column, Schema
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import Stored, stored_as

from .faults import DECIDED, partner_of, undo


@dataclass(frozen=True)
class Verdicts:
    """What a cell model says of some cells."""

    positions: Array  # ascending, in the flattened table
    probability: Array  # of being bad
    fault: Array  # numbered as in `faults`

    def at(self, cells: Array) -> tuple[Array, Array]:
        """Their probabilities and faults. Those of a cell that is not listed are arbitrary."""
        xp = backend_of(cells).xp
        listed, spare = xp.searchsorted(self.positions, cells), xp.sum(self.fault[:0])[None]
        probability, fault = (xp.concat([own, spare]) for own in (self.probability, self.fault))
        return take(probability, listed), take(fault, listed)


@stored_as("replacements")
@dataclass(frozen=True)
class Replacements:
    """One entry for each flagged or missing cell, in reading order. A missing value is NaN."""

    row: Array
    feature: Array
    value: Array
    imputed: Array
    deviation: Array
    probability: Array = None  # of being bad, if the method gives one
    fault: Array = None  # likewise

    @classmethod
    def of(
        cls,
        table: Table,
        Z: Array,
        flagged: Array,
        units: Units,
        verdicts: Verdicts | None = None,
        as_levels: bool = True,
    ) -> "Replacements":
        """From the standardised imputations in the last columns of ``Z``, on the table's device.

        Without ``as_levels``, a dummy or two-valued cell keeps its expected value.
        """
        X, backend, p = table.values, backend_of(table.values), table.values.shape[1]
        xp, largest = backend.xp, float(backend.xp.finfo(X.dtype).max)
        with backend.current():
            review, listed = table.review, move_like(flagged, X) | xp.isnan(X)
            (cells,) = xp.nonzero(xp.reshape(listed | review.changed if review else listed, (-1,)))
            row, feature = cells // p, cells % p
            new = move_like(_cells_of(Z, row, feature + Z.shape[1] - p), X)
            units, old = move_like(units, X), _cells_of(X, row, feature)
            new = units.within_bounds(units.restore(new, feature), feature)
            if as_levels:
                new = _as_levels(new, feature, table, units)
            probability = fault = None
            if verdicts is not None:
                probability, fault = move_like(verdicts, X).at(cells)
                new = undo(fault, old, _cells_of(X, row, partner_of(fault)), new)
            if as_levels and table.has_forms:
                new = table.conformed(backend.put_cells(X.copy(), row, feature, new))[row, feature]
            if review is not None:
                decided, given = _cells_of(review.changed, row, feature), old
                old = _cells_of(backend.adopt(review.recorded), row, feature)
                new = xp.where(decided & ~xp.isnan(given), given, new)
                probability = xp.where(decided, 1.0, probability)
                fault = xp.where(decided, float(DECIDED), fault)
            change = xp.where(xp.isnan(old), 0.0, old - new) / take(units.scale, feature)
            change = backend.clip(change, -largest, largest)
            return cls(row, feature, old, new, change, probability, fault)

    def put(self, array: Array, values: Array) -> Array:
        """``array`` with the ``values`` at these cells. It may be changed in place."""
        return backend_of(array).put_cells(array, self.row, self.feature, values)

    def on_host(self) -> "Replacements":
        return map_arrays(to_numpy, self)

    def flagged_table(self, schema: Schema, like: Any, **more: np.ndarray) -> Any:
        """The flagged cells, worst first: a frame of the library of ``like``, or a record array.

        ``more`` are tables of all features, from which further columns are read.
        """
        cells = self.on_host()
        (flagged,) = np.nonzero(~np.isnan(cells.value))
        order = flagged[np.argsort(-np.abs(cells.deviation[flagged]), kind="stable")]
        cells = map_arrays(lambda field: field[order], cells)
        columns = {"row": cells.row, "column": cells.feature}
        for name in ("value", "imputed"):
            columns[name] = schema.wrapped(getattr(cells, name), cells.feature)
        columns["deviation"] = cells.deviation
        columns |= {} if cells.probability is None else {"probability": cells.probability}
        columns |= {name: table[cells.row, cells.feature] for name, table in more.items()}
        frame = frames.as_frame(like, "X")
        if frame is None:
            return frames.record_array(columns)
        labels, names = frames.row_labels(frame), schema.names
        columns["row"] = cells.row if labels is None else labels[cells.row].to_numpy()
        columns["column"] = [names[j] for j in schema.sources[cells.feature]]
        return frames.long_frame(columns, frame)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellMap(Stored):
    """Which cells of ``X`` are bad, and what they should have been.

    If ``X`` was a data frame, the three tables are frames with its columns and index.

    Attributes
    ----------
    imputed : array or data frame of shape (n, p)
        ``X`` with its flagged and missing cells replaced. Other cells keep their exact values.
        A frame keeps its dtypes, so the imputations of its integer columns are rounded.
    cell_outliers : bool array or data frame of shape (n, p)
        The flagged cells. False where a cell is missing.
    cell_deviations : array or data frame of shape (n, p)
        Original minus imputed, in the column's scale units. 0 where a cell is not flagged.
    repaired_rows : bool array of shape (n,)
        The rows with a flagged cell.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> crm_xp.ddc(data.X).cell_outliers.shape
    (400, 50)
    """

    imputed: Any
    cell_outliers: Any
    cell_deviations: Any
    repaired_rows: Array
    _replacements: Replacements
    _schema: Schema
    _trusted: Array = None  # as in `Review`
    _memberships: Memberships | None = None

    def flagged_cells(self) -> Any:
        """List the flagged cells, worst first.

        Returns
        -------
        data frame or NumPy structured array of shape (cells,)
            With the fields ``row``, ``column``, ``value``, ``imputed`` and ``deviation``; from
            the conditional method and `find_cells`, also each cell's ``probability`` of being bad.
            If ``X`` was a frame, so is this, and it names rows and columns by their labels.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(200, 5, row_fraction=0, random_state=0)
        >>> X = data.X.copy()
        >>> X[7, 2] = 99
        >>> crm_xp.crm(X, data.y).flagged_cells()[["row", "column", "value"]][0].item()
        (7, 2, 99.0)
        """
        return self._replacements.flagged_table(self._schema, self.imputed)

    def __repr__(self) -> str:
        n, p = self.imputed.shape
        return f"<{type(self).__name__}: {n:,} x {p}, {self._describe_flags()}>"

    def _describe_flags(self) -> str:
        n_flagged = np.count_nonzero(~np.isnan(to_numpy(self._replacements.value)))
        return f"{n_flagged:,} cells flagged in {count_nonzero(self.repaired_rows):,} rows"


def _cells_of(table: Array, row: Array, column: Array) -> Array:
    with backend_of(table).current():
        return table[move_like((row, column), table)]


def _as_levels(values: Array, feature: Array, table: Table, units: Units) -> Array:
    """Ready-made dummies keep their probabilities, since their level is chosen among them later."""
    levels = units.snap(_likeliest_levels(values, feature, table.schema), feature)
    for block, _ in table.schema.blocks() if table.has_forms else ():
        levels = np.where((feature >= block.start) & (feature < block.stop), values, levels)
    return levels


def _likeliest_levels(values: Array, feature: Array, schema: Schema) -> Array:
    """The cells' ``values``, with each label's probabilities turned into its likeliest level."""
    backend = backend_of(values)
    xp = backend.xp
    for column, dummies in schema.dummies():
        (cells,) = xp.nonzero((feature >= dummies.start) & (feature < dummies.stop))
        k = dummies.stop - dummies.start
        shares = xp.reshape(take(values, cells), (cells.shape[0] // k, k))
        values = backend.put_rows(values, cells, xp.reshape(likeliest_level(shares, column), (-1,)))
    return values


def likeliest_level(shares: Array, column: Column) -> Array:
    """From rows of probabilities for a label's dummies, the dummies of the likeliest level."""
    backend, first = backend_of(shares), int(column.baseline)
    xp = backend.xp
    baseline = (1 - xp.sum(shares, axis=1, keepdims=True))[:, :first]
    level = xp.argmax(xp.concat([baseline, shares], axis=1), axis=1, keepdims=True)
    return xp.astype(level == backend.arange(shares.shape[1]) + first, shares.dtype)


def lay_out(table: Table, cells: Replacements) -> CellMap:
    """The cells as tables like the user's. A cell that is not replaced keeps its exact value,
    and passes its gradient."""
    X, backend = table.values, backend_of(table.values)
    xp = backend.xp
    with backend.current():
        _warn_of_wrapping(table, cells)
        # Unlike zeros_like, zeros leaves the pages that hold no flag untouched.
        zeros = partial(xp.zeros, X.shape, device=backend.device)
        flagged = cells.put(zeros(dtype=xp.bool), ~xp.isnan(cells.value))
        return CellMap(
            imputed=table.like_values(cells.put(xp.astype(X, X.dtype, copy=True), cells.imputed)),
            cell_outliers=table.like_cells(flagged),
            cell_deviations=table.like_cells(cells.put(zeros(dtype=X.dtype), cells.deviation)),
            repaired_rows=xp.any(flagged, axis=1),
            _schema=table.schema,
            _replacements=cells,
            _trusted=table.trusted,
            _memberships=table.memberships,
        )


def _warn_of_wrapping(table: Table, cells: Replacements) -> None:
    schema, X = table.schema, backend_of(table.values).adopt(table.values)
    for j, period in seeming_periods(X, cells.feature, cells.value, cells.imputed).items():
        if not (column := schema.columns[schema.sources[j]]).circle:
            warn(
                f"Column {column.name!r} may wrap around, as an angle or an hour does, but cells "
                "at one end of its range were replaced by values near the other. If it does, pass "
                f"circular={{{column.name!r}: {period:.16g}}} with a data frame to find_cells or "
                "conditional_regression, or protect it."
            )


def imputed_table(result: CellMap) -> Table:
    """With the model's values also in the cells that ``imputed`` leaves missing."""
    table, has_missing = read_new_rows(result.imputed, result._schema)
    table = replace(table, memberships=map_arrays(to_numpy, result._memberships))
    return _with_cells(table, result._replacements, "imputed") if has_missing else table


def _with_cells(table: Table, cells: Replacements, field: str) -> Table:
    backend, cells = backend_of(table.values), move_like(cells, table.values)
    with backend.current():
        values = cells.put(backend.xp.asarray(table.values, copy=True), getattr(cells, field))
    return replace(table, values=values)


def training_table(result: CellMap) -> Table:
    """The rows as they came."""
    return _with_cells(imputed_table(result), result._replacements, "value")


def replacements_of(result: CellMap) -> Replacements:
    return result._replacements


def schema_of(result: Any) -> Schema:
    """The columns that any result was made from."""
    return result._schema
