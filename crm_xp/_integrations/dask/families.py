"""A response with a family, on partitions: its labels, its range and its deviances."""

from collections import Counter
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from crm_xp._core.backends import backend_of, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.products import read_together
from crm_xp._core.statistics.families import Family
from crm_xp._data.inputs.frames import as_frame
from crm_xp._data.inputs.outcomes import Labels, as_events, check_range, two_labels
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.schema import Codes, Schema
from crm_xp._data.inputs.table import Table, as_vector
from crm_xp._methods.conditional.generalized import MeanFit
from crm_xp._methods.conditional.regression import FilledRows

from .graph import Graph

_COUNTED = 20  # of a response's commonest values, since shares may all differ
#: A mean response, an offset and a total weight.
PooledRow = tuple[float, float, float]


def find_labels(graph: Graph, pieces: list[TaskRef], family: Family, codes: Codes) -> Labels | None:
    """From the two commonest values, in one pass. Any third is found as its partition is read."""
    if not family.has_labels:
        return None
    graph = graph.copy()
    counts = graph.map(_count, ((piece, codes) for piece in pieces))
    values = [value for value, _ in graph.compute(graph.combine(_merge, counts))[0].most_common(2)]
    is_boolean = bool(values) and all(isinstance(value, bool) for value in values)
    return (False, True) if is_boolean else two_labels(values, family)


def checked_outcomes(
    graph: Graph, pieces: list[TaskRef], lengths: list[int], *reading: Any
) -> list[TaskRef]:
    """The partitions of ``y`` as numbers. ``reading`` is its family, its labels and its codes."""
    starts = accumulate(lengths, initial=0)
    return graph.map(_read, ((*pair, *reading) for pair in zip(pieces, starts, strict=False)))


def pooled_row(fit: MeanFit, rows: FilledRows) -> list[PooledRow]:
    """One row that stands for the kept ones in a fit with no slopes; none if none is kept."""
    xp, level = backend_of(fit.y).xp, fit.family.level
    weights = xp.astype(fit.weights() > 0, fit.y.dtype) * (1.0 if rows.mass is None else rows.mass)
    y = xp.where(weights > 0, fit.y, 0.0)
    offset = level(y, 0.0, weights) - level(y, rows.offset_or_zero, weights)
    total, offset, weight = read_together(xp.sum(weights * y), offset, xp.sum(weights))
    return [(total / weight, offset, weight)] if weight else []


def _as_series(piece: Any) -> Any:
    if isinstance(piece, pd.DataFrame | pd.Series):
        return pd.DataFrame(piece).iloc[:, 0]
    return pd.Series(np.ravel(piece if isinstance(piece, np.ndarray) else to_numpy(piece)))


def _count(piece: Any, codes: Codes) -> Counter[Any]:
    counts = _as_series(piece).value_counts()
    counts = counts[(counts > 0) & ~counts.index.isin(codes)].head(_COUNTED)
    return Counter(dict(zip(counts.index.tolist(), counts.tolist(), strict=True)))


def _merge(first: Counter[Any], second: Counter[Any]) -> Counter[Any]:
    return Counter(dict((first + second).most_common(_COUNTED)))


# Stored graphs name this function, so it stays in this module.
def _read(piece: Any, first_row: int, family: Family, labels: Labels | None, codes: Codes) -> Any:
    place = Table(None, Schema.unnamed(1), as_frame(piece, "y"), first_row)
    if labels is None:
        check_range(Response(as_vector(piece, "y")), family, place)
        return piece
    y = _as_series(piece)
    index, distinct = pd.factorize(y.mask(y.isin(codes)) if codes else y)
    events = np.r_[as_events(distinct.tolist(), labels), np.nan][index]
    if len(others := np.flatnonzero(np.isnan(events) & (index >= 0))):
        row = int(others[0])
        raise InputError(
            f"y is {distinct.tolist()[index[row]]!r} in {place.describe_row(row)}, "
            f"a third label beside {labels[0]!r} and {labels[1]!r}, and family={family.name!r} "
            f"takes {family.allowed}. Merge the labels into two, or declare it in missing_values "
            "and pass missing_y='drop'."
        )
    return pd.Series(events, y.index, name=y.name)
