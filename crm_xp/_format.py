"""The stored form of results and estimators: a format number and plain values.

A pickle names one function, `blank`, and the public class. Each private record inside becomes a
dict of its fields with a tag. To rename a tag or a field, or add one, raise `FORMAT` and add a
migration in `_legacy/migrations.py`.
"""

from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from typing import Any, ClassVar, TypeVar

from ._core.errors import CRMError

FORMAT = 3

Kind = TypeVar("Kind", bound=type)
Fields = dict[str, Any]

TAG = "crm_xp.record"
_RECORDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}
#: Step i takes a record from format i to i + 1. The legacy package fills this in.
MIGRATIONS: list[Callable[[Fields], Fields]] = []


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
        return {"format": FORMAT, "fields": flatten(dict(vars(self)))}

    def __setstate__(self, state: Fields) -> None:
        if "format" not in state:  # Format 0 is the objects themselves.
            state = {"format": 0, "fields": flatten(state, by_class=True)}
        check_format(state["format"])
        vars(self).update(revive(migrate(state["fields"], state["format"])))


def blank(kind: str | type, version: int) -> Any:
    """An empty object of a public class, for its pickle to fill."""
    check_format(version)
    found = attrgetter(kind)(import_module("crm_xp")) if isinstance(kind, str) else kind
    return object.__new__(found)


def check_format(version: int) -> None:
    if version > FORMAT:
        raise CRMError(
            f"This pickle is in crm-xp's format {version}, and the installed release reads only "
            f"up to format {FORMAT}. Upgrade crm-xp to open it."
        )


def _walk(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(change, value))
    return {key: change(part) for key, part in value.items()} if type(value) is dict else value


def flatten(value: Any, by_class: bool = False) -> Any:
    kind = type(value)
    if by_class and kind.__module__.startswith("crm_xp._") and not isinstance(value, Stored):
        value = {TAG: kind.__name__, **vars(value)}
    elif kind in _TAGS:
        # Its fields alone, without the properties that it has cached.
        value = {TAG: _TAGS[kind]} | {
            part.name: getattr(value, part.name) for part in fields(value)
        }
    return _walk(lambda part: flatten(part, by_class), value)


def revive(value: Any) -> Any:
    value = _walk(revive, value)
    return _RECORDS[value.pop(TAG)](**value) if type(value) is dict and TAG in value else value


def map_records(change: Callable[[Fields], Fields], value: Any) -> Any:
    """Plain values with ``change`` applied to each dict among them, the inner ones first."""
    value = _walk(lambda part: map_records(change, part), value)
    return change(value) if type(value) is dict else value


def migrate(value: Any, version: int) -> Any:
    """Plain values of an earlier format, in today's."""
    for step in MIGRATIONS[version:]:
        value = map_records(step, value)
    return value
