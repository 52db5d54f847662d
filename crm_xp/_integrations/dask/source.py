"""Dask collections in, as partitions of X with their stretches of y and of each role."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, pairwise, repeat
from math import isnan
from operator import getitem
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from crm_xp._data.formulas.parsing import Term
from crm_xp._data.formulas.reading import is_plain
from crm_xp._data.inputs.encoding import as_numbers, describe_column
from crm_xp._data.inputs.frames import as_frame
from crm_xp._data.inputs.groups import label_columns
from crm_xp._data.inputs.outcomes import Labels
from crm_xp._data.inputs.response import check_length
from crm_xp._data.inputs.row_labels import code_labels, list_labels, number_labels
from crm_xp._data.inputs.schema import Codes, Schema
from crm_xp._data.inputs.table import check_shape
from crm_xp._data.inputs.tidiness import warn_of_many_levels
from crm_xp._data.reading import Reading, Roles

from .families import checked_outcomes, find_labels
from .graph import Graph
from .left_side import computed_response
from .levels import Found, collect_labels, describe_columns
from .partition import Partition, Stretch, apply_to_partition, join
from .selection import Selection, select

#: The partitions of "X", of "y" and of each role.
Pieces = dict[str, list[TaskRef]]


@dataclass(frozen=True)
class Source:
    X: Any  # the Dask collection
    graph: Graph  # the tasks that make X and y
    schema: Schema
    drop_missing: bool  # whether rows with no y are left out
    lengths: list[int]  # of all of its partitions
    partitions: list[Partition]  # those that have rows
    y_name: str
    terms: tuple[Term, ...] | None  # as in `Inputs`
    labels: Labels | None  # as in `Response`

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)

    def apply(
        self, graph: Graph, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]
    ) -> list[TaskRef]:
        """Add the task ``function(table, response, *its_arguments)`` for each partition."""
        schema, pairs = graph.share(self.schema), zip(self.partitions, arguments, strict=False)
        calls = (
            (*partition.call(function, schema, self.drop_missing), *more)
            for partition, more in pairs
        )
        return graph.map(apply_to_partition, calls, function.__name__)


@dataclass(frozen=True)
class _Survey:
    """What one pass finds out about the collections, by their names."""

    lengths: dict[str, list[int]]
    labels: dict[str, Found]  # of the frames whose columns are read
    group_codes: dict[Hashable, int] | None


def open_source(
    X: Any, y: Any, roles: Roles, reading: Reading, *, intercept: bool, sample_size: int
) -> Source:
    """Learn the partitions' lengths and the columns' levels, in at most one pass.

    A response that a formula computes takes another, to learn from ``sample_size`` rows. So do
    the labels of a binomial one.
    """
    selection, graph = select(X, y, roles, reading, intercept), Graph()
    pieces = _include(graph, selection.collections)
    survey = _survey(graph.copy(), selection, pieces)
    _check_lengths(survey.lengths, len(selection.declared.columns))
    schema = _schema(selection, "X", survey, intercept, reading.lenient)
    warn_of_many_levels(schema)
    pieces["y"], labels = _response(graph, selection, pieces["y"], survey, reading, sample_size)
    if survey.group_codes is not None:
        codes = repeat(graph.share(survey.group_codes))
        pieces["groups"] = graph.map(_code_groups, zip(pieces["groups"], codes, strict=False))
    return Source(
        X=selection.collections["X"],
        graph=graph,
        schema=replace(schema, roles=selection.roles),
        drop_missing=reading.drops_missing_y,
        lengths=survey.lengths["X"],
        partitions=_partitions(pieces, survey.lengths),
        y_name=selection.y_name,
        terms=selection.sides["X"].terms if selection.sides and not is_plain(schema) else None,
        labels=labels,
    )


def cut_like(vector: Any, name: str, X: Any) -> Any:
    """A collection with the partitions of ``X``. Unknown lengths take a pass to count."""
    graph, data = Graph(), {"X": X, name: vector}
    pieces = {key: graph.include(_simplified(part)) for key, part in data.items()}
    counting = graph.copy()
    lengths = {key: _lengths(counting, data[key], own) for key, own in pieces.items()}
    (lengths,) = counting.compute(counting.gather(lengths))
    check_length(name, sum(lengths[name]), sum(lengths["X"]))
    edges = {key: [0, *accumulate(own)] for key, own in lengths.items()}
    stretches = (
        Stretch.of(range(*ends), pieces[name], edges[name]) for ends in pairwise(edges["X"])
    )
    keys = [part.key for part in graph.map(_joined, ((*own.arguments, name) for own in stretches))]
    if isinstance(X, dd.DataFrame):
        return dd.from_graph(graph, pd.Series(dtype=float), X.divisions, keys, "crm_cut")
    return da.Array(graph.data, keys[0][0], X.chunks[:1], meta=np.empty(0))


def _include(graph: Graph, collections: dict[str, Any]) -> Pieces:
    """Columns of one frame are simplified together, and so read once."""
    X, data = collections["X"], collections.values()
    if any(isinstance(part, da.Array) or part.npartitions != X.npartitions for part in data):
        return {name: graph.include(_simplified(part)) for name, part in collections.items()}
    options = {"align_dataframes": False, "enforce_metadata": False, "transform_divisions": False}
    joint = graph.include(_simplified(dd.map_partitions(_pair, *data, meta=X._meta, **options)))
    return {name: graph.map(getitem, zip(joint, repeat(i))) for i, name in enumerate(collections)}


def _simplified(data: Any) -> Any:
    """Dask's full optimisation would also merge Parquet files, but results must be cut as X is."""
    return data if isinstance(data, da.Array) else data.simplify()


