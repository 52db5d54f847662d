"""The flagged and missing cells of any number of rows, as a list."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of, cut, map_arrays, take
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._results.cells import Verdicts

from .imputation import Imputed
from .settings import SETTINGS


@dataclass(frozen=True)
class Offset:
    """What is added to the log odds of the cells of new rows."""

    usual: Array | float
    origin: Array  # (p,) the medians
    #: (p,) A cell that is further than this from its median is doubted; none is, if None.
    credible: Array

    def at(self, X: Array) -> Array:
        xp = backend_of(X).xp
        if self.credible is None:
            return xp.zeros_like(X) + self.usual
        within = xp.abs(X - self.origin) <= self.credible
        return xp.where(within, self.usual + 0 * X, SETTINGS.doubted_odds)


@dataclass(frozen=True)
class Findings:
    """One entry for each cell, in reading order and in standardised units."""

    rows: Array
    columns: Array
    odds: Array  # log odds; minus infinity for a missing cell
    values: Array  # the imputations
    sd: Array  # of those
    shared: Array  # V b: their covariance with the row's fitted value, if slopes b were given
    variance: Array  # v = b'V b, which the cells of a row share
    faults: Array  # numbered as in `_results.faults`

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
        parts = [(index[:0], *[slopes[:0]] * 5), *(_list(part, slopes, p) for part in imputed)]
        cells, *fields = map(xp.concat, zip(*parts, strict=True))
        order = xp.argsort(cells)
        cells, *fields = (xp.take(field, order) for field in (cells, *fields))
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
        shared = xp.where(unknown, sd * sd * slopes, 0.0)
        tables = (xp.where(batch.flagged, xp.inf, odds), values, sd, shared, faults)
        variance = xp.take(xp.sum(shared * slopes, axis=1), row)
        odds, values, sd, shared, faults = (table[row, column] for table in tables)
        return cls(xp.take(index, row), column, odds, values, sd, shared, variance, faults)

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(backend_of(parts[0].rows).xp.concat, fields))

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
        return map_arrays(
            lambda field: xp.take(field, kept), replace(self, odds=self.odds - offset)
        )

    def entries(self) -> tuple[Array, Array, Array]:
        """As in `Imputed`."""
        return self.rows, self.columns + 1, self.values

    def read(self, design: Array) -> Array:
        """What these cells hold in ``design``, whose first column is ones."""
        return design[self.rows, self.columns + 1]

    def write(self, design: Array, values: Array) -> Array:
        """The inverse of `read`. It may change ``design`` in place."""
        return backend_of(design).put_cells(design, self.rows, self.columns + 1, values)

    def record(self, rows: StandardizedRows) -> None:
        """Write the flags and the imputations to the rows."""
        rows.design = self.write(rows.design, self.values)
        flags = self.odds > 0
        rows.flagged = backend_of(flags).put_cells(rows.flagged, self.rows, self.columns, flags)

    def verdicts(self, p: int) -> Verdicts:
        probability = 1 / (1 + backend_of(self.odds).xp.exp(-self.odds))
        return Verdicts(self.rows * p + self.columns, probability, self.faults)


def batches(rows: StandardizedRows, index: Array) -> Iterator[tuple[StandardizedRows, Array]]:
    """Copies of the rows at ``index``, as many at a time as the memory budget allows."""
    for part in cut(rows.design, index.shape[0], 2 * rows.design.shape[1]):
        yield rows.take(index[part]), index[part]


def _list(part: Imputed, slopes: Array, p: int) -> tuple[Array, ...]:
    xp, (row, column, listed) = backend_of(slopes).xp, part.lists.cells
    shared, variance = part.effect(slopes)
    tables = (part.values, part.sd, shared, variance[:, None] + 0 * shared, part.faults)
    return xp.take(part.rows, row) * p + column, *(
        take(xp.reshape(a, (-1,)), listed) for a in tables
    )
