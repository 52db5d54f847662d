"""The conditional method on partitions. The driver's model flags and fills them in each pass."""

from dataclasses import replace
from typing import Any

from crm_xp._core.backends import Array
from crm_xp._core.linalg.sandwich import Sandwich
from crm_xp._methods.cell_model.findings import Findings
from crm_xp._methods.conditional.design import Columns
from crm_xp._methods.conditional.flagging import FlaggingModel
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.conditional.pipeline import Results
from crm_xp._methods.conditional.regression import RegressionState, RegressionSums, RowFit

from .driver import Driver
from .outcome import Totals, laid_out, totals
from .result import DistributedConditionalFit
from .worker import PartitionRows


class _Partitions:
    def __init__(self, driver: Driver, false_alarms: float) -> None:
        self.passes, self.has_more_rows = driver.passes, driver.has_more_rows
        self.false_alarms, self.drawn = false_alarms, driver.pool.rows

    def sums(self, flagging: FlaggingModel, state: RegressionState) -> RegressionSums:
        return self.passes.total(_sums, _without_rows(flagging), state)

    def sandwich(
        self, flagging: FlaggingModel, state: RegressionState, inverse_gram: Array
    ) -> Sandwich:
        """This is the last pass, so it also takes the totals and lays out the lazy results."""
        final = _without_rows(flagging), state, self.false_alarms
        self.totals, sandwich = self.passes.total(_outcome, *final, inverse_gram)
        self.lazy = self.passes.lazily(results, *final)
        return sandwich


def fit_conditional(driver: Driver) -> DistributedConditionalFit:
    method: Conditional = driver.method
    study, partitions = driver.study, _Partitions(driver, method.false_alarms)
    found = method.estimate(study, driver.rng, driver.announce, partitions)
    driver.announce("results")
    model = Results.of(method.name, study, found).as_fit(method.result)
    result = driver.result(model, partitions.totals, *partitions.lazy)
    return DistributedConditionalFit(**vars(result))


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
    partition: PartitionRows, flagging: FlaggingModel, state: RegressionState
) -> RegressionSums:
    rows, flagging = partition.rows, _on(partition, flagging)
    with flagging.design.filled(rows, flagging.examine(rows, None)[:1]) as filled:
        return filled.sums(state)


def _outcome(
    partition: PartitionRows,
    flagging: FlaggingModel,
    state: RegressionState,
    false_alarms: float,
    inverse_gram: Array,
) -> tuple[Totals, Sandwich]:
    rows, flagging = partition.rows, _on(partition, flagging)
    fitted, found = flagging.examine(rows, false_alarms)
    with flagging.design.filled(rows, [fitted]) as filled:
        sandwich, fit = filled.sandwich(state, inverse_gram), filled.fit(state)
    return totals(partition, _report(partition, flagging, found, fit)[1]), sandwich


def results(
    partition: PartitionRows, flagging: FlaggingModel, state: RegressionState, false_alarms: float
) -> dict[str, Any]:
    rows, flagging = partition.rows, _on(partition, flagging)
    fitted, found = flagging.examine(rows, false_alarms)
    with flagging.design.filled(rows, [fitted]) as filled:
        fit = filled.fit(state)
    found, residuals = _report(partition, flagging, found, fit)
    return laid_out(partition, residuals, found.verdicts(rows.flagged.shape[1]))


def _report(
    partition: PartitionRows, flagging: FlaggingModel, found: Findings, fit: RowFit
) -> tuple[Findings, Array]:
    """The findings and the residuals to show. It records the former, and the rows' weights.

    As in memory, only the imputations of plain columns draw on the response.
    """
    if isinstance(flagging.design, Columns):
        found, partition.weights, _ = flagging.report(partition.rows, found, fit.state)
        found.record(partition.rows)
        return found, partition.residuals(fit.state.coef)
    found.record(partition.rows)
    partition.weights = fit.weights()
    return found, fit.residuals
