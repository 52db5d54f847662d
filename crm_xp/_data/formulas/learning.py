"""What the factors of a formula learn from the rows: the states of transforms, and levels."""

from collections.abc import Iterable, Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from crm_xp._core.errors import InputError, muted
from crm_xp._data.inputs.labels import plain
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.scaling import predictor_units

from .columns import Rows, check_levels
from .expressions import Labels, States, calls, evaluate, is_stateful
from .factors import Levels, as_table, value_of
from .parsing import Factor, Term, factors_of, label, variables
from .size import check_design, check_interaction

_BATCH_ROWS = 1000  # in which a row's value is compared with its value alone
_SINGLE_ROWS = 5  # beside those with a column's least and greatest values
_ROUNDING = 1e-5  # of a value, or of the usual one: float32 differs between vector and scalar code


def learn_factors(terms: Sequence[Term], rows: Rows) -> tuple[States, Levels]:
    """A cell that is NaN takes no part. Refuses terms that use other rows, or are too many."""
    factors, widths = factors_of(terms), {}
    states = _learn_states(factors, rows)
    levels: dict[str, list[Any]] = {}
    for factor in factors:
        recorded = _recorded_rows(factor, rows.select(_columns_of(factor, rows)))
        if factor[1] == "python":
            _check_row_by_row(factor, recorded, states)
        first = value_of(factor, recorded.take(slice(1)), states)
        if isinstance(first, Labels):
            levels[factor[0]] = _learn_levels(factor, recorded, states)
        widths[factor] = len(levels[factor[0]]) if factor[0] in levels else as_table(first).shape[1]
    _check_size(terms, rows, widths, levels)
    return states, levels


def _learn_states(factors: Iterable[Factor], rows: Rows) -> States:
    """Each transform learns from the rows in which its own cells are good."""
    states: States = {}
    is_good = cache(lambda name: _good_cells(rows, name))
    found = (call for text, method in factors if method == "python" for call in calls(text))
    for call in found:
        if not is_stateful(call.function) or call.text in states:
            continue
        own = rows.select(_columns_of((call.text, "python"), rows))
        good = _rows_where(own, map(is_good, own))
        # One logarithm of a negative cell would make the mean NaN, and so fail in every row.
        data = as_table(evaluate(call.data, good, states))
        if data.dtype.kind == "f" and len(data) == len(good.X):
            good = good.take(np.isfinite(data).all(axis=1))
        _check_some_rows(call.text, good)
        states[call.text] = {}
        evaluate(call.text, good, states)
    return states


def _recorded_rows(factor: Factor, rows: Rows) -> Rows:
    """Those in which none of the factor's cells is missing."""
    present = (~np.isnan(rows.features_of(name)[:, 0]) for name in rows)
    _check_some_rows(factor[0], recorded := _rows_where(rows, present))
    return recorded


def _learn_levels(factor: Factor, rows: Rows, states: States) -> list[Any]:
    """Those that the rows have, or that ``C`` was given."""
    import pandas as pd

    labels = value_of(factor, rows, states)
    if labels.levels is not None:
        return list(map(plain, labels.levels))
    levels = pd.Categorical(labels.data).remove_unused_categories().categories.tolist()
    if not levels:
        raise InputError(f"The term {factor[0]} has no label in any row: check what it maps.")
    check_levels(f"The term {factor[0]}", len(levels), len(rows.X))
    return list(map(plain, levels))


def _check_row_by_row(factor: Factor, rows: Rows, states: States) -> None:
    """A term such as ``x - x.min()`` would make a prediction depend on its batch.

    Any statistic of a single row is that row's own value, so the extreme rows show it best.
    """
    cells, n = np.array([rows.numbers_of(c) for c in rows]), len(rows.X)
    spaced = np.linspace(0, n - 1, _SINGLE_ROWS).astype(int)
    single = np.unique(np.r_[cells.argmin(axis=1), cells.argmax(axis=1), spaced])
    batch = np.union1d(single, np.arange(min(n, _BATCH_ROWS)))
    together = as_table(value_of(factor, rows.take(batch), states))
    try:
        alone = np.vstack([as_table(value_of(factor, rows.take([i]), states)) for i in single])
    except ValueError:  # It needs several rows, or its width depends on them.
        alone = np.empty(0)
    if len(together) != len(batch) or not _agree(together[np.isin(batch, single)], alone):
        raise InputError(
            f"The term {factor[0]} depends on other rows than its own. Use center() or scale(), "
            "which keep what they learn; write the number itself; or compute it as a column of X."
        )


def _check_size(
    terms: Sequence[Term], rows: Rows, widths: dict[Factor, int], levels: Levels
) -> None:
    for term in terms:
        check_interaction(label(term), sum(text in levels for text, _ in term))
    each = {label(term): prod(widths.get(f, 1) for f in term) for term in reversed(terms)}
    check_design(len(rows.X), sum(each.values()), rows.X.shape[1], max(each, key=each.__getitem__))


def _columns_of(factor: Factor, rows: Rows) -> list[str]:
    return variables([(factor,)], rows.layout)


def _rows_where(rows: Rows, masks: Iterable[np.ndarray]) -> Rows:
    kept = np.all([np.ones(len(rows.X), bool), *masks], axis=0)
    return rows if kept.all() else rows.take(kept)


def _good_cells(rows: Rows, name: str) -> np.ndarray:
    """Those that are not missing, wild, out of bounds or a fill value."""
    X, column = rows.features_of(name), rows.layout[name][0]
    if column.levels:
        return ~np.isnan(X[:, 0])
    with muted(), np.errstate(all="ignore"):  # The fit itself warns of its columns.
        summary = predictor_units(X, Schema((column,), named=True), None).columns
    return ((summary.lowest <= X) & (summary.highest >= X) & ~summary.is_fill_value(X))[:, 0]


def _check_some_rows(text: str, rows: Rows) -> None:
    if len(rows.X) == 0:
        raise InputError(
            f"The term {text} cannot be evaluated in any row: in each, a cell that it uses is "
            "missing or outside its domain. Change the term, or fill its columns."
        )


def _agree(together: np.ndarray, alone: np.ndarray) -> bool:
    if together.shape != alone.shape:
        return False
    if together.dtype.kind not in "biuf" or alone.dtype.kind not in "biuf":
        return bool((together.astype(str) == alone.astype(str)).all())
    together, alone = together.astype(float), alone.astype(float)
    usual = np.median(np.nan_to_num(np.abs(together), posinf=0.0))
    return np.allclose(together, alone, _ROUNDING, _ROUNDING * usual, equal_nan=True)
