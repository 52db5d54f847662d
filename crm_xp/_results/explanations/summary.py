"""The summary of a table's flags, by column and cause."""

from itertools import compress

import numpy as np

from crm_xp._core.backends import move_like
from crm_xp._data.inputs.schema import Column, Schema
from crm_xp._data.standardizing.units import Units
from crm_xp._results.counts import share
from crm_xp._results.summary import Summary

from .factors import recurring_factors
from .sentences import number
from .suspects import CAUSES, Suspects

_MOST_COLUMNS = 40  # A wider table shows those with most flags.
_MOST_LEVELS = 2  # that are named as implying a column's value
_NEGLIGIBLE = 0.01  # spreads, under which the constant of a relation is rounding


def summarize_cells(
    cells: Suspects,
    missing: np.ndarray,
    n_rows: int,
    schema: Schema,
    units: Units,
    relations: list[str],
) -> Summary:
    """``missing`` has the count for each of the user's columns."""
    causes, sources, p = cells.causes(units), schema.sources[cells.feature], len(schema.columns)
    counts = {"flagged": np.bincount(sources, minlength=p)}
    counts |= {cause: np.bincount(sources[causes == cause], minlength=p) for cause in CAUSES}
    counts = {k: v for k, v in (counts | {"missing": missing}).items() if v.any() or k == "flagged"}
    names = [str(name) for name in (schema.names if schema.named else schema.features)]
    examined = np.unique(schema.sources)
    worst = np.argsort(-counts["flagged"][examined], kind="stable")[:_MOST_COLUMNS]
    shown, p = examined[np.sort(worst)], len(examined)
    rows = [[names[j], *(f"{count[j]:,}" for count in counts.values())] for j in shown.tolist()]
    factors = [
        f"{len(found.cells):,} cells of {schema.features[found.feature]} are {found}"
        for found in recurring_factors(cells, np.isin(causes, ["extreme", "inconsistent"]))
    ]
    facts = {
        "Rows": f"{n_rows:,}",
        "Flagged cells": share(len(sources), n_rows * p),
        "Rows with a flag": share(len(np.unique(cells.row)), n_rows),
        "Columns shown": f"the {len(shown)} of {p:,} with most flags" * (len(shown) < p),
        "Codes": _codes(cells.where(causes == "code"), schema) or "none",
        "Exact relations": "; ".join(relations) or "none",
        "Perhaps other units": "; ".join(factors),
        "Not examined": ", ".join(f"{c.name} ({c.carried})" for c in schema.columns if c.carried),
        "Left missing": _implied(schema, None, missing),
        "Filled with 0": _implied(schema, 0.0, missing),
    }
    return Summary("Flagged cells", ["", *counts], rows, {k: v for k, v in facts.items() if v})


def _implied(schema: Schema, value: float | None, missing: np.ndarray) -> str:
    """The levels that imply the ``value``, in the columns that have gaps."""

    def level_of(column: Column, level: int) -> str:
        return f"{column.name} is {column.levels[level] if column.levels else level}"

    return "; ".join(
        f"{column.name} where {' or '.join(levels[:_MOST_LEVELS])}"
        + f" or in {len(levels) - _MOST_LEVELS} more levels" * (len(levels) > _MOST_LEVELS)
        for column in compress(schema.columns, missing)
        if (levels := [level_of(schema.columns[j], k) for j, k, v in column.implied if v == value])
    )


def _codes(cells: Suspects, schema: Schema) -> str:
    pairs, counts = np.unique(np.c_[cells.feature, cells.value], axis=0, return_counts=True)
    names = schema.features
    return ", ".join(
        f"the value {number(value)} in {names[int(j)]} ({count:,} cell{'s' * (count > 1)})"
        for (j, value), count in zip(pairs.tolist(), counts.tolist(), strict=True)
    )


def equation(weights: np.ndarray, constant: float, units: Units, schema: Schema) -> str:
    """A standardised relation in the user's units, solved for a column that stands alone in it."""
    units, names = move_like(units, weights), schema.features
    weights = weights / units.scale
    (members,), constant = np.nonzero(weights), constant + weights @ units.center
    signs = weights[members] > 0
    alone = members[signs == (2 * signs.sum() < len(signs))]
    own = (alone if len(alone) else members)[-1]
    terms = [(-weights[j] / weights[own], names[j]) for j in members if j != own]
    if abs(constant / weights[own]) > _NEGLIGIBLE * units.scale[own]:
        terms.append((constant / weights[own], ""))
    right = " ".join(_term(*term) for term in terms)
    return f"{names[own]} = {right.removeprefix('+ ')}"


def _term(weight: float, name: str) -> str:
    size = f"{abs(weight):.4g}"
    return (
        f"{'-' if weight < 0 else '+'} {name if name and size == '1' else f'{size} {name}'}".strip()
    )
