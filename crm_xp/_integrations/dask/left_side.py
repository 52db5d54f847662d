"""A response that a formula computes, such as ``scale(y)``, on partitions."""

from itertools import accumulate, repeat
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from crm_xp._data.formulas.reading import Side, compute_response, learn_response
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows, read_table

from .graph import Graph


def computed_response(
    graph: Graph, side: Side, schema: Schema, pieces: list[TaskRef], lengths: list[int], size: int
) -> list[TaskRef]:
    """From the ``pieces`` of its columns, after a pass to learn from ``size`` of their rows."""
    *starts, n = accumulate(lengths, initial=0)
    rows = np.sort(np.random.default_rng(0).choice(n, min(size, n), replace=False))
    shares, sampling = np.split(rows, np.searchsorted(rows, starts[1:])), graph.copy()
    calls = zip(pieces, repeat(sampling.share(schema)), starts, shares, strict=False)
    taken = sampling.compute(*sampling.map(_take, (call for call in calls if len(call[-1]))))
    terms = learn_response(side, read_table(Table(np.concatenate(taken), schema)))
    return graph.map(_compute, zip(pieces, repeat(graph.share(terms)), starts, strict=False))


def _take(frame: Any, schema: Schema, first_row: int, rows: np.ndarray) -> np.ndarray:
    return read_new_rows(frame, schema, first_row=first_row)[0].values[rows - first_row]


def _compute(frame: Any, terms: Terms, first_row: int) -> Any:
    return compute_response(terms, read_new_rows(frame, terms.raw, first_row=first_row)[0])
