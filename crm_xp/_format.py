"""The stored form of results and estimators: a format number and plain values.

A pickle names one function, `blank`, and the public class. Each private record inside becomes a
dict of its fields with a tag. To rename a tag or a field, or add one, raise `FORMAT` and add a
migration.
"""

from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from typing import Any, ClassVar, TypeVar

from ._errors import CRMError

FORMAT = 1

Kind = TypeVar("Kind", bound=type)
Fields = dict[str, Any]

_TAG = "crm_xp.record"
_RECORDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored_as(tag: str) -> Callable[[Kind], Kind]:
    """Let a private dataclass be stored, under a tag that outlives its name and its place."""

    def register(kind: Kind) -> Kind:
        _RECORDS[tag], _TAGS[kind] = kind, tag
        return kind

    return register


class Stored:
    """A public class whose pickles open in later releases."""

    _exported_from: ClassVar[str] = ""  # its submodule of crm_xp, with a dot

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        ours = kind.__module__.startswith("crm_xp.")
        name = self._exported_from + kind.__name__ if ours else kind
        return blank, (name, FORMAT), self.__getstate__()

    def __getstate__(self) -> Fields:
        return {"format": FORMAT, "fields": _flatten(dict(vars(self)))}

    def __setstate__(self, state: Fields) -> None:
        if "format" not in state:  # Format 0 is the objects themselves.
            state = {"format": 0, "fields": _flatten(state, by_class=True)}
        _check_format(state["format"])
        vars(self).update(_revive(migrate(state["fields"], state["format"])))


def blank(kind: str | type, version: int) -> Any:
    """An empty object of a public class, for its pickle to fill."""
    _check_format(version)
    found = attrgetter(kind)(import_module("crm_xp")) if isinstance(kind, str) else kind
    return object.__new__(found)


def revive_format_0(record: Any) -> Any:
    """Today's record, from a private object that was pickled outside any result."""
    return _revive(migrate(_flatten(record, by_class=True), 0))


def _check_format(version: int) -> None:
    if version > FORMAT:
        raise CRMError(
            f"This pickle is in crm-xp's format {version}, and the installed release reads only "
            f"up to format {FORMAT}. Upgrade crm-xp to open it."
        )


def _walk(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(change, value))
    return {key: change(part) for key, part in value.items()} if type(value) is dict else value


def _flatten(value: Any, by_class: bool = False) -> Any:
    kind = type(value)
    if by_class and kind.__module__.startswith("crm_xp._") and not isinstance(value, Stored):
        value = {_TAG: kind.__name__, **vars(value)}
    elif kind in _TAGS:
        value = {_TAG: _TAGS[kind], **vars(value)}
    return _walk(lambda part: _flatten(part, by_class), value)


def _revive(value: Any) -> Any:
    value = _walk(_revive, value)
    return _RECORDS[value.pop(_TAG)](**value) if type(value) is dict and _TAG in value else value


def migrate(value: Any, version: int) -> Any:
    """Plain values of an earlier format, in today's. Inner records are migrated first."""

    def apply(step: Callable[[Fields], Fields], part: Any) -> Any:
        part = _walk(lambda inner: apply(step, inner), part)
        return step(part) if type(part) is dict else part

    for step in _MIGRATIONS[version:]:
        value = apply(step, value)
    return value


_TAGS_OF_0 = {
    "CellCounts": "cell counts",
    "Cleaner": "normal cleaner",
    "Column": "column",
    "ColumnSummary": "column summary",
    "NeighborFiller": "neighbor filler",
    "Normal": "scatter",
    "Replacements": "replacements",
    "Scaling": "scaling",
    "Scatter": "scatter",
    "Schema": "schema",
    "Search": "spadimo search",
    "Totals": "totals",
    "Units": "units",
    "Variation": "variation",
}


def _from_0(old: Fields) -> Fields:
    new, kind = dict(old), old.get(_TAG)
    if kind:
        new[_TAG] = _TAGS_OF_0.get(kind)
    if kind == "ColumnSummary":
        new["fill_values"] = old["median"][:, None] * float("nan")
    if kind == "Units":
        new["flaggable"] = old["scale"] < 0
    if kind == "Scaling":
        new["x"] = old["x"] | {"flaggable": new.pop("flaggable")}
    if kind == "Scatter":
        del new["spread"], new["cutoffs"]
    if kind == "CellCounts":
        new["extreme"] = 0 * old["flagged"]
    if kind == "Cleaner":
        new["units"], layout = new.pop("scaling")["x"], new.pop("layout")
        new |= {name: layout[name] for name in ("columns", "origin", "by_size")}
        new |= {name: layout["rules"][name] for name in ("free", "false_alarms", "inflation")}
    if kind == "Replacements":
        new["probability"] = None
    if "progress" in old:  # an estimator
        new |= {"missing_y": "error", "unseen_levels": "error"}
    if "_filler" in old:  # a regression
        new["_credible_distance"] = 1e3 * old["_filler"]["units"]["columns"]["reach"]
    if "_cutoffs" in old:  # a cellwise one
        new["_extreme_cells"] = ()
    return new


_MIGRATIONS = [_from_0]
