"""The rows that the driver holds: a uniform sample, and a few rows of each rare kind.

Rows are drawn by their position in the whole table, so the partitioning does not matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from crm_xp._core.backends import Array, backend_of, map_arrays, to_numpy
from crm_xp._core.linalg.columns import take_rows
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_table
from crm_xp._methods.cell_model.learn import learning_size
from crm_xp._methods.crm.donors import DonorPool

from .source import Source

#: The rows of each rare kind to fetch: enough for a scale and a robust starting coefficient.
_ENOUGH = 50
_ROWS_PER_COEFFICIENT = 20  # twice what the robust search looks at
_MOST_SEARCHES = 4  # passes in which a formula's terms may gain levels


@dataclass(frozen=True)
class Sample:
    """Rows on the host."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    positions: np.ndarray  # in the whole table
    offset: np.ndarray | None = None

    def table(self, schema: Schema) -> Table:
        return read_table(Table(self.X, schema, positions=self.positions))

    @property
    def response(self) -> Response:
        weights = None if (self.weights == 1).all() else self.weights
        return Response(self.y, weights, offset=self.offset)

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(field) for field in fields if field[0] is not None))


def draw_sample(
    source: Source, size: int, max_donors: int | None, rng: np.random.Generator
) -> tuple[Sample, DonorPool]:
    """The sample, and the pool of donors within it. ``max_donors`` is 0 for a method with none."""
    size, state = max(size, _least_size(len(source.schema.features))), rng.bit_generator.state
    sample, pool = _draw(source, size, max_donors, rng)
    if source.terms is None or source.n_rows <= size:
        return sample, pool
    terms = Terms.learn(source.terms, sample.table(source.schema))
    if (least := _least_size(len(terms.names))) <= size:
        return _with_rare_terms(source, sample, terms), pool
    rng.bit_generator.state = state  # as if that size had been asked for
    return draw_sample(source, least, max_donors, rng)


def _least_size(n_slopes: int) -> int:
    return _ROWS_PER_COEFFICIENT * (1 + n_slopes)


