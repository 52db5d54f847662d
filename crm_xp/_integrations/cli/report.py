"""What ``crm-xp clean`` prints."""

from argparse import Namespace
from collections import Counter
from math import isnan

import pandas as pd

from .changes import GAP
from .console import count
from .reading.table import Change, Table

_MOST_LISTED = 20  # so that the report fits a terminal


def report(table: Table, skipped: dict[str, str], changes: list[Change], options: Namespace) -> str:
    columns = [column for column in table.columns if column.name not in skipped]
    lines = [f"Examined {count(len(table.rows), 'row')} in {count(len(columns), 'column')}."]
    if skipped:
        lines.append(f"Not examined: {', '.join(f'{n} ({why})' for n, why in skipped.items())}.")
    lines += _changes(changes, options)
    gaps = sum(int(pd.isna(column.values).sum()) - len(column.strays) for column in columns)
    if (left := gaps - sum(isnan(change.old) for change in changes)) > 0:
        lines.append(
            f"Left {count(left, 'gap')}{'' if options.fill_gaps else '; see --fill-gaps'}."
        )
    return "\n".join(
        lines + [f"Wrote {path}." for path in (options.output, options.review) if path]
    )


def _changes(changes: list[Change], options: Namespace) -> list[str]:
    if not changes:
        return ["No cell was changed."]
    by_column = Counter(change.column.name for change in changes).most_common()
    n_gaps = sum(change.cause == GAP for change in changes)
    verb, gaps = "Changed" if options.output else "Would change", f" ({count(n_gaps, 'gap')})"
    counts = ", ".join(f"{n:,} in {name}" for name, n in by_column)
    lines = [f"{verb} {count(len(changes), 'cell')}{gaps if n_gaps else ''}: {counts}."]
    listed = changes if options.list_all else changes[:_MOST_LISTED]
    rows = [("row", "column", "was", "now", "cause"), *map(_describe, listed)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(listed) < len(changes):
        lines.append(f"  and {len(changes) - len(listed):,} more; see --list-all or --review.")
    return lines


def _describe(change: Change) -> tuple[str, ...]:
    style = change.column.style
    old = style.write(change.old) if style and not isnan(change.old) else ""
    return str(change.row), change.column.name, old, change.text, change.cause
