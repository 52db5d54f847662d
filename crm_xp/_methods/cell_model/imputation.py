"""What unknown cells should have been, and how surely, in standardised units."""

from dataclasses import dataclass, replace
from functools import partial

from crm_xp._core.backends import Array, backend_of, collect_chunks, take
from crm_xp._core.linalg.like_rows import map_like_rows
from crm_xp._core.linalg.subsets import CellLists, Listing
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.faults import SWAP

from .faults import diagnose
from .learn_structure import rows_for_details
from .loadings import LINKED_CELLS, banded_factor
from .model import CellModel
from .relations import Relations
from .rows import Examined, Row, RowModel
from .scatter import first_rows, update_rows
from .settings import SETTINGS, CellMechanisms


def bounded(values: Array, sd: Array, lowest: Array, highest: Array, determined: float) -> Array:
    """Imputations within limits, unless their ``sd`` is so small that they are ``determined``."""
    xp = backend_of(values).xp
    inside = xp.minimum(xp.maximum(values, lowest), highest)
    return xp.where((sd < determined) & (xp.abs(values - inside) > 2 * sd), values, inside)


@dataclass(frozen=True)
class Imputed:
    """The unknown cells of some rows, listed as in `CellLists`."""

    rows: Array
    lists: CellLists
    values: Array  # (rows, k)
    covariance: Array  # (rows, k, k)
    faults: Array  # (rows, k), numbered as in `_results.faults`

    @classmethod
    def none(cls, like: Array) -> "Imputed":
        values = like[:0, :1]
        rows, lists = backend_of(like).arange(0), CellLists.empty(values)
        return cls(rows, lists, values, values[..., None], values)

    @property
    def factor(self) -> Array:
        """As in `Factored`."""
        bands = backend_of(self.values).xp.reshape(
            banded_factor(self.covariance), (-1, LINKED_CELLS)
        )
        return take(bands, self.lists.cells[2])

    @property
    def columns(self) -> Array:
        return self.lists.columns

    @property
    def sd(self) -> Array:
        xp = backend_of(self.values).xp
        return xp.sqrt(xp.abs(xp.linalg.diagonal(self.covariance)))

    def effect(self, slopes: Array) -> tuple[Array, Array]:
        """``V b``, the cells' covariance with a fitted value, and ``v = b'V b``, its variance."""
        b = self.lists.look_up(slopes)
        shared = backend_of(b).dot_rows(self.covariance, b[:, None, :])
        return shared, backend_of(b).dot_rows(shared, b)

    def entries(self) -> tuple[Array, Array, Array]:
        """Their rows, columns and values in a design whose first column is ones."""
        xp, (row, column, listed) = backend_of(self.values).xp, self.lists.cells
        return take(self.rows, row), column + 1, take(xp.reshape(self.values, (-1,)), listed)


