"""The limits on a formula's size, each checked before the work that it would cause."""

from collections.abc import Iterable
from typing import Any

from crm_xp._core.errors import InputError
from crm_xp._data.inputs.table import check_table_memory

from .expressions import Call

#: The products of terms that one operator may form. formulaic takes about a second for as many.
MOST_PRODUCTS = 100_000
#: The columns that a design may have beyond the features that it is made from.
MOST_ADDED_COLUMNS = 10_000
#: The categorical factors of one term. Choosing contrasts for ten takes formulaic minutes.
MOST_CROSSED = 7

#: By transform, the keyword of its second argument, which sets its number of columns.
_WIDTHS = dict.fromkeys(("bs", "cc", "cr", "cs"), "df") | {"poly": "degree", "hashed": "levels"}
_REMEDY = "Use fewer interactions, levels or knots."


def check_expansion(tree: Any, n_dot: int) -> None:
    """Of formulaic's syntax tree, in which a dot stands for ``n_dot`` terms."""
    nodes = [tree]
    counts: dict[int, int] = {}
    for node in nodes:  # Not by recursion: a sum of many terms is a deep tree.
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        counts[id(node)] = _count_terms(node, parts, n_dot)


def _count_terms(node: Any, parts: list[int], n_dot: int) -> int:
    """At most, since repeated ones count."""
    match getattr(getattr(node, "operator", None), "symbol", None), parts:
        case None, _:
            return 1
        case ".", _:
            return n_dot
        case ":", [left, right]:
            return _checked(left * right)
        case "*", [left, right]:
            return left + right + _checked(left * right)
        case "**" | "^", [base, _]:
            power = str(node.args[1])
            # Even a single term is multiplied that many times.
            return _checked(base ** _checked(int(power))) if power.isdigit() else base
    return sum(parts)


def _checked(n_products: int) -> int:
    if n_products > MOST_PRODUCTS:
        raise InputError(
            f"The formula multiplies out to over {MOST_PRODUCTS:,} products of terms, which is the "
            f"limit. {_REMEDY}"
        )
    return n_products


def check_arguments(calls: Iterable[Call]) -> None:
    for call in (call for call in calls if call.function in _WIDTHS):
        width = call.arguments.get(1) or call.arguments.get(_WIDTHS[call.function], "")
        if width.isdigit():
            check_design(0, int(width), 0, call.text)


def check_interaction(term: str, n_categorical: int) -> None:
    if n_categorical > MOST_CROSSED:
        raise InputError(
            f"The term {term} crosses {n_categorical} categorical factors, and the limit is "
            f"{MOST_CROSSED}. Make one column of X from their combinations."
        )


def check_design(n_rows: int, n_columns: int, n_features: int, widest: str) -> None:
    """``widest`` is the term that has most of the ``n_columns``."""
    remedy = f"Its widest term is {widest}. {_REMEDY}"
    if n_columns > n_features + MOST_ADDED_COLUMNS:
        raise InputError(
            f"The formula makes about {n_columns:,} columns, and the limit is "
            f"{MOST_ADDED_COLUMNS:,} more than the columns and dummies that it uses. {remedy}"
        )
    check_table_memory(n_rows, n_columns, "The formula's design", remedy)
