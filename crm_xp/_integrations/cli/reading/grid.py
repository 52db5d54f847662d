"""All the cells of a text file or a sheet, before it is known where the table is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_BATCH = 2000  # rows held as Python's strings at a time, which take ten times the room of Arrow's
_SAMPLE = 1000  # rows that tell a column's kind and style


@dataclass(frozen=True)
class Grid:
    texts: list[Any]  # an Arrow array for each column, without the spaces around a cell
    lengths: np.ndarray  # each row's number of fields
    separator: str | None = None  # None for a sheet
    numbers: np.ndarray | None = None  # the cells that a sheet stores as numbers, and else NaN

    @classmethod
    def of_rows(cls, rows: Iterable[Sequence[str]], separator: str | None = None) -> "Grid":
        rows, batches, lengths = iter(rows), [], []
        while batch := list(islice(rows, _BATCH)):
            lengths.append(np.fromiter(map(len, batch), int))
            columns = (pa.array(cells, pa.string()) for cells in zip_longest(*batch, fillvalue=""))
            batches.append([pc.utf8_trim_whitespace(column) for column in columns])
        for arrays, own in zip(batches, lengths, strict=True):
            arrays += [pa.repeat("", len(own))] * (max(map(len, batches)) - len(arrays))
        texts = [pa.chunked_array(arrays) for arrays in zip(*batches, strict=True)]
        return cls(texts, np.concatenate(lengths or [np.zeros(0, int)]), separator)

    @cached_property
    def filled(self) -> np.ndarray:
        """Each row's number of cells that are not empty."""
        marks = (pc.not_equal(texts, "").to_numpy() for texts in self.texts)
        return sum(marks, np.zeros_like(self.lengths))

    def row(self, i: int) -> list[str]:
        return [texts[int(i)].as_py() for texts in self.texts]


def spread(items: np.ndarray) -> np.ndarray:
    """A sample from all over, the same each time. A stride could fall in step with a cycle."""
    if len(items) <= _SAMPLE:
        return items
    return items[np.sort(np.random.default_rng(0).choice(len(items), _SAMPLE, replace=False))]
