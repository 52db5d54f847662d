"""Learning why cells are outlying: the table's structure, and its named faults."""

from collections.abc import Callable, Iterator

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.linalg.like_rows import map_like_rows
from crm_xp._data.standardizing.units import Units

from .densities import log_bad
from .faults import Faults
from .model import CellModel
from .rows import Examined, Row
from .scatter import by_row, mapped_table
from .settings import SETTINGS, CellMechanisms
from .structure import Component, Groups, WideResiduals


def _map_outlying_rows(
    work: Callable[[Examined, Array, Array], Array],
    model: CellModel,
    X: Array,
    gaps: Array,
    odds: Array,
) -> Iterator[tuple[Array, Array]]:
    """``work`` on chunks of the rows with an outlying cell, on their indices and on their odds."""
    xp, outlying = backend_of(X).xp, odds > 0
    (rows,), unknown = xp.nonzero(xp.any(outlying, axis=1)), gaps | outlying

    def on_chunk(some: Array, most: int) -> Array:
        own = take(odds, some)
        return work(model.examine(Row.at(model.rows, X, unknown, some, most), own), some, own)

    return map_like_rows(on_chunk, rows, unknown, X)


def given_structure(model: CellModel, X: Array, gaps: Array, odds: Array) -> Array:
    """The ``odds``, perhaps changed in place, once structure is another way of being good."""
    if not model.structure:
        return odds
    for some, part in _map_outlying_rows(
        lambda cells, _, own: model.given_structure(cells, own), model, X, gaps, odds
    ):
        odds = backend_of(X).put_rows(odds, some, part)
    return odds


def learn_faults(model: CellModel, X: Array, gaps: Array, odds: Array, units: Units) -> Faults:
    prior = Faults.prior(X, gaps, units, model.further_share)

    def ratios(cells: Examined, some: Array, own: Array) -> Array:
        found = model.cells(cells, cells.row.X, take(gaps, some), own)
        return prior.ratios_of_outlying(found, cells.lists.width)

    return prior.learned(part for _, part in _map_outlying_rows(ratios, model, X, gaps, odds))


def doubtful_columns(model: CellModel, kept: Array) -> tuple[int, ...]:
    """Those in which many outlying cells are ``kept`` only because they are not gross."""
    if not any(isinstance(part, WideResiduals) for part in model.structure):
        return ()
    xp = backend_of(kept).xp
    many = xp.count_nonzero(kept, axis=0) > int(SETTINGS.usual_bad_share * kept.shape[0])
    for groups in (part for part in model.structure if isinstance(part, Groups)):
        many &= xp.sum(groups.columns, axis=0) == 0
    return tuple(np.flatnonzero(to_numpy(many)).tolist())


def learn_structure(
    model: CellModel, X: Array, gaps: Array, outlying: Array, use: CellMechanisms
) -> tuple[Component, ...]:
    def measure(cells: Examined) -> tuple[Array, ...]:
        # The share of errors is the table's, so a column's excess of outlying cells needs a reason.
        bad = max(model.bad_share, model.further_share) * xp.exp(model.log_bad(cells))
        return cells.residual, cells.sd * model.width, xp.exp(model.log_good(cells)) + bad

    xp, some = backend_of(X).xp, rows_for_details(X)
    X, gaps, outlying = (table[some, :] for table in (X, gaps, outlying))
    residual, sd, others = by_row(measure, model.rows, X, gaps | outlying)
    z = mapped_table(model.rows.marginals, X, gaps)
    groups = Groups.learn(z, residual, outlying) if use.groups else None
    others = others if groups is None else others + groups.density(X, z, residual)
    judged = ~gaps & model.flaggable & ~model.rows.marginals.discrete
    wide = WideResiduals.learn(z, residual, sd, others, judged) if use.wide_residuals else None
    return tuple(part for part in (groups, wide) if part is not None)


def cells_in_groups(model: CellModel, X: Array, gaps: Array, outlying: Array) -> Array:
    """A group must enter the scatter early, so that the model can learn what sets it apart."""
    xp, some = backend_of(X).xp, rows_for_details(X)
    if int(xp.max(xp.count_nonzero(outlying[some, :], axis=0))) < SETTINGS.many_cells:
        return outlying & False

    def measure(rows: slice) -> tuple[Array, Array]:
        unknown = (gaps | outlying)[rows, :]
        (residual,) = by_row(lambda cells: (cells.residual,), model.rows, X[rows, :], unknown)
        return mapped_table(model.rows.marginals, X[rows, :], gaps[rows, :]), residual

    z, residual = measure(some)
    if (groups := Groups.learn(z, residual, outlying[some, :])) is None:
        return outlying & False
    z, residual = (z, residual) if some.step == 1 else measure(slice(None))
    return outlying & (groups.density(X, z, residual) > model.bad_share * xp.exp(log_bad(z)))


def rows_for_details(X: Array) -> slice:
    """Evenly spaced ones, for the steps that hold several tables."""
    (n, p), cells = X.shape, SETTINGS.detail_cells
    return slice(None, None, -(-n // max(cells // p, SETTINGS.enough_rows)))
