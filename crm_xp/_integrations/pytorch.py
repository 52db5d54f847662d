"""A fit or a cleaner as a PyTorch module."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from crm_xp._core.backends import Array, Backend, backend_of, move, move_like, select_backend
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.families import Family
from crm_xp._data.inputs.arrays import without_codes
from crm_xp._data.inputs.options import check_count, check_flag
from crm_xp._data.inputs.table import read_new_rows
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._format import stored_as
from crm_xp._methods.cell_model.batch import BatchCleaner
from crm_xp._methods.cell_model.findings import softened
from crm_xp._methods.cell_model.full import FullModel
from crm_xp._methods.cell_model.result import CellFit, cleaner_of
from crm_xp._methods.cell_model.search import Schedule
from crm_xp._methods.cell_model.settings import SETTINGS
from crm_xp._methods.conditional.result import terms_of
from crm_xp._methods.conditional.several import MultiResponseFit
from crm_xp._results.cells import schema_of
from crm_xp._results.fits import RegressionFit, estimate_of, family_of, unwrap


@stored_as("batch link")
@dataclass(frozen=True)
class BatchLink:
    """From linear predictors to a family's means. It is called as a `BatchCleaner` is."""

    family: Family

    def __call__(
        self, eta: Array, given: Array, offset: Array | float = 0.0
    ) -> tuple[Array, Array]:
        xp = backend_of(eta).xp
        return self.family.predict(eta + offset, 0.0), xp.zeros_like(eta, dtype=xp.bool)


@stored_as("batch mean")
@dataclass(frozen=True, kw_only=True)
class BatchMean(BatchCleaner):
    """A family's means, with each doubtful cell at its expectation as in `Cleaner.softly`."""

    family: Family

    def __call__(self, X: Array, given: Array, offset: Array | float = 0.0) -> tuple[Array, Array]:
        cleaned, sd, flagged = self._expected(X, given)
        slopes = self.coef[1:, None]
        eta = cleaned @ slopes + self.coef[0] + offset
        return self.family.predict(eta, sd**2 @ slopes**2), flagged

    def _expected(self, X: Array, given: Array) -> tuple[Array, Array, Array]:
        """Each cell's mean and standard deviation in the user's units, and its flag."""
        backend, cleaner, units = backend_of(X), self.cleaner, self.cleaner.units
        xp, recorded = backend.xp, without_codes(backend.adopt(X), self.codes, given)
        rows = StandardizedRows.of_batch(cleaner.usable(recorded), units)
        odds, values, sd, _ = cleaner.model.clean_batch(rows, cleaner.eager, self.schedule)
        doubtful, odds = odds > 0, odds - cleaner.eager.further
        standardized, gaps = rows.predictors_and_gaps
        values, sd = softened(standardized, values, sd, xp.where(gaps, xp.inf, odds))
        replaced = doubtful | rows.flagged | xp.isnan(recorded)
        return (
            xp.where(replaced, units.within_bounds(units.restore(values)), X),
            xp.where(doubtful | gaps, sd * units.scale, 0.0),
            rows.flagged | (odds > 0),
        )


