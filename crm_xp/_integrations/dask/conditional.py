"""The conditional method on partitions. The driver's model flags and fills them in each pass."""

from typing import Any

from crm_xp._core.backends import Array
from crm_xp._core.linalg.sandwich import Sandwich
from crm_xp._data.reading import Inputs
from crm_xp._methods.conditional.flagging import FlaggingModel
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.conditional.pipeline import Results
from crm_xp._methods.conditional.regression import RegressionState, RegressionSums
from crm_xp._methods.conditional.study import OnColumns

from .driver import Driver
from .outcome import Totals, row_results, totals
from .result import DistributedConditionalFit
from .worker import PartitionRows


class _Partitions:
    def __init__(self, driver: Driver, false_alarms: float) -> None:
        self.passes, self.has_more_rows = driver.passes, driver.has_more_rows
        self.false_alarms, self.drawn = false_alarms, driver.pool.rows

    def sums(self, flagging: FlaggingModel, state: RegressionState) -> RegressionSums:
        return self.passes.total(_sums, flagging, state)

    def sandwich(
        self, flagging: FlaggingModel, state: RegressionState, inverse_gram: Array
    ) -> Sandwich:
        """This is the last pass, so it also takes the totals and lays out the lazy results."""
        final = flagging, state, self.false_alarms
        self.totals, sandwich = self.passes.total(_outcome, *final, inverse_gram)
        self.lazy = self.passes.lazily(results, *final)
        return sandwich


def fit_conditional(method: Conditional, driver: Driver) -> DistributedConditionalFit:
    study = OnColumns(Inputs(driver.table, [driver.response]), driver.problem)
    partitions = _Partitions(driver, method.false_alarms)
    found = method.estimate(study, driver.rng, driver.announce, partitions)
    driver.announce("results")
    model = Results.of(method.name, study, found).as_fit(method.result)
    result = driver.result(model, partitions.totals, *partitions.lazy)
    return DistributedConditionalFit(**vars(result))


def _sums(
    partition: PartitionRows, flagging: FlaggingModel, state: RegressionState
) -> RegressionSums:
    with flagging.design.filled(
        partition.rows, flagging.examine(partition.rows, None)[:1]
    ) as filled:
        return filled.sums(state)


def _outcome(
    partition: PartitionRows,
    flagging: FlaggingModel,
    state: RegressionState,
    false_alarms: float,
    inverse_gram: Array,
) -> tuple[Totals, Sandwich]:
    fitted, found = flagging.examine(partition.rows, false_alarms)
    with flagging.design.filled(partition.rows, [fitted]) as filled:
        sandwich = filled.sandwich(state, inverse_gram)
    found, partition.weights, _ = flagging.report(partition.rows, found, state)
    found.record(partition.rows)
    return totals(partition, state.coef), sandwich


def results(
    partition: PartitionRows, flagging: FlaggingModel, state: RegressionState, false_alarms: float
) -> dict[str, Any]:
    rows = partition.rows
    found, partition.weights, _ = flagging.report(
        rows, flagging.examine(rows, false_alarms)[1], state
    )
    found.record(rows)
    return row_results(partition, state.coef, 0.0, found.verdicts(rows.flagged.shape[1]))
