"""``crm-xp fit``."""

import inspect
import re
from argparse import Namespace
from importlib import import_module
from typing import Any

import pandas as pd

from crm_xp._core.errors import InputError

from .arguments import METHODS
from .console import count, note, some, stage
from .formats.opening import open_document
from .options import hints_of, library_arguments
from .reading.table import Column, Table

_ROLES = {"sample_weight": "weights", "groups": "groups", "offset": "offset"}


def run(options: Namespace) -> None:
    if not re.search(r"\S\s*~", options.formula):
        raise InputError(f"{options.formula!r} is no formula: write one like 'y ~ a + b'.")
    with stage(f"Reading {options.input}", options.quiet):
        table = open_document(options.input, hints_of(options)).table()
    regression = getattr(import_module("crm_xp"), METHODS[options.method])
    arguments = _arguments(options, table, regression)
    roles = [table[arguments[role]] for role in _ROLES if role in arguments]
    for column in [*_used(options.formula, table), *roles]:
        if column.strays:
            raise InputError(f"{column.describe_strays()}: mend that, or give --missing-values.")
    for column in _used(options.formula.partition("~")[0], table):
        if rows := table.rows[pd.isna(column.values)].tolist():
            note(f"Left out, with no {column.name!r}: {count(len(rows), 'row')} ({some(rows)}).")
    with stage("Fitting", options.quiet):
        fit = regression(table.frame(table.columns), options.formula, missing_y="drop", **arguments)
        summary = fit.summary()
    print(summary)


def _arguments(options: Namespace, table: Table, regression: Any) -> dict[str, Any]:
    left, _, right = options.formula.partition("~")
    others = {getattr(options, flag) for flag in _ROLES.values()}
    others |= {column.name for column in _used(left, table)}
    predictors = [column for column in _used(right, table) if column.name not in others]
    arguments = library_arguments(options, table, predictors)
    if "decisions" in arguments:
        # A review covers the whole table, and the formula may use only some of it.
        answers = pd.DataFrame(arguments["decisions"])
        used = {column.name for column in _used(options.formula, table)} | others
        arguments["decisions"] = answers[answers["column"].isin(used)]
    arguments |= {role: name for role, flag in _ROLES.items() if (name := getattr(options, flag))}
    if options.family not in (None, "normal"):
        arguments["family"] = options.family
    for name in arguments:
        if name not in inspect.signature(regression).parameters:
            raise InputError(f"--method {options.method} takes no --{name.replace('_', '-')}.")
    return arguments


def _used(formula: str, table: Table) -> list[Column]:
    """The columns that a formula, or a side of it, names. A dot stands for all."""
    names = {quoted or word for quoted, word in re.findall(r"`([^`]*)`|([\w.]+)", formula)}
    return [column for column in table.columns if names & {column.name, "."}]