@stored_as("imputer")
@dataclass(frozen=True)
class Imputer:
    model: RowModel
    lowest: Array  # (p,) the limits of an imputation
    highest: Array
    #: An imputation with a smaller error is exempt from them. By default, only a known value is.
    determined: float = 1e-12

    @classmethod
    def learn(
        cls, cells: CellModel, X: Array, unknown: Array, units: Units, use: CellMechanisms
    ) -> "Imputer":
        """With the columns' maps or without them, whichever predicts the good cells better.

        The maps suit columns that vary by factors, but they bend sums and differences.
        """
        xp, model = backend_of(X).xp, cells.rows
        mapped = cls(model, *_limits(cells, X, unknown, units))
        if model.marginals.skew is None or not use.imputing_without_maps:
            return mapped
        model = first_rows(model.marginals.straight(), X, unknown, model.dof)
        for ridge in (SETTINGS.restart_ridge, *SETTINGS.heavy_tail_ridges[:2], None):
            model = update_rows(model, X, unknown, ridge)
        straight = replace(mapped, model=model)
        X, unknown = (table[rows_for_details(X), :] for table in (X, unknown))
        gain = xp.log(mapped._errors(X, unknown) / straight._errors(X, unknown))
        return (
            straight if float(xp.sum(xp.where(model.marginals.discrete, 0.0, gain))) > 0 else mapped
        )

    def complete(self, X: Array, unknown: Array, relations: Relations | None) -> list[Imputed]:
        """The imputations of cells that are taken to be bad, whatever their faults."""
        xp = backend_of(X).xp

        def impute(some: Array, most: int) -> Imputed:
            row = Row.at(self.model, X, unknown, some, most)
            return _with_known_values(self.impute(row), row.X, row.cells, relations)

        parts = map_like_rows(impute, xp.nonzero(xp.any(unknown, axis=1))[0], unknown, X)
        return [replace(part, rows=some) for some, part in parts]

    def resolve(
        self, cells: CellModel, rows: StandardizedRows, odds: Array, among: Array = True
    ) -> tuple[Array, list[Imputed]]:
        """From a search's ``odds``, which it may overwrite, the final ones and the imputations,
        ``among`` some rows."""
        backend, (X, gaps) = backend_of(odds), rows.predictors_and_gaps
        xp, imputed = backend.xp, []

        def is_examined(some: slice) -> Array:
            return cells.outlying(X[some, :], odds[some, :]) | (odds[some, :] > -cells.reach)

        examined = gaps | collect_chunks(is_examined, X, width=4 * X.shape[1])

        def resolve(some: Array, most: int) -> tuple[Array, Imputed]:
            listing = partial(CellLists.at_most, most)
            return self.resolve_rows(cells, rows.take(some), take(odds, some), listing)

        (index,) = xp.nonzero(xp.any(examined, axis=1) & among)
        for some, (revised, part) in map_like_rows(resolve, index, examined, X):
            odds = backend.put_rows(odds, some, revised)
            imputed.append(replace(part, rows=some))
        return odds, imputed

    def resolve_rows(
        self,
        cells: CellModel,
        rows: StandardizedRows,
        odds: Array,
        listing: Listing,
        row: Row | None = None,
    ) -> tuple[Array, Imputed]:
        """As `resolve`, for all of a few rows, which the search may have conditioned as ``row``.

        An outlying cell that structure explains is listed with its own value. It does not inform
        the other imputations, since it does not follow the joint model. A restored cell does.
        """
        xp, (X, gaps) = backend_of(odds).xp, rows.predictors_and_gaps
        unknown = gaps | cells.outlying(X, odds)
        row = row or Row(cells.rows, X, unknown, listing(unknown))
        examined = cells.examine(row, odds)
        found = diagnose(cells.faults, partial(cells.cells, examined), rows, odds, listing)
        final = cells.given_structure(examined, found.odds)
        final = xp.where(found.fault >= SWAP, found.odds, final)
        final, bad = xp.where(gaps, -xp.inf, final), gaps | (final > 0)
        restored, lists = bad & ~xp.isnan(found.restored), row.lists
        if cells.relations is not None:
            refuted = cells.relations.refutes(xp.where(restored, found.restored, X), bad) & restored
            restored, found = (
                restored & ~refuted,
                replace(found, fault=xp.where(refuted, 0.0, found.fault)),
            )
        known, left = xp.where(restored, found.restored, X), (unknown | bad) & ~restored
        if self.model is not cells.rows or bool(xp.any(restored | (left != unknown))):
            lists = lists.like(unknown | bad, lists.width)
            row = Row(self.model, known, left, lists.without(restored))
        faults = lists.pick(xp.where(bad, found.fault, 0.0))
        part = replace(self.impute(row), lists=lists, faults=faults)
        return final, _with_known_values(part, known, bad & ~restored, cells.relations)

    def impute(self, row: Row) -> Imputed:
        """Conditional medians, within the limits."""
        xp, lists = backend_of(row.z).xp, row.lists
        marginals = self.model.marginals.at(lists.at_columns)
        values, slope = marginals.back(row.means + lists.at_columns(self.model.scatter.mean))
        slope = xp.where(lists.real, slope, 0.0)
        slope = slope * xp.sqrt(self.model.overfit * row.inflation)[:, None]
        covariance = row.covariance * slope[:, :, None] * slope[:, None, :]
        cells = Imputed(None, lists, values, covariance, xp.zeros_like(values))
        lowest, highest = map(lists.at_columns, (self.lowest, self.highest))
        values = bounded(values, cells.sd, lowest, highest, self.determined)
        return replace(cells, values=xp.where(lists.real, values, 0.0))

    def _errors(self, X: Array, unknown: Array) -> Array:
        """Each column's summed absolute error in predicting its known cells."""
        backend = backend_of(X)
        xp = backend.xp

        def errors(some: Array, most: int) -> Array:
            cells = Examined(Row.at(self.model, X, unknown, some, most))
            values, slope = self.model.marginals.back(cells.mapped - cells.residual)
            values = bounded(values, cells.sd * slope, self.lowest, self.highest, self.determined)
            return xp.sum(xp.where(cells.unknown, 0.0, xp.abs(values - cells.X)), axis=0)

        parts = map_like_rows(errors, backend.arange(X.shape[0]), unknown, X)
        return sum(part for _, part in parts) + xp.finfo(X.dtype).eps


def _with_known_values(
    part: Imputed, values: Array, unknown: Array, relations: Relations | None
) -> Imputed:
    """With no error for the cells that are kept or restored, or that a relation gives."""
    backend = backend_of(values)
    xp = backend.xp
    if relations is not None:
        solutions, solved = relations.solve(values, unknown)
        values, unknown = xp.where(solved, solutions, values), unknown & ~solved
    still = backend.take_along(unknown, part.columns)
    covariance = xp.where(still[:, :, None] & still[:, None, :], part.covariance, 0.0)
    return replace(
        part, values=xp.where(still, part.values, part.lists.pick(values)), covariance=covariance
    )


def _limits(cells: CellModel, X: Array, unknown: Array, units: Units) -> list[Array]:
    """The range of each column's good cells, and further as far as its row predicts it."""
    backend, model = backend_of(X), cells.rows
    xp, good = backend.xp, backend.xp.where(unknown, model.marginals.median, X)
    lowest, highest = xp.min(good, axis=0), xp.max(good, axis=0)
    inflation = xp.linalg.diagonal(model.scatter.precision) * xp.linalg.diagonal(
        model.scatter.covariance
    )
    r_squared = xp.where(model.marginals.discrete, 0.0, backend.clip(1 - 1 / inflation, 0.0, 1.0))
    trust = r_squared**SETTINGS.extension_power
    widths = backend.clip(trust / (1 + 1e-6 - trust), high=SETTINGS.most_extension)
    extension, zero = (highest - lowest) * widths, units.zero

    def limit(end: Array, sign: int) -> Array:
        is_bound = xp.count_nonzero(good == end, axis=0) >= SETTINGS.few_cells
        to_zero = sign * (zero - end)
        room = xp.where(to_zero >= 0, xp.minimum(extension, to_zero), extension)
        return xp.where(is_bound, end, end + sign * room)

    low, high = limit(lowest, -1), limit(highest, 1)
    if units.bounds is None:
        return [low, high]
    bounds = units.standardize(units.bounds)
    return [xp.maximum(low, bounds[0, :]), xp.minimum(high, bounds[1, :])]
