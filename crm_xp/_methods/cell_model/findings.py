"""The flagged and missing cells of any number of rows, as a list."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from crm_xp._core.backends import Array, backend_of, cut, map_arrays, take
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._results.cells import Verdicts

from .imputation import Imputed
from .loadings import independent_factor
from .settings import SETTINGS


@dataclass(frozen=True)
class Offset:
    """What is added to the log odds of the cells of new rows."""

    usual: Array | float
    origin: Array  # (p,) the medians
    #: (p,) A cell that is further than this from its median is doubted; none is, if None.
    credible: Array
    further: float = 0.0  # for every cell

    def at(self, X: Array) -> Array:
        xp = backend_of(X).xp
        if self.credible is None:
            return xp.zeros_like(X) + self.usual + self.further
        within = xp.abs(X - self.origin) <= self.credible
        return xp.where(within, self.usual + 0 * X, SETTINGS.doubted_odds) + self.further


class Verdict(NamedTuple):
    """Whole tables, of what `Findings` lists."""

    odds: Array
    values: Array
    sd: Array
    faults: Array

    def where(self, mask: Array, other: "Verdict") -> "Verdict":
        xp = backend_of(mask).xp
        return Verdict(*(xp.where(mask, a, b) for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Findings:
    """One entry for each cell, in reading order and in standardised units."""

    rows: Array
    columns: Array
    odds: Array  # log odds; minus infinity for a missing cell
    values: Array  # the imputations
    sd: Array  # of those
    faults: Array  # numbered as in `_results.faults`
    #: If the slopes b are known, V b, the covariance with the row's fitted value, and v = b'V b.
    shared: Array = None
    variance: Array = None
    factor: Array = None  # If they are not, that of V, as in `Factored`.

    @classmethod
    def of(
        cls,
        batch: StandardizedRows,
        index: Array,
        odds: Array,
        imputed: Sequence[Imputed],
        slopes: Array,
    ) -> "Findings":
        """From the results for a ``batch`` of rows, which stand at ``index`` in the whole."""
        backend, p = backend_of(odds), odds.shape[1]
        xp = backend.xp
        odds = xp.where(batch.flagged, xp.inf, odds)  # A wild cell is bad beyond doubt.
        parts = [_list(part, slopes, p) for part in imputed or [Imputed.none(odds)]]
        cells, *fields = map(_joined, zip(*parts, strict=True))
        order = xp.argsort(cells)
        cells, *fields = map_arrays(lambda field: take(field, order), [cells, *fields])
        odds = xp.take(xp.reshape(odds, (-1,)), cells)
        return cls(xp.take(index, cells // p), cells % p, odds, *fields)

    @classmethod
    def of_table(
        cls,
        batch: StandardizedRows,
        index: Array,
        odds: Array,
        values: Array,
        sd: Array,
        faults: Array,
        slopes: Array,
    ) -> "Findings":
        """As `of`, from whole tables of imputations that are taken to be independent."""
        xp = backend_of(odds).xp
        unknown = odds > 0 if batch.gaps is None else (odds > 0) | batch.gaps
        row, column = xp.nonzero(unknown)
        tables = (xp.where(batch.flagged, xp.inf, odds), values, sd, faults)
        found = cls(xp.take(index, row), column, *(table[row, column] for table in tables))
        if slopes is None:
            return replace(found, factor=independent_factor(found.sd))
        shared = xp.where(unknown, sd * sd * slopes, 0.0)
        variance = xp.take(xp.sum(shared * slopes, axis=1), row)
        return replace(found, shared=shared[row, column], variance=variance)

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        return cls(*map(_joined, zip(*(vars(part).values() for part in parts), strict=True)))

    def revised(self, odds: Array, others: "Findings", changed: Array) -> "Findings":
        """With these log ``odds``, and ``others`` in place of the cells that have ``changed``."""
        xp = backend_of(odds).xp
        (kept,) = xp.nonzero(~changed)
        both = self.joined([map_arrays(lambda a: take(a, kept), replace(self, odds=odds)), others])
        order = xp.argsort(both.rows, stable=True)
        return map_arrays(lambda field: take(field, order), both)

    def effect(self, slopes: Array) -> tuple[Array, Array]:
        """As in `Imputed`, but under the slopes that it was made with."""
        return self.shared[:, None], self.variance

    def without_offset(self, offset: float) -> "Findings":
        """With a positive offset taken off the log odds, and without the flags that it caused."""
        xp = backend_of(self.odds).xp
        (kept,) = xp.nonzero((self.odds > offset) | xp.isinf(self.odds))
        return map_arrays(lambda field: take(field, kept), replace(self, odds=self.odds - offset))

    def entries(self) -> tuple[Array, Array, Array]:
        """As in `Imputed`."""
        return self.rows, self.columns + 1, self.values

    def read(self, design: Array) -> Array:
        """What these cells hold in ``design``, whose first column is ones."""
        return design[self.rows, self.columns + 1]

    def record(self, rows: StandardizedRows) -> None:
        """Write the flags and the imputations to the rows."""
        rows.exchange(*self.entries())
        flags = self.odds > 0
        rows.flagged = backend_of(flags).put_cells(rows.flagged, self.rows, self.columns, flags)

    def as_tables(self, X: Array) -> Verdict:
        """For every cell of ``X``."""
        backend = backend_of(X)
        others = (backend.xp.full_like(X, -backend.xp.inf), 1 * X, 0 * X, 0 * X)
        pairs = zip(others, (self.odds, self.values, self.sd, self.faults), strict=True)
        return Verdict(*(backend.put_cells(a, self.rows, self.columns, own) for a, own in pairs))

    def verdicts(self, p: int) -> Verdicts:
        probability = 1 / (1 + backend_of(self.odds).xp.exp(-self.odds))
        return Verdicts(self.rows * p + self.columns, probability, self.faults)


def revised(
    found: Findings,
    rows: StandardizedRows,
    judge: Callable[[Verdict, StandardizedRows, Array], Verdict],
    slopes: Array,
) -> Findings:
    """After a second opinion. ``judge`` takes the first on some rows, those and their indices."""
    backend, (n, p) = backend_of(rows.design), rows.flagged.shape
    parts = []
    for some in cut(rows.design, n, 2 * p):
        batch = rows.take(index := backend.arange(some.start, some.stop))
        (listed,) = backend.xp.nonzero((found.rows >= some.start) & (found.rows < some.stop))
        own = map_arrays(partial(take, rows=listed), found)
        first = replace(own, rows=own.rows - some.start).as_tables(batch.design[:, 1:])
        parts.append(Findings.of_table(batch, index, *judge(first, batch, index), slopes))
    return Findings.joined(parts)


def softened(recorded: Array, imputed: Array, sd: Array, odds: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of cells that are bad with these log ``odds``."""
    xp = backend_of(odds).xp
    bad, change = 1 / (1 + xp.exp(-odds)), imputed - recorded
    return imputed - (1 - bad) * change, xp.sqrt(bad * (sd * sd + (1 - bad) * change * change))


def batches(rows: StandardizedRows, index: Array) -> Iterator[tuple[StandardizedRows, Array]]:
    """Copies of the rows at ``index``, as many at a time as the memory budget allows."""
    for part in cut(rows.design, index.shape[0], 2 * rows.design.shape[1]):
        yield rows.take(index[part]), index[part]


def _joined(parts: Sequence[Array]) -> Array:
    return None if parts[0] is None else backend_of(parts[0]).xp.concat(parts)


def _list(part: Imputed, slopes: Array, p: int) -> tuple[Array, ...]:
    """The cells' positions in the flattened batch, and the fields of `Findings` from the values."""
    xp, (row, column, listed) = backend_of(part.values).xp, part.lists.cells
    tables = [part.values, part.sd, part.faults]
    if slopes is not None:
        shared, variance = part.effect(slopes)
        tables += [shared, variance[:, None] + 0 * shared]
    fields = [take(xp.reshape(table, (-1,)), listed) for table in tables]
    others = [None, None, part.factor] if slopes is None else [None]
    return xp.take(part.rows, row) * p + column, *fields, *others
