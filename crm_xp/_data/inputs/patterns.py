"""How a frame's columns go together: dummies of one factor, and levels that imply a value."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from .encoding import decode
from .schema import Implied, Schema

_ALWAYS = 0.98  # of a level's rows. The others may be errors.
_FEWEST_ROWS = 10  # of a level that implies a value
#: The largest probability of so uniform a level by chance. Thousands of pairs may be tried.
_CHANCE = 1e-6
#: These bound the time and the memory. A wider table is not searched for implied values.
_MOST_ROWS, _MOST_CELLS, _MOST_PAIRS = 100_000, 2 * 10**7, 10**6


def with_patterns(X: np.ndarray, schema: Schema) -> Schema:
    """``X`` has the features of a frame."""
    rows = min(_MOST_ROWS, max(_MOST_CELLS // X.shape[1], 1))
    some = X[:: -(-len(X) // rows)]
    binary = _is_binary(some) & ~schema.categorical
    binary[binary] = _is_binary(X[:, binary])
    columns, sources = list(schema.columns), schema.sources
    for block in _blocks(X, binary):
        full = bool((X[:, block].sum(axis=1) != 0).all())
        first = sources[block.start]
        columns[first] = replace(columns[first], block=(block.stop - block.start, full))
    schema = replace(schema, columns=tuple(columns))
    for j, implied in _implications(some, schema, binary).items():
        columns[j] = replace(columns[j], implied=tuple(implied))
    return replace(schema, columns=tuple(columns))


def in_level(X: np.ndarray, features: slice, schema: Schema, source: int, level: int) -> np.ndarray:
    """The rows in which a label, or a column of 0 and 1, is known to have the ``level``."""
    own, column = X[:, features], schema.columns[source]
    codes = own[:, 0] if column.levels is None else decode(own, column)
    return np.asarray((codes == level) & ~np.isnan(own[:, 0]))


def _is_binary(X: np.ndarray) -> np.ndarray:
    zero, one = X == 0, X == 1
    return np.asarray((zero | one | np.isnan(X)).all(axis=0) & zero.any(axis=0) & one.any(axis=0))


def _blocks(X: np.ndarray, binary: np.ndarray) -> Iterator[slice]:
    """The runs of neighbouring columns of 0 and 1 in which no row has two ones."""
    start = 0
    while start < len(binary):
        stop, taken = start, np.zeros(len(X), bool)
        while stop < len(binary) and binary[stop] and not (taken & (X[:, stop] == 1)).any():
            stop, taken = stop + 1, taken | (X[:, stop] == 1)
        if stop - start > 1:
            yield slice(start, stop)
        start = max(stop, start + 1)


def _implications(X: np.ndarray, schema: Schema, binary: np.ndarray) -> dict[int, list[Implied]]:
    """By column. Its dummies stand for a label together, so the first of them will do."""
    spans, found, missing = schema.spans, defaultdict(list), np.isnan(X)
    levels = [
        (j, level)
        for j, (column, span) in enumerate(zip(schema.columns, spans, strict=True))
        for level in range(len(column.levels) if column.levels else 2 * binary[span].sum())
    ]
    if not 0 < len(levels) * X.shape[1] <= _MOST_PAIRS:
        return {}
    members = np.array([in_level(X, spans[j], schema, j, level) for j, level in levels], np.float32)
    sources, plain = schema.sources, ~schema.categorical
    for block, _ in schema.blocks():
        plain[block] = False
    first = np.diff(sources, prepend=-1) > 0
    kinds = {None: (missing & first, np.ones_like(missing)), 0.0: ((X == 0) & plain, ~missing)}
    for value, (holds, counted) in kinds.items():
        for i, feature in np.argwhere(_always(members, holds, counted)).tolist():
            if levels[i][0] != sources[feature]:
                found[int(sources[feature])].append((*levels[i], value))
    return found


def _always(members: np.ndarray, holds: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each level and feature, whether it ``holds`` throughout, and not by chance."""
    hits, n = ((members @ cells.astype(np.float32)).astype(int) for cells in (holds, counted))
    elsewhere = (holds.sum(axis=0) - hits + 1) / (counted.sum(axis=0) - n + 2)
    always = (n >= _FEWEST_ROWS) & (n < counted.sum(axis=0)) & (hits >= _ALWAYS * n)
    always[always] = bdtrc(hits[always] - 1, n[always], elsewhere[always]) < _CHANCE
    return np.asarray(always)
