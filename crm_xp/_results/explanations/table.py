"""The table that ``explain`` gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crm_xp._core.backends import move_like
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.table import Table
from crm_xp._data.standardizing.units import Units

from .sentences import Narrator
from .suspects import Suspects

_NUMBERS = ("value", "imputed", "lower", "upper", "probability")
#: A higher probability is given as 1, as in float32, so that such cells are ranked by their sizes.
_CERTAIN = 1 - 1e-7


@dataclass(frozen=True)
class Explained:
    """Columns of that table, with rows as positions, and the sizes that break its ties."""

    columns: dict[str, np.ndarray]
    size: np.ndarray

    @classmethod
    def of_cells(
        cls,
        cells: Suspects,
        table: Table,
        units: Units,
        relations: np.ndarray | None = None,
        response: str | None = None,
    ) -> "Explained":
        schema, causes = table.schema, cells.causes(units)
        narrator = Narrator(schema, move_like(units.bounds, cells.value), relations, response)
        names = np.fromiter(schema.names, object if schema.named else int)
        columns = {"row": cells.row, "column": names[schema.sources[cells.feature]]}
        shown = cells.wrapped(schema)
        columns |= {name: getattr(shown, name) for name in _NUMBERS}
        columns |= {"cause": causes, "because": np.array(narrator.sentences(cells, causes), object)}
        return cls(columns, cells.size)

    def __add__(self, other: "Explained") -> "Explained":
        columns = {name: np.r_[ours, other.columns[name]] for name, ours in self.columns.items()}
        return Explained(columns, np.r_[self.size, other.size])

    def as_table(self, table: Table, min_probability: float) -> Any:
        """The most certain first, as a frame if the user's ``table`` was one."""
        probability = self.columns["probability"]
        probability = np.where(probability > _CERTAIN, 1.0, probability)
        order = np.lexsort((-self.size, -np.nan_to_num(probability, nan=1.0)))
        order = order[~(probability[order] < min_probability)]
        columns = {name: column[order] for name, column in self.columns.items()}
        columns["probability"] = probability[order]
        if table.frame is None:
            return frames.record_array(columns)
        if (labels := frames.row_labels(table.frame)) is not None:
            columns["row"] = labels[columns["row"]].to_numpy()
        texts = {name: columns[name].tolist() for name in ("column", "cause", "because")}
        return frames.long_frame(columns | texts, table.frame)
