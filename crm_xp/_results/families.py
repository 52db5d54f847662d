"""What a fit to a yes or no, a share or a count adds to its result."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from crm_xp._core.backends import Array, move_like
from crm_xp._core.errors import InputError
from crm_xp._core.statistics.families import Family
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.outcomes import read_offset
from crm_xp._data.inputs.table import Table
from crm_xp._format import stored_as


@stored_as("family fit")
@dataclass(frozen=True)
class FamilyFit:
    family: Family  # with what it learned of the bad responses and the variance
    deviance: float
    null_deviance: float
    labels: tuple[Any, ...] | None = None  # that 0 and 1 stand for
    has_offset: bool = False

    @property
    def explained(self) -> float:
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else 1.0

    def facts(self) -> dict[str, str]:
        event = {"Event": f"{self.labels[1]!r}, against {self.labels[0]!r}"} if self.labels else {}
        return (
            event
            | self.family.facts()
            | {
                "Deviance": f"{self.deviance:.6g}, and {self.null_deviance:.6g} with no slopes",
                "Deviance explained": f"{self.explained:.4f}",
            }
        )

    def ratios(self, coef: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(coef)

    def label(self, y: np.ndarray) -> list[Any]:
        return [self.labels[int(value)] if self.labels else f"{value:g}" for value in y.tolist()]


def offset_of_new_rows(fit: FamilyFit | None, offset: Any, X: Any, table: Table) -> Array | float:
    """As it is given, or from the column of ``X`` that gave it in the fit."""
    if not (fit and fit.has_offset):
        if offset is not None:
            raise InputError("This fit had no offset: leave it out, or refit with one.")
        return 0.0
    offset = dict(table.schema.roles).get("offset") if offset is None else offset
    frame = frames.as_frame(X, "X") if isinstance(offset, str) else None
    offset = (
        frame[offset].to_native()
        if isinstance(frame, nw.DataFrame) and offset in frame.columns
        else offset
    )
    if offset is None or isinstance(offset, str):
        raise InputError(
            "This fit had an offset, so new rows need theirs: pass it, or offset=0 for the rate."
        )
    return (
        float(offset)
        if isinstance(offset, int | float)
        else move_like(read_offset(offset, table), table.values)
    )
