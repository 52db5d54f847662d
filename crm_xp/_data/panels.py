"""Reading a table's units, times and absorbed factors, and the rows that those leave to a fit."""

import re
from collections.abc import Sized
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from crm_xp._core.backends import backend_of, move_like, to_numpy
from crm_xp._core.errors import InputError

from .inputs.factors import each_factor, lacking, learn_factors, new_memberships
from .inputs.groups import with_codes
from .inputs.response import Response, check_length, warn_of_another_order
from .inputs.table import Table

#: Few long blocks allow for slow noise, and Student's t for their being few. 2,000 times make 13.
_FEWEST_BLOCKS, _BLOCKS_POWER = 10, 1 / 3
_NESTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'|\([^()]*\)|\{[^{}]*\}")
_NAME = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?\s*")


def split_at_bar(formula: str) -> tuple[str, list[str]]:
    """``"y ~ x | firm + year"`` as ``"y ~ x"`` and the factors' names."""
    masked, n_nested = formula, 1
    while n_nested:
        masked, n_nested = _NESTED.subn(lambda found: "_" * len(found[0]), masked)
    if (bar := masked.find("|")) < 0 or "~" in masked[bar:]:
        return formula, []
    cuts = [bar, *(j for j in range(bar, len(masked)) if masked[j] == "+"), len(masked)]
    names = [_NAME.fullmatch(formula[start + 1 : end]) for start, end in pairwise(cuts)]
    if not all(names):
        raise InputError(
            f"After the | in {formula!r}, list the columns to absorb, as in 'y ~ x | firm + year'. "
            "To absorb an interaction, make it a column. For a logical or, write I(a | b)."
        )
    return formula[:bar], list(dict.fromkeys(found[1] or found[2] for found in names if found))


def factor_names(units: Any, absorb: Any, time: Any) -> list[str]:
    return [own for own in (units, time, *each_factor(absorb)) if isinstance(own, str)]


def with_factors(table: Table, X: Any, units: Any, absorb: Any, time: Any) -> Table:
    """A table to learn from."""
    if units is None and time is None and not each_factor(absorb):
        return table
    _check_lengths(table, units, absorb, time)
    if time is not None and (circles := [own.name for own in table.schema.columns if own.circle]):
        raise InputError(
            f"circular cannot go with time, since {circles[0]!r} would jump whenever it wraps. "
            "Replace it with its sine and cosine, or protect it."
        )
    factors, memberships = learn_factors(X, units, absorb, time)
    return replace(table, schema=replace(table.schema, factors=factors), memberships=memberships)


def with_memberships(
    table: Table, units: Any = None, absorb: Any = None, time: Any = None
) -> Table:
    """New rows, with the labels that are given beside them."""
    if units is None and absorb is None and time is None:
        return table
    _check_lengths(table, units, absorb, time)
    own = new_memberships(table.schema.factors, table.frame, units, absorb, time)
    found = {name: part for name, part in vars(own).items() if part is not None}
    return replace(table, memberships=replace(table.memberships or own, **found))


def times_of(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows' ticks, and the codes of their units."""
    factors, own = table.schema.factors, table.memberships
    if own is None or own.ticks is None:
        raise lacking(factors.time)
    if factors.units and own.units is None:
        raise lacking(factors.units)
    return own.ticks, own.units


def time_order(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """As `Time.clock`. A row whose unit is not known has no neighbours."""
    ticks, codes = times_of(table)
    codes = codes if codes is None else np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    order, clock = table.schema.factors.time.clock(ticks, codes)
    return order, clock


def in_time_blocks(response: Response, table: Table) -> Response:
    """With blocks of time for its groups, unless it has some. Errors may be correlated in those."""
    if response.groups is not None or not (table.schema.factors and table.schema.factors.time):
        return response
    times, rank = np.unique(times_of(table)[0], return_inverse=True)
    n_blocks = min(len(times), max(_FEWEST_BLOCKS, round(len(times) ** _BLOCKS_POWER)))
    return with_codes(response, rank * n_blocks // len(times), table)


def _check_lengths(table: Table, units: Any, absorb: Any, time: Any) -> None:
    given = [("units", units), ("time", time), *(("absorb", own) for own in each_factor(absorb))]
    for role, own in given:
        if own is not None and not isinstance(own, str):
            length = (*getattr(own, "shape", ()), len(own) if isinstance(own, Sized) else 1)[0]
            check_length(role, length, table.values.shape[0])
            warn_of_another_order(own, role, table)


def with_left_out(table: Table, responses: list[Response]) -> Table:
    """A row with no weight must not tell of its unit's level either."""
    if table.memberships is None or any(own.weights is None for own in responses):
        return table
    left_out = np.all([to_numpy(own.weights) == 0 for own in responses], axis=0)
    return replace(table, memberships=replace(table.memberships, left_out=left_out))


def for_absorbing(response: Response, table: Table, counts: bool) -> Response:
    """With the first factor for its groups, and no weight for the rows that fit themselves."""
    factors, memberships = table.schema.factors, table.memberships
    if not (factors and memberships and memberships.absorbed):
        return response
    used = np.ones(table.values.shape[0], bool)
    used = used if response.weights is None else to_numpy(response.weights) > 0
    for factor, codes in zip(factors.absorbed, memberships.absorbed, strict=True):
        if len(rows := np.flatnonzero(used & (codes < 0))):
            raise InputError(
                f"{factor.name!r} is absorbed, but has no label in {table.describe_row(rows[0])}. "
                "Drop such rows, or give them a level of their own."
            )
    positive = to_numpy(response.values) > 0 if counts else None
    aside = move_like(used & ~_informative(used, memberships.absorbed, positive), table.values)
    backend, response = backend_of(table.values), replace(response, set_aside=aside)
    with backend.current():
        if bool(backend.xp.any(aside)):
            xp, weights = backend.xp, response.weights
            weights = xp.ones_like(table.values[:, 0]) if weights is None else weights
            response = replace(response, weights=xp.where(aside, 0.0, weights))
    own = response.groups is not None
    return response if own else with_codes(response, memberships.absorbed[0], table)


def _informative(used: np.ndarray, factors: tuple[np.ndarray, ...], positive: Any) -> np.ndarray:
    """Without the rows that are alone in a level, or in one that has no ``positive`` count.

    Dropping those of one factor can leave further ones in another.
    """
    while True:
        before = used
        for codes in factors:
            used = used & (np.bincount(codes + 1, used)[codes + 1] > 1)
            if positive is not None:
                used = used & (np.bincount(codes + 1, used & positive)[codes + 1] > 0)
        if not used.any():
            raise InputError(
                "Every row is alone in a level that is absorbed, or in one whose counts are all 0, "
                "so none is left for the slopes. Absorb factors with several rows to a level."
            )
        if (used == before).all():
            return used
