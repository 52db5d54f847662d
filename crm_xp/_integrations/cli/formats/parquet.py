"""Parquet, whose columns keep their types, and whose schema keeps its metadata."""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from crm_xp._core.errors import InputError

from ..reading.columns import as_text, without_codes
from ..reading.grid import spread
from ..reading.layout import without_repeats
from ..reading.numbers import Style
from ..reading.table import Change, Column, Hints, Table


class Parquet:
    def __init__(self, path: Path, hints: Hints) -> None:
        self.hints = hints
        try:
            with pq.ParquetFile(path) as file:
                self.data, self.metadata = file.read(), file.metadata
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} cannot be read as Parquet ({error}).") from None

    def table(self) -> Table:
        if not self.data.num_rows:
            raise InputError("The file has no rows of data.")
        names = without_repeats(dict(enumerate(self.data.column_names)))
        columns = [
            _read_column(name, j, self.data.column(j), self.hints.codes(name, [*names.values()]))
            for j, name in names.items()
        ]
        index = (self.data.schema.pandas_metadata or {}).get("index_columns", ())
        keys = [name for name in names.values() if name in index]
        return Table(np.arange(1, self.data.num_rows + 1), columns, keys)

    def locked(self, changes: Sequence[Change]) -> set[tuple[int, int]]:
        return set()

    def write(self, changes: Sequence[Change], stream: BinaryIO) -> None:
        data, by_column = self.data, defaultdict(list)
        for change in sorted(changes, key=lambda change: change.row):
            by_column[change.column.position].append(change)
        for j, own in by_column.items():
            data = data.set_column(j, data.field(j), _with_changes(data.column(j), own))
        group = self.metadata.row_group(0)
        chunks = [group.column(j) for j in range(group.num_columns)]
        pq.write_table(
            data,
            stream,
            row_group_size=group.num_rows or None,
            compression=chunks[0].compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW"),
            use_deprecated_int96_timestamps=any(c.physical_type == "INT96" for c in chunks),
        )


def _decoded(cells: Any) -> Any:
    return cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells


def _read_column(name: str, j: int, cells: Any, codes: list[str]) -> Column:
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        if pa.types.is_decimal(kind) or pa.types.is_float32(kind):
            # Through its text, 55.2 stays 55.2 and does not become 55.20000076.
            cells = cells.cast(pa.string()).cast(pa.float64())
        values = without_codes(cells.to_numpy().astype(float), codes)
        infinite = np.flatnonzero(np.isinf(values))
        strays = {int(i) + 1: str(values[i]) for i in infinite}
        values[infinite] = np.nan
        return Column(name, j, values, Style.of_values(spread(values[np.isfinite(values)])), strays)
    try:
        texts = _decoded(cells).cast(pa.large_string())
    except pa.ArrowException:  # Lists, records and bytes have no text, and are only carried along.
        texts = pa.chunked_array([pa.nulls(len(cells), pa.large_string())])
    return Column(name, j, as_text(texts, codes))


def _with_changes(cells: Any, changes: list[Change]) -> Any:
    """``changes`` are in the order of their rows."""
    plain = _decoded(cells).combine_chunks()
    is_changed = np.zeros(len(cells), bool)
    is_changed[[change.row - 1 for change in changes]] = True
    new = [Decimal(str(c.new)) if pa.types.is_decimal(plain.type) else c.new for c in changes]
    try:
        plain = pc.replace_with_mask(plain, pa.array(is_changed), pa.array(new).cast(plain.type))
    except pa.ArrowException as error:
        name = changes[0].column.name
        raise InputError(
            f"A new value does not fit the type {cells.type} of column {name!r} ({error}): correct "
            "it to one that does, give the column --bounds, or --ignore it."
        ) from None
    if not pa.types.is_dictionary(cells.type):
        return plain
    # The levels keep their order, and those that no row has.
    levels = cells.combine_chunks().dictionary
    indices = pc.index_in(plain, levels).cast(cells.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, levels, ordered=cells.type.ordered)
