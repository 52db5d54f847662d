"""The private modules that old pickles name: those of format 0, and the graphs of Dask fits.

A name there leads to today's object, or to an empty class whose instances are read as plain values.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

#: By old module, the classes that need only exist.
_RECORDS = {
    "_cells.imputation": "Imputer",
    "_cells.marginals": "Marginals TiedTails",
    "_cells.model": "CellModel RowModel",
    "_cellwise.options": "Settings",
    "_cellwise.settings": "Settings",
    "_cellwise.spadimo": "Scatter",
    "_cellwise.variants": "CrmReg Guarded Paper",
    "_conditional.cleaner": "Cleaner",
    "_conditional.judge": "Judge",
    "_conditional.layout": "Layout",
    "_conditional.line": "Line",
    "_conditional.normal": "Normal",
    "_conditional.sweep": "Rules",
    "_conditional.witness": "Witness",
    "_detectors.search": "Search",
    "_distributed.outcome": "Totals",
    "_distributed.visit": "Patch Plan Step take_steps",
    "_distributed.worker": "Patch Plan Step take_steps",
    "_inputs.schema": "Column Schema",
    "_linalg.sandwich": "Sandwich",
    "_linalg.sums": "Scatter",
    "_problem.scaling": "Scaling",
    "_results.filler": "NeighborFiller",
    "_robust.columns": "ColumnSummary",
    "_robust.standardize": "Units",
}
#: By old module, the module that has its other names now.
_MOVED = {
    "_bootstrap.result": "crm_xp",
    "_cellwise.operations": "crm_xp._methods.crm.operations",
    "_cellwise.rows": "crm_xp._methods.crm.operations",
    "_conditional.fit": "crm_xp",
    "_detectors.result": "crm_xp",
    "_detectors.search": "crm_xp",
    "_distributed.conditional": "crm_xp._legacy.dask_graphs",
    "_distributed.fit": "crm_xp.distributed",
    "_distributed.graph": "crm_xp._integrations.dask.graph",
    "_distributed.lazy": "crm_xp._integrations.dask.lazy",
    "_distributed.outcome": "crm_xp._integrations.dask.outcome",
    "_distributed.partition": "crm_xp._legacy.dask_graphs",
    "_estimators": "crm_xp",
    "_results.fits": "crm_xp",
}


def restore_old_paths() -> None:
    for path, names in _RECORDS.items():
        module = _module(path)
        for name in names.split():
            setattr(module, name, type(name, (), {"__module__": module.__name__}))
    for path, new in _MOVED.items():
        vars(_module(path))["__getattr__"] = partial(_look_up, new)


def _module(path: str) -> ModuleType:
    """An empty module, and an empty package above it unless that still exists."""
    for name in (path.partition(".")[0], path):
        module = sys.modules.setdefault(f"crm_xp.{name}", ModuleType(f"crm_xp.{name}"))
    return module


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that inspect every module must not cause an import.
        raise AttributeError(name)
    return getattr(import_module(module), name)
