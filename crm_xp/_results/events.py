"""The flagged cells of a log, joined into runs."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import map_arrays
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.table import Table
from crm_xp._data.inputs.times import UNRELATED
from crm_xp._data.panels import time_order, times_of

from .cells import Replacements
from .faults import DRIFT, IN_TIME, OFFSET, SPIKE, STUCK


def find_events(cells: Replacements, table: Table) -> dict[str, np.ndarray]:
    """With a feature, a first and a last row for each. Gaps within a run do not end it."""
    (order, clock), cells = time_order(table), cells.on_host()
    place = np.argsort(order)[cells.row]
    index = np.lexsort((place, cells.feature))
    cells, place = map_arrays(lambda field: field[index], cells), place[index]
    flagged = ~np.isnan(cells.value)
    rank = (place - np.cumsum(~flagged))[flagged]
    cells, place = map_arrays(lambda field: field[flagged], cells), place[flagged]
    fault = np.where(np.isin(cells.fault, list(IN_TIME)), cells.fault, 0)
    goes_on = (np.diff(rank) == 1) & (np.diff(cells.feature) == 0) & (np.diff(fault) == 0)
    goes_on &= np.diff(clock[place]) < UNRELATED
    first = np.flatnonzero(np.r_[True, ~goes_on][: len(place)])
    last, error = np.r_[first[1:], len(place)][: len(first)] - 1, cells.value - cells.imputed
    count = last - first + 1

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(values, first) / count if len(first) else values)

    # Codes, and cells that the table's model or a person flagged, are named by their shape.
    shape = np.where(
        count == 1, SPIKE, np.where(cells.value[first] == cells.value[last], STUCK, OFFSET)
    )
    fault = np.where(fault[first] == 0, shape, fault[first]).astype(int)
    return {
        "feature": cells.feature[first],
        "first": cells.row[first],
        "last": cells.row[last],
        "cause": np.array([IN_TIME[own] for own in fault.tolist()], dtype=object),
        "size": np.where(fault == DRIFT, error[last], mean(error)),
        "probability": mean(cells.probability),
        "cells": count,
    }


def tabulate_events(cells: Replacements, table: Table) -> Any:
    """In the order of their starts, as a frame if the user's ``table`` was one."""
    events, schema, (ticks, codes) = find_events(cells, table), table.schema, times_of(table)
    order, time = np.argsort(ticks[events["first"]], kind="stable"), schema.factors.time
    events = {name: column[order] for name, column in events.items()}
    names = np.fromiter(schema.names, object if schema.named else int)
    columns = {"column": names[schema.sources[events.pop("feature")]]}
    first, last = events.pop("first"), events.pop("last")
    if codes is not None:
        columns["unit"] = np.fromiter((*schema.factors.units.levels, None), object)[codes[first]]
    columns |= {"start": time.shown(ticks[first]), "end": time.shown(ticks[last])} | events
    if table.frame is None:
        return frames.record_array(columns)
    texts = {name: own.tolist() for name, own in columns.items() if own.dtype == object}
    frame = nw.from_native(frames.long_frame(columns | texts, table.frame))
    if time.zone:
        ends = nw.col("start", "end").dt.replace_time_zone("UTC").dt.convert_time_zone(time.zone)
        frame = frame.with_columns(ends)
    return frame.to_native()
