"""Copies of results that hold nothing of their training rows."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

from crm_xp._core.errors import NoTrainingRows
from crm_xp._format import Stored, stored_as

from .summary import Summary

Result = TypeVar("Result", bound="Learned")

#: The fields, in any result, that have an entry for each row or for some of the rows.
ROW_FIELDS = frozenset(
    {
        "weights",
        "residuals",
        "rejected_rows",
        "_rejected_responses",
        "_labels",
        "_trusted",
        "_memberships",
    }
    | {"imputed", "cell_outliers", "cell_deviations", "repaired_rows", "_replacements", "_flagged"}
)


@stored_as("digest")
@dataclass(frozen=True)
class Digest:
    """What a result said of its rows while it had them."""

    text: str  # its repr
    facts: dict[str, str] | None = None  # of a regression's summary
    summary: Summary | None = None  # of a table's flags


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Learned(Stored):
    """A result that can serve new rows without those that it was learned from."""

    _digest: Digest | None = None  # once the rows are dropped

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if self._digest and name in ROW_FIELDS & self.__dataclass_fields__.keys():
                raise NoTrainingRows(
                    f"{'This' if name.startswith('_') else name} needs the training rows, which "
                    "without_data() left out of this copy. Use the original fit, or pass rows to "
                    "a method that takes them."
                )
            return object.__getattribute__(self, name)  # It raises a property's own error again.


def drop_rows(result: Result, digest: Digest, **changes: Any) -> Result:
    schema = vars(result)["_schema"].plain()
    return copy_with(result, ROW_FIELDS, _schema=schema, _digest=digest, **changes)


def copy_with(result: Any, dropped: frozenset[str] = frozenset(), **changes: Any) -> Any:
    """As `dataclasses.replace`, which would ask for the fields that are gone."""
    copy, names = object.__new__(type(result)), {field.name for field in fields(result)} - dropped
    vars(copy).update(
        {name: part for name, part in vars(result).items() if name in names} | changes
    )
    return copy