def _draw(
    source: Source, size: int, max_donors: int | None, rng: np.random.Generator
) -> tuple[Sample, DonorPool]:
    n = source.n_rows
    if n <= size:
        return _fetch(source, np.arange(n)), DonorPool.draw(n, rng, max_donors)
    if max_donors == 0:  # The conditional method's pool is the rows that it learns from.
        learned = min(learning_size(len(source.schema.features)), size)
        pool = DonorPool(rng.choice(n, learned, replace=False), learned)
    else:
        pool = DonorPool.draw(n, rng, min(max_donors or size, size // 2))
    assert pool.rows is not None
    rng = np.random.default_rng(pool.rows[:8])  # This leaves the fit's own draws as in memory.
    rows = np.union1d(pool.rows, rng.choice(n, size - len(pool.rows), replace=False))
    sample = _fetch(source, rows)
    rarities = _Rarities.of(np.c_[sample.X, sample.y], source.schema, rng)
    pool = replace(pool, rows=np.searchsorted(rows, pool.rows))
    return _with_rare_rows(source, sample, rarities), pool


def _with_rare_terms(source: Source, sample: Sample, terms: Terms) -> Sample:
    """A term can be rare though its columns are not. A level that it gains may itself be rare."""
    for _ in range(_MOST_SEARCHES):
        rng, names = np.random.default_rng(sample.positions[:8]), terms.names
        rarities = _Rarities.of(terms.of(sample.X), Schema.of_names(names), rng)
        sample = _with_rare_rows(source, sample, replace(rarities, terms=terms))
        terms = Terms.learn(terms.terms, sample.table(source.schema))
        if terms.names == names:
            break
    return sample


def _with_rare_rows(source: Source, sample: Sample, rarities: "_Rarities") -> Sample:
    more = np.setdiff1d(_rare_rows(source, rarities), sample.positions)
    return Sample.joined([sample, _fetch(source, more)]) if len(more) else sample


def _fetch(source: Source, rows: np.ndarray) -> Sample:
    """The ascending ``rows``. Only the partitions that hold some of them are read."""
    starts, graph = [partition.rows.start for partition in source.partitions], source.graph.copy()
    shares = np.split(rows, np.searchsorted(rows, starts[1:]))
    tasks = zip(source.apply(graph, _take, zip(shares)), shares, strict=True)
    return Sample.joined(graph.compute(*(task for task, some in tasks if len(some))))


def _take(table: Table, response: Response, rows: np.ndarray) -> Sample:
    own = rows - table.first_row
    X, some = map_arrays(to_numpy, (take_rows(table.values, own), response.take(own)))
    weights = np.ones(len(X), X.dtype) if some.weights is None else some.weights
    return Sample(X, some.values, weights, rows, some.offset)


@dataclass(frozen=True)
class _Rarities:
    """The kinds of row of which the sample has too few.

    Without them a column would look constant, or a level absent. Its rows would then get no
    coefficient from the start, be rejected for their residuals, and never be fitted.
    """

    #: For each nearly constant column, its usual value; NaN for one that is nearly all missing.
    usual: dict[int, float]
    #: The dummies of each categorical column whose baseline, which has no dummy, is rare.
    baselines: list[slice]
    multiplier: np.uint64
    terms: Terms | None = None  # if the columns are those of a formula's design

    @classmethod
    def of(cls, sample: np.ndarray, schema: Schema, rng: np.random.Generator) -> "_Rarities":
        usual = {j: _usual_value(column) for j, column in enumerate(sample.T)}
        usual = {j: value for j, value in usual.items() if _few(_differs(sample[:, j], value))}
        baselines = [
            dummies
            for column, dummies in schema.dummies()
            if column.baseline and _few(_baseline(sample, dummies))
        ]
        return cls(usual, baselines, rng.integers(2**64, dtype=np.uint64) | np.uint64(1))

    def kinds(self, X: Array, y: Array) -> Iterator[Array]:
        """A mask of the rows of each kind."""
        if self.terms is not None:
            raw, X = X, self.terms.of(X)
            yield self.terms.failures(raw, X).any(axis=1)  # as for a level that the sample lacks
        for j, value in self.usual.items():
            yield _differs(X[:, j] if j < X.shape[1] else y, value)
        yield from (_baseline(X, dummies) for dummies in self.baselines)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        """The rows with the lowest hashes: a random choice, on which all partitions agree."""
        return rows[np.argsort(rows.astype(np.uint64) * self.multiplier)[:_ENOUGH]]

    def merge(self, first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
        return [self.choose(np.concatenate(pair)) for pair in zip(first, second, strict=True)]


def _rare_rows(source: Source, rarities: _Rarities) -> np.ndarray:
    may_lack_levels = rarities.terms is not None and rarities.terms.computes_labels
    if not (rarities.usual or rarities.baselines or may_lack_levels):
        return np.empty(0, dtype=np.int64)
    graph = source.graph.copy()
    found = source.apply(graph, _find_rare_rows, repeat([graph.share(rarities)]))
    return np.concatenate(*graph.compute(graph.combine(rarities.merge, found)))


def _find_rare_rows(table: Table, response: Response, rarities: _Rarities) -> list[np.ndarray]:
    with backend_of(table.values).current():
        kinds = rarities.kinds(table.values, response.values)
        found = (backend_of(kind).xp.nonzero(kind)[0] for kind in kinds)
        return [rarities.choose(table.first_row + to_numpy(rows)) for rows in found]


def _usual_value(column: np.ndarray) -> float:
    present = ~np.isnan(column)
    return np.nan if _few(present) else float(np.quantile(column[present], 0.5, method="lower"))


def _differs(column: Array, value: float) -> Array:
    return (column != value) & ~backend_of(column).xp.isnan(column)


def _baseline(X: Array, dummies: slice) -> Array:
    return backend_of(X).xp.all(X[:, dummies] == 0, axis=1)


def _few(rows: np.ndarray) -> bool:
    return int(np.count_nonzero(rows)) < _ENOUGH
