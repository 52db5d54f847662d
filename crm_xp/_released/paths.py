"""The private modules and classes that pickles of format 0 name.

They need only exist: `Stored.__setstate__` reads the old objects as plain values.
"""

import sys
from types import ModuleType
from typing import Any

from .._format import revive_format_0

_CLASSES = {
    "_cellwise.rows": ["LocalRows"],
    "_cellwise.settings": ["Settings"],
    "_cellwise.spadimo": ["Scatter"],
    "_conditional.cleaner": ["Cleaner"],
    "_conditional.layout": ["Layout"],
    "_conditional.sweep": ["Rules"],
    "_conditional.normal": ["Normal"],
    "_distributed.worker": ["Patch", "Plan", "Step"],
    "_results.filler": ["NeighborFiller"],
}


def restore_old_paths() -> None:
    for path, names in _CLASSES.items():
        module = sys.modules.setdefault(f"crm_xp.{path}", ModuleType(f"crm_xp.{path}"))
        for name in names:
            vars(module).setdefault(name, type(name, (), {"__module__": module.__name__}))
    # The task graph of a pickled Dask fit also names two functions.
    sys.modules["crm_xp._cellwise.rows"].LocalRows.weigh = weigh
    vars(sys.modules["crm_xp._distributed.worker"])["take_steps"] = take_steps


def weigh(rows: Any, coef: Any, scale: float) -> None:
    rows.weigh(coef, scale)


def take_steps(table: Any, y: Any, plan: Any, patch: Any, steps: Any) -> Any:
    """A partition's lazy results."""
    from .._distributed import visit

    plan = visit.Plan(**vars(plan) | {"scaling": revive_format_0(plan.scaling)})
    return visit.take_steps(table, y, plan, visit.Patch(**vars(patch)), steps)
