"""The options that both commands have, for the readers and for the library."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from .decisions import read_decisions
from .reading.table import Hints, Table


def hints_of(options: Namespace) -> Hints:
    return Hints(**{field.name: getattr(options, field.name) for field in fields(Hints)})


def library_arguments(options: Namespace, table: Table) -> dict[str, Any]:
    """Only those that were given, so that the library's defaults hold for the rest."""
    arguments = {
        "protect": [table[name].name for name in options.protect] or None,
        "bounds": {table[name].name: ends for name, ends in options.bounds} or None,
        "false_alarms": options.false_alarms,
        "decisions": options.decisions and read_decisions(options.decisions, table),
    }
    return {name: value for name, value in arguments.items() if value is not None}
