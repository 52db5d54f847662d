"""The tasks that the graphs of pickled Dask fits name. Each converts its arguments to today's."""

from typing import Any

from crm_xp._format import TAG, Fields, flatten, map_records, migrate, revive
from crm_xp._integrations.dask import conditional, partition, worker
from crm_xp._methods.crm.options import Settings
from crm_xp._methods.crm.variants import VARIANTS

from .migrations import TAGS_OF_CLASSES


def read_and_apply(_: Any, schema: Any, *inputs: Any) -> Any:
    """Format 0 had no sample weights, and no missing responses."""
    return _take_steps(0, schema, False, *inputs[:4], [], [], *inputs[4:])


def apply_to_partition(_: Any, *inputs: Any) -> Any:
    return _take_steps(1, *inputs)


def _results(rows: Any, model: Any, state: Any, false_alarms: float) -> Any:
    return conditional.results(rows, model, state, false_alarms)


def _take_steps(version: int, schema: Any, *inputs: Any) -> Any:
    *data, plan, patch, steps = inputs
    settings = plan.settings
    if settings:
        variant = VARIANTS[type(settings.variant).__name__.lower()]
        settings = Settings(**vars(settings) | {"variant": variant})
    scaling, schema = _revived((plan.scaling, schema), version)
    plan = worker.Plan(**vars(plan) | {"scaling": scaling, "settings": settings})
    steps = [worker.Step(step.function, _revived(step.arguments, version)) for step in steps]
    patch = worker.Patch(**vars(patch))
    return partition.apply_to_partition(worker.take_steps, schema, *data, plan, patch, steps)


def _revived(objects: Any, version: int) -> Any:
    """A graph holds the private objects themselves, in any format."""

    def tagged(record: Fields) -> Fields:
        return record | {TAG: TAGS_OF_CLASSES[record[TAG]]}

    plain = flatten(objects, by_class=True)
    return revive(migrate(map_records(tagged, plain) if version else plain, version))