def _survey(graph: Graph, selection: Selection, pieces: Pieces) -> _Survey:
    data = selection.collections
    frames = {name: side.as_labels for name, side in selection.sides.items()}
    frames = frames or ({"X": []} if selection.declared.named else {})
    lengths = {name: _lengths(graph, data[name], own) for name, own in pieces.items()}
    labels = {n: collect_labels(graph, data[n], pieces[n], more) for n, more in frames.items()}
    groups = graph.map(_find_groups, zip(pieces.get("groups", ())))
    codes = graph.combine(_merge_groups, groups) if groups else None
    return _Survey(*graph.compute(graph.gather(lengths), graph.gather(labels), codes))


def _lengths(graph: Graph, data: Any, pieces: list[TaskRef]) -> Any:
    """Those of the partitions of a collection, as a list or as the task that makes one."""
    known = isinstance(data, da.Array) and not isnan(data.shape[0])
    return list(data.chunks[0]) if known else graph.gather(graph.map(len, zip(pieces)))


def _check_lengths(lengths: dict[str, list[int]], n_columns: int) -> None:
    check_shape((n := sum(lengths["X"]), n_columns), "X")
    for name, own in lengths.items():
        check_length(name, sum(own), n)


def _schema(
    selection: Selection, name: str, survey: _Survey, intercept: bool = True, lenient: bool = False
) -> Schema:
    """That of X, or of the columns from which y is computed."""
    if name not in survey.labels:
        return selection.declared
    frame, found = selection.collections[name], survey.labels[name]
    if side := selection.sides.get(name):
        columns = describe_columns(frame, side.columns, found, side.describe)
        return side.schema(list(columns), lenient, "pandas")
    columns = describe_columns(frame, selection.declared.columns, found, describe_column)
    return Schema.of_columns(columns, intercept, lenient, "pandas")


def _response(
    graph: Graph,
    selection: Selection,
    pieces: list[TaskRef],
    survey: _Survey,
    reading: Reading,
    sample_size: int,
) -> tuple[list[TaskRef], Labels | None]:
    """Its partitions as numbers, and the labels that those stand for."""
    family, codes, lengths = reading.family, selection.y_codes, survey.lengths["y"]
    if side := selection.sides.get("y"):
        schema = _schema(selection, "y", survey)
        pieces = computed_response(graph, side, schema, pieces, lengths, sample_size)
    labels = None if family is None else find_labels(graph, pieces, family, codes)
    if codes and labels is None:
        pieces = graph.map(_without_codes, zip(pieces, repeat(codes)))
    if family is not None:
        pieces = checked_outcomes(graph, pieces, lengths, family, labels, codes)
    return pieces, labels


def _partitions(pieces: Pieces, lengths: dict[str, list[int]]) -> list[Partition]:
    """Each partition of X that has rows, with its stretch of each vector."""
    edges = {name: [0, *accumulate(own)] for name, own in lengths.items()}
    vectors = [name for name in pieces if name != "X"]
    spans = zip(pieces["X"], (range(*ends) for ends in pairwise(edges["X"])), strict=True)
    return [
        Partition(rows, X, {name: Stretch.of(rows, pieces[name], edges[name]) for name in vectors})
        for X, rows in spans
        if rows
    ]


def _joined(pieces: Sequence[Any], parts: Sequence[slice], name: str) -> Any:
    return join(pieces, parts, name) if pieces else np.empty(0)


def _find_groups(piece: Any) -> dict[Hashable, int]:
    """Two kinds of group share one numbering, as their codes are never compared."""
    return number_labels(chain.from_iterable(map(list_labels, label_columns(piece))))


def _merge_groups(first: dict[Hashable, int], second: dict[Hashable, int]) -> dict[Hashable, int]:
    return number_labels(first | second)


# Stored graphs name the functions below, so they stay in this module.


def _pair(*parts: Any) -> tuple[Any, ...]:
    return parts


def _code_groups(piece: Any, codes: dict[Hashable, int]) -> np.ndarray:
    columns = [code_labels(list_labels(labels), codes) for labels in label_columns(piece)]
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def _without_codes(y: Any, codes: Codes) -> Any:
    return pd.Series(as_numbers(as_frame(y, "y"), codes), y.index, name=y.name)
