"""``crm-xp clean``."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from crm_xp._core.errors import InputError
from crm_xp._methods.cell_model.api import find_cells

from .changes import fillings, repairs
from .console import note, some, stage
from .decisions import has_answers
from .examined import withheld
from .formats.opening import check_same_form, open_document
from .options import hints_of, library_arguments
from .reading.table import Change, Column, Document, Table
from .report import report
from .review import write_review
from .targets import check_targets, write_all


def run(options: Namespace) -> None:
    _check_files(options)
    with stage(f"Reading {options.input}", options.quiet):
        document = open_document(options.input, hints_of(options))
        table = document.table()
    skipped = withheld(table, options.ignore)
    columns = _examined(table, skipped)
    arguments = library_arguments(options, table, columns)
    _check_named(arguments, skipped)
    decisions = arguments.get("decisions", {})
    with stage("Examining the cells", options.quiet):
        cells = find_cells(table.frame(columns), **arguments)
        suspects = cells.explain()
        skipped |= cells.unexamined
        changes = repairs(table, suspects, decisions)
        if options.fill_gaps:
            changes += fillings(table, cells.imputed, changes)
    with stage("Writing", options.quiet):
        changes = _writable(changes, document)
        writers = {
            options.output: partial(document.write, changes),
            options.review: partial(write_review, table, suspects, decisions),
        }
        write_all({path: write for path, write in writers.items() if path})
    print(report(table, skipped, changes, options))


def _check_files(options: Namespace) -> None:
    targets: list[Path] = [path for path in (options.output, options.review) if path]
    if not targets:
        raise InputError("Name the repaired copy with --output, or a workbook with --review.")
    check_targets(targets, [path for path in (options.input, options.decisions) if path])
    if options.output:
        check_same_form(options.input, options.output)
    if options.review and options.review.suffix.lower() != ".xlsx":
        raise InputError("The review is a workbook, so end its name in '.xlsx'.")
    if options.review and has_answers(options.review):
        raise InputError(f"{options.review} holds decisions, which would be lost: name a new file.")


def _examined(table: Table, skipped: dict[str, str]) -> list[Column]:
    columns = [column for column in table.columns if column.name not in skipped]
    if not any(column.style for column in columns):
        names = some([repr(column.name) for column in table.columns])
        raise InputError(f"No column holds measurements to examine, among {names}.")
    for column in columns:
        if column.strays:
            note(f"{column.describe_strays()}, which stays as it is and is not examined.")
    return columns


def _check_named(arguments: dict[str, Any], skipped: dict[str, str]) -> None:
    decided = arguments.get("decisions", {}).get("column", ())
    for name in [*arguments.get("bounds", ()), *arguments.get("circular", ()), *decided]:
        if name in skipped:
            raise InputError(
                f"Column {name!r} is not examined ({skipped[name]}), so it takes no bounds, "
                "period or decisions."
            )


def _writable(changes: list[Change], document: Document) -> list[Change]:
    locked = document.locked(changes)
    if kept := [c for c in changes if (c.row, c.column.position) in locked]:
        cells = some([f"row {c.row} of {c.column.name!r} ({c.cause})" for c in kept])
        note(f"Not changed, as formulas or merged cells: {cells}.", "warning")
    return [c for c in changes if (c.row, c.column.position) not in locked]
