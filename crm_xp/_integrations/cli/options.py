"""The options that both commands have, for the readers and for the library."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

from .decisions import read_decisions
from .reading.table import Column, Hints, Table


def hints_of(options: Namespace) -> Hints:
    return Hints(**{field.name: getattr(options, field.name) for field in fields(Hints)})


def library_arguments(options: Namespace, table: Table, examined: list[Column]) -> dict[str, Any]:
    """Only those that were given, so that the library's defaults hold for the rest."""
    arguments = {
        "protect": _protected([table[name].name for name in options.protect], examined),
        "bounds": {table[name].name: ends for name, ends in options.bounds} or None,
        "circular": {table[name].name: period for name, period in options.circular} or None,
        "false_alarms": options.false_alarms,
        "decisions": options.decisions and read_decisions(options.decisions, table),
    }
    return {name: value for name, value in arguments.items() if value is not None}


def _protected(names: list[str], examined: list[Column]) -> list[str] | None:
    """A list replaces the library's own choice of the two-valued columns, so they join it."""
    if not names:
        return None
    return [c.name for c in examined if c.name in names or pd.Series(c.values).nunique() == 2]
