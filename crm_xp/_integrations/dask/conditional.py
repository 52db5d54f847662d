"""The conditional method on partitions. The driver's model flags and fills them in each pass."""

from dataclasses import replace
from typing import Any

import numpy as np

from crm_xp._core.backends import Array
from crm_xp._core.linalg.sandwich import Sandwich
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.conditional.design import Columns
from crm_xp._methods.conditional.flagging import FlaggingModel
from crm_xp._methods.conditional.generalized import MeanFit, MeanState, MeanSums
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.conditional.pipeline import Results
from crm_xp._methods.conditional.regression import FilledRows, RowFit, State
from crm_xp._results.fits import family_of

from .driver import Driver
from .families import PooledRow, pooled_row
from .outcome import Totals, laid_out, totals
from .result import DistributedConditionalFit
from .worker import PartitionRows


class _Partitions:
    def __init__(self, driver: Driver, false_alarms: float) -> None:
        self.passes, self.has_more_rows = driver.passes, driver.has_more_rows
        self.false_alarms, self.drawn = false_alarms, driver.pool.rows
        self.level = 0.0  # of a family's fit with no slopes, to the rows that the last step kept

    def sums(self, flagging: FlaggingModel, state: State) -> Any:
        sums, pooled = self.passes.total(_sums, _without_rows(flagging), state)
        self.level = float(state.family.level(*np.array(pooled).T)) if pooled else 0.0
        return sums

    def sandwich(self, flagging: FlaggingModel, state: State, inverse_gram: Array) -> Sandwich:
        """This is the last pass, so it also takes the totals and lays out the lazy results."""
        final = _without_rows(flagging), state, self.false_alarms
        found = self.passes.total(_outcome, *final, inverse_gram, self.level)
        self.totals, sandwich, self.final_sums, self.deviances = found
        self.lazy = self.passes.lazily(results, *final)
        return sandwich


def fit_conditional(driver: Driver) -> DistributedConditionalFit:
    method: Conditional = driver.method
    study, partitions = driver.study, _Partitions(driver, method.false_alarms)
    found = method.estimate(study, driver.rng, driver.announce, partitions)
    driver.announce("results")
    model = Results.of(method.name, study, found).as_fit(method.result)
    result = vars(driver.result(model, partitions.totals, *partitions.lazy))
    if family := family_of(model):
        if driver.has_more_rows:
            deviance, null = (total / study.raw.per_weight for total in partitions.deviances)
            family = replace(family, deviance=deviance, null_deviance=null)
        result |= {"_family": family, "r_squared": family.explained}
    return DistributedConditionalFit(**result)


def _without_rows(flagging: FlaggingModel) -> FlaggingModel:
    """A derived design holds the driver's sample, which the workers do not need."""
    design = flagging.design
    return (
        flagging
        if isinstance(design, Columns)
        else replace(flagging, design=replace(design, table=None))
    )


def _on(partition: PartitionRows, flagging: FlaggingModel) -> FlaggingModel:
    return replace(flagging, design=flagging.design.on(partition.table))


def _sums(
    partition: PartitionRows, flagging: FlaggingModel, state: State
) -> tuple[Any, list[PooledRow]]:
    rows, flagging = partition.rows, _on(partition, flagging)
    with flagging.design.filled(rows, flagging.examine(rows, None)[:1]) as filled:
        pooled = pooled_row(filled.fit(state), filled) if isinstance(state, MeanState) else []
        return filled.sums(state), pooled


def _outcome(
    partition: PartitionRows,
    flagging: FlaggingModel,
    state: State,
    false_alarms: float,
    inverse_gram: Array,
    level: float,
) -> tuple[Totals, Sandwich, MeanSums | None, tuple[float, float] | None]:
    """For a family, also its sums, and its deviances with and without the slopes."""
    rows, flagging = partition.rows, _on(partition, flagging)
    fitted, found = flagging.examine(rows, false_alarms)
    sums = deviances = None
    with flagging.design.filled(rows, [fitted]) as filled:
        sandwich, fit = filled.sandwich(state, inverse_gram), filled.fit(state)
        if isinstance(fit, MeanFit):
            outcome = fit.outcome(filled, level)
            sums, deviances = filled.sums(state), (outcome.deviance, outcome.null_deviance)
    residuals = _report(partition, flagging, found, fit, filled)[1]
    return totals(partition, residuals), sandwich, sums, deviances


def results(
    partition: PartitionRows, flagging: FlaggingModel, state: State, false_alarms: float
) -> dict[str, Any]:
    rows, flagging = partition.rows, _on(partition, flagging)
    fitted, found = flagging.examine(rows, false_alarms)
    with flagging.design.filled(rows, [fitted]) as filled:
        fit = filled.fit(state)
    found, residuals = _report(partition, flagging, found, fit, filled)
    return laid_out(partition, residuals, found.verdicts(rows.flagged.shape[1]))


def _report(
    partition: PartitionRows,
    flagging: FlaggingModel,
    found: Findings,
    fit: RowFit | MeanFit,
    filled: FilledRows,
) -> tuple[Findings, Array]:
    """The findings and the residuals to show. It records the former, and the rows' weights.

    As in memory, only the imputations of plain columns draw on the response, and on a normal one.
    """
    if isinstance(flagging.design, Columns) and isinstance(fit, RowFit):
        found, partition.weights, _ = flagging.report(partition.rows, found, fit.state)
        found.record(partition.rows)
        return found, partition.residuals(fit.state.coef)
    found.record(partition.rows)
    partition.weights = fit.weights()
    return found, fit.outcome(filled).residuals if isinstance(fit, MeanFit) else fit.residuals