def to_torch(
    fit: Any,
    *,
    clean: bool = False,
    return_flags: bool = False,
    slots: int | None = None,
    moves: int | None = None,
    restart: bool | None = None,
) -> Any:
    """Make a ``torch.nn.Module`` of a cleaner or of a regression.

    A cleaner gives a module that does what ``transform`` does, and a regression with ``clean=True``
    one that does what ``predict`` does. These have fixed shapes, so they compile and export. Their
    model is in buffers, and gradients pass through the good cells.

    Parameters
    ----------
    fit : CellFit, RegressionFit or a fitted estimator
        From any backend.
    clean : bool, default False
        For a regression. False gives a trainable ``torch.nn.Linear``, which neither encodes, fills
        nor cleans its input. For a family that is ``module.linear``, and the module turns its
        output into the mean. True needs a conditional or a penalised fit.
    return_flags : bool, default False
        Whether the module also returns a bool tensor of shape (..., p), True at the flagged cells.
    slots : int, optional
        How many missing or flagged cells of a row are imputed from the rest of it. Any more get
        their columns' medians. By default ``5 + p // 12``, or more if the training rows had many
        such cells, and up to 12 more for a label's dummies.
    moves : int, optional
        The steps of each row's search, of which all but the last can add a flag. By default
        ``4 + p // 22``.
    restart : bool, optional
        Whether a row that stays unexplained is searched again, which triples the work. By default,
        if some columns are nearly collinear. The wide model needs none of these three.

    Returns
    -------
    torch.nn.Module
        From shape (..., p) to (..., p) for a cleaner, and to (..., 1) for a regression. It is on
        the fit's device. ``p`` counts dummies: ``module.encode(frame)`` makes them. If the fit had
        an offset, call ``module(X, offset)``, with a number or a tensor of shape (...) or (..., 1).

    Examples
    --------
    >>> import torch
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 3, random_state=0)
    >>> crm_xp.to_torch(crm_xp.crm(data.X, data.y))
    Linear(in_features=3, out_features=1, bias=True)
    >>> module = crm_xp.to_torch(crm_xp.find_cells(data.X), return_flags=True)
    >>> module(torch.tensor([0.1, 99.0, torch.nan]))[1]
    tensor([False,  True, False])
    """
    fit = getattr(fit, "model", getattr(fit, "result_", fit))
    clean, return_flags = check_flag("clean", clean), check_flag("return_flags", return_flags)
    if not isinstance(fit, CellFit):
        fit = unwrap(fit, RegressionFit, "find_cells or a regression")
    if isinstance(fit, MultiResponseFit):
        raise InputError("This fit has several responses: pass one of them, as fit[0].")
    if schema_of(fit).factors:
        raise InputError(
            "A module takes a row's numbers alone, so it knows neither units, times nor absorbed "
            "effects. Refit without them, or clean the rows before they become tensors."
        )
    if terms_of(fit):
        raise InputError(
            "A formula's terms cannot be computed in a module. Fit to columns that hold the terms, "
            "or use to_torch(find_cells(X)) and compute them in PyTorch."
        )
    if isinstance(fit, RegressionFit) and not clean:
        if return_flags or slots or moves or restart:
            raise InputError("A Linear flags no cells: pass clean=True too.")
        return _linear(fit)
    if not isinstance(fit, CellFit):
        raise InputError(
            "This fit has no cell model to clean rows with: use conditional_regression, or put "
            "to_torch(find_cells(X)) before to_torch(fit)."
        )
    return _cleaning(fit, _schedule(fit, slots, moves, restart), return_flags)


def _torch_beside(array: Array) -> Backend:
    home = backend_of(array)
    return select_backend("torch", "cpu" if home.on_host else None, home)


def _linear(fit: RegressionFit) -> Any:
    slopes = move(fit.coef, _torch_beside(fit.coef))
    from crm_xp._core.backends.torch_backend import linear_layer
    from crm_xp._core.backends.torch_module import MeanModule

    linear = linear_layer(slopes, fit.intercept)
    if (own := family_of(fit)) is None:
        return linear
    return MeanModule(BatchLink(own.family), f"{fit.family} mean", linear, own.has_offset)


def _schedule(fit: CellFit, slots: int | None, moves: int | None, restart: bool | None) -> Schedule:
    model, sources = cleaner_of(fit).model, schema_of(fit).sources
    p, dummies = len(sources), min(int(np.bincount(sources).max()) - 1, SETTINGS.batch_dummies)

    (fewest_slots, per_slot), (fewest_moves, per_move) = SETTINGS.batch_slots, SETTINGS.batch_moves
    usual = cleaner_of(fit).usual_unknown
    needed = max(fewest_slots + p // per_slot, ceil(usual + SETTINGS.batch_deviations * usual**0.5))
    if restart is None:
        restart = isinstance(model, FullModel) and model.is_nearly_collinear()
    return Schedule(
        check_count("slots", needed + dummies if slots is None else slots),
        check_count("moves", fewest_moves + p // per_move if moves is None else moves),
        check_flag("restart", restart),
    )


def _cleaning(fit: CellFit, schedule: Schedule, return_flags: bool) -> Any:
    cleaner, schema = cleaner_of(fit), schema_of(fit)
    if circular := [column.name for column in schema.columns if column.circle]:
        raise InputError(
            f"A module cannot wrap the circular column {circular[0]!r}. Refit with its sine and "
            "cosine in its place, or clean the rows before they become tensors."
        )
    like = move(cleaner.units.scale, _torch_beside(cleaner.units.scale))
    from crm_xp._core.backends.torch_module import CleaningModule

    coef = estimate_of(fit) if isinstance(fit, RegressionFit) else None
    record = BatchCleaner(cleaner, schema, schema.codes, schedule, coef)
    kind, has_offset = "cleaner" if coef is None else "regression", False
    if own := family_of(fit):
        record = BatchMean(**vars(record), family=own.family)
        kind, has_offset = f"{own.family.name} {kind}", own.has_offset
    record, width = move_like(record, like), len(schema.features)
    return CleaningModule(record, kind, width, has_offset, return_flags, _encode)


def _encode(record: BatchCleaner, X: Any) -> Array:
    return move_like(read_new_rows(X, record.schema)[0].values, record.codes)
