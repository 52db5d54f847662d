"""The suspect cells of a table, with all that is known of each, and their causes."""

from dataclasses import dataclass, fields, replace

import numpy as np

from crm_xp._core.backends import map_arrays, move_like, to_numpy
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.units import Units
from crm_xp._results.cells import Replacements
from crm_xp._results.faults import DECIDED, IN_TIME, SIGN, SWAP, UNNAMED, ZERO, is_nines

CAUSES = (
    "code",
    "out of bounds",
    "decimal slip",
    "sign",
    "swap",
    "extreme",
    "inconsistent",
    "decided",
    *IN_TIME.values(),
)
#: The probability of the range that a row leads one to expect.
LEVEL = 0.95
#: Robust standard deviations from the median, past which a cell is extreme on its own.
EXTREME_ALONE = 3.0


@dataclass(frozen=True)
class Suspects:
    """One entry for each cell, on the host and in the user's units. What is unknown is NaN."""

    row: np.ndarray
    feature: np.ndarray
    value: np.ndarray
    imputed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    fault: np.ndarray
    size: np.ndarray  # of its residual, which ranks cells that are equally certain
    extreme: np.ndarray  # whether it stands out in its column alone
    basis: np.ndarray  # (cells, k) the features that its range rests on most, padded with -1
    basis_values: np.ndarray
    relation: np.ndarray  # the index of an exact relation that gives its value, or -1
    level: np.ndarray  # that its unit's other rows give

    @classmethod
    def without_model(cls, cells: Replacements, units: Units) -> "Suspects":
        """Flagged cells of which only the imputations are known."""
        cells, columns = cells.on_host(), map_arrays(to_numpy, units.columns)
        cells = map_arrays(lambda field: field[~np.isnan(cells.value)], cells)
        unknown, none = np.full_like(cells.value, np.nan), np.full(len(cells.row), -1)
        distance = np.abs(cells.value - columns.median[cells.feature])
        return cls(
            cells.row,
            cells.feature,
            cells.value,
            cells.imputed,
            lower=unknown,
            upper=unknown,
            probability=unknown,
            fault=np.zeros_like(unknown),
            size=np.abs(cells.deviation),
            extreme=distance > EXTREME_ALONE * columns.spread[cells.feature],
            basis=none[:, None],
            basis_values=unknown[:, None],
            relation=none,
            level=unknown,
        )

    @classmethod
    def joined(cls, parts: list["Suspects"]) -> "Suspects":
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )

    def where(self, mask: np.ndarray) -> "Suspects":
        return map_arrays(lambda field: field[mask], self)

    def wrapped(self, schema: Schema) -> "Suspects":
        """As the user records them. A range that passes a circle's end has ``lower > upper``."""
        names = ("value", "imputed", "lower", "upper")
        own = {name: schema.wrapped(getattr(self, name), self.feature) for name in names}
        return replace(self, **own, basis_values=schema.wrapped(self.basis_values, self.basis))

    def causes(self, units: Units) -> np.ndarray:
        """A fault that gives the true value says more than a broken bound, so it comes first."""
        units, fault = move_like(units, self.value), self.fault
        is_fill = (units.columns.fill_values[self.feature] == self.value[:, None]).any(axis=1)
        with np.errstate(all="ignore"):
            is_code = is_fill | (fault == ZERO) | (self.extreme & is_nines(self.value))
        rules = {
            "decided": fault == DECIDED,
            **{name: fault == number for number, name in IN_TIME.items()},
            "swap": fault >= SWAP,
            "sign": fault == SIGN,
            "decimal slip": (fault > UNNAMED) & (fault < SIGN),
            "code": is_code,
            "out of bounds": units.within_bounds(self.value, self.feature) != self.value,
            "extreme": self.extreme,
        }
        return np.select(list(rules.values()), list(rules), "inconsistent")
