"""Imputations in the form that their columns have. A frame's features are on the host."""

from functools import cache

import numpy as np

from .patterns import in_level
from .schema import Column, Schema


def has_forms(schema: Schema) -> bool:
    return any(c.grid or c.circle or c.block or c.implied for c in schema.columns)


def conform(X: np.ndarray, given: np.ndarray, free: np.ndarray, schema: Schema) -> np.ndarray:
    """``X``, which is ``given`` with its ``free`` cells imputed, is changed in place."""
    for block, full in schema.blocks():
        (rows,) = np.nonzero(free[:, block].any(axis=1))
        X[rows, block] = _one_level(X[rows, block], free[rows, block], full)
    for column, span in zip(schema.columns, schema.spans, strict=True):
        if column.grid or column.circle:
            X[free[:, span.start], span.start] = _in_form(
                X[free[:, span.start], span.start], column
            )
    # A 0 that was flagged in such a level is a code, and not the level's true value.
    zero = implied_cells(X, schema, 0.0) & free & (given != 0)
    if (bounds := schema.bounds) is not None:
        zero &= (bounds[0] <= 0) & (bounds[1] >= 0)
    X[zero] = 0
    return X


def implied_cells(X: np.ndarray, schema: Schema, value: float | None) -> np.ndarray:
    """The cells in which a level of their row implies the ``value``; or no value, for None."""
    cells, spans = np.zeros_like(X, dtype=bool), schema.spans

    @cache
    def rows(source: int, level: int) -> np.ndarray:
        return np.flatnonzero(in_level(X, spans[source], schema, source, level))

    for column, span in zip(schema.columns, spans, strict=True):
        for source, level, implied in column.implied:
            if implied == value:
                cells[rows(source, level), span] = True
    return cells


def rounded(values: np.ndarray, column: Column) -> np.ndarray:
    """To the nearest value that the column's dtype holds, within its bounds."""
    if column.grid is None:
        return values
    (decimals, least, most), (low, high) = column.grid, column.bounds or (-np.inf, np.inf)
    unit = 10.0**decimals
    low, high = np.ceil(np.round(low * unit, 6)) / unit, np.floor(np.round(high * unit, 6)) / unit
    return np.asarray(np.round(np.clip(np.clip(values, low, high), least, most), decimals) + 0.0)


def _in_form(values: np.ndarray, column: Column) -> np.ndarray:
    if (circle := column.circle) is None:
        return rounded(values, column)
    return circle.unwrap(rounded(circle.wrap(circle.onto(values)), column))


def _one_level(shares: np.ndarray, free: np.ndarray, full: bool) -> np.ndarray:
    """The dummies of each row's likeliest level, among those that its known dummies allow."""
    none = np.full(len(shares), -np.inf) if full else 1 - shares.sum(axis=1)
    scores = np.where(free, shares, np.where(shares == 1, np.inf, -np.inf))
    level = np.argmax(np.c_[scores, none], axis=1)
    return np.where(free, level[:, None] == np.arange(shares.shape[1]), shares)
