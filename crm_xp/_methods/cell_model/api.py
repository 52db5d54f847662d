"""The cell model on its own, as the user calls it."""

from dataclasses import replace
from typing import Any

import numpy as np

from crm_xp._core.backends import move_like
from crm_xp._data.inputs.declarations import Declarations
from crm_xp._data.inputs.options import Seed, check_number, is_lenient, make_generator
from crm_xp._data.inputs.review import by_columns, review
from crm_xp._data.inputs.table import Table, Workplace, computing, read_table
from crm_xp._data.panels import with_factors
from crm_xp._data.standardizing.census import check_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.scaling import predictor_units
from crm_xp._results.cells import Replacements, lay_out

from .cleaner import Cleaner, doubted_distance, replacements
from .model import relative_offset
from .result import CellFit


def find_cells(
    X: Any,
    *,
    units: Any = None,
    time: Any = None,
    false_alarms: float | None = None,
    protect: Any = "auto",
    decisions: Any = None,
    missing_values: Any = None,
    bounds: Any = None,
    circular: Any = None,
    unseen_levels: str = "error",
    backend: str | None = None,
    device: Any = None,
    random_state: Seed = 0,
) -> CellFit:
    """Find and impute the bad cells of a table, with no response.

    This is the cell model of `conditional_regression`: each cell gets odds of being bad from
    what the rest of its row predicts, allowing for its column's skew and tails. In a wide table,
    only the few columns that are most correlated with its own are used.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        Missing cells and labels are imputed. A frame's identifiers, free text, dates and empty
        columns are carried along as they are, and the summary lists them.
    units : array of shape (n,) or a column's name, optional
        Whose rows these are, such as a firm's or a patient's. A cell is then compared with its
        unit's level, spread and trend too. A trend is taken in the order of the unit's rows.
    time : array of shape (n,) or a column's name, optional
        Dates or numbers, in any order, with none repeated in a unit. A cell is then compared with
        its own past and future, which shows spikes, stuck readings, offsets and drifts.
    false_alarms : float, optional
        The expected number of flags in a clean normal row. By default, a cell is flagged if it is
        more likely bad than good, given the share of bad cells that the table seems to have.
    protect : "auto", None, columns, or a bool table of shape (n, p), default "auto"
        As in `crm`. A table protects the cells where it is True, and otherwise acts as "auto".
    decisions : table, optional
        That of `CellFit.explain`, with a person's answers in a column ``decision``. "keep" says
        that the cell is good. "replace" says that it is bad: it takes its value from a column
        ``corrected``, or is imputed if that is empty. The model learns from the answers.
    circular : dict, optional
        The period of each column of a frame that wraps, such as ``{"direction": 360}``.
    missing_values, bounds, unseen_levels, backend, device, random_state
        As in `crm`.

    Returns
    -------
    CellFit
        A `CellMap` that can also clean new rows.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(row_fraction=0, scattered=0.05, random_state=0)
    >>> cells = crm_xp.find_cells(data.X)
    >>> bool(cells.cell_outliers[data.cells].mean() > 0.98)
    True
    """
    if false_alarms is not None:
        false_alarms = check_number("false_alarms", false_alarms, 1e-12, 0.5)
    roles = {
        name: role for role, name in [("units", units), ("time", time)] if isinstance(name, str)
    }
    declared, rng = (
        Declarations(missing_values, bounds, circular, roles),
        make_generator(random_state),
    )
    table = read_table(X, lenient=is_lenient(unseen_levels), declared=declared, carry=True)
    table = with_factors(table, X, units, None, time)
    table, protect = review(X, table, decisions, protect)[0], by_columns(protect)

    with computing(table, backend, device) as place:
        cleaner, cells = _learn_and_flag(table, place, protect, false_alarms, rng)
        del place
        return CellFit(**vars(lay_out(table, cells)), _cleaner=cleaner)


def _learn_and_flag(
    table: Table,
    place: Workplace,
    protect: Any,
    false_alarms: float | None,
    rng: np.random.Generator,
) -> tuple[Cleaner, Replacements]:
    """The cleaner for new rows, and this table's cells."""
    check_rows(table.values.shape[0])
    units = predictor_units(place.values, table.schema, protect)
    rows = place.receive(StandardizedRows.of_predictors(place.values, units, place.trusted))
    cleaner = Cleaner.learn(rows, place.receive(units.standardized()), units, rng)
    if false_alarms is not None:
        cleaner = cleaner.with_offset(cleaner.model.offset_for(false_alarms))
    found = cleaner.examine(rows, 0 * cleaner.units.scale)
    shift = 0.0 if false_alarms is None else relative_offset(false_alarms)
    cleaner, found = cleaner.learn_units(table, rows, found, units, shift, rng)
    cells = cleaner.with_fixed_values(replacements(table, rows, found, units), table)
    credible = doubted_distance(rows, 1 + 0 * rows.largest_cell, cleaner.units, cleaner.model)
    cleaner = replace(cleaner.trained_on(rows, table), units=units, credible=credible)
    return move_like(replace(cleaner, model=cleaner.model.for_new_rows()), table.values), cells
