"""A table held in memory, for the formats that cannot be read in parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece
from ckt_dask.files.values.stored import decoded
from ckt_dask.rows.non_answers import Labels


@dataclass(frozen=True)
class MemoryReader:
    """Columns without their wholly empty rows, and the number that each row has in the file."""

    name: str
    header: Sequence[str]
    arrays: Sequence[pa.Array]
    row_numbers: Sequence[int]
    has_nulls: bool
    notes: Sequence[str] = ()
    # What the codes stand for, in the columns where the file says.
    labels: Mapping[str, Labels] = field(default_factory=dict)

    default_point = True

    def categories(self, column: int) -> list[pa.Array]:
        array = self.arrays[column]
        return [array.dictionary] if getattr(array.type, "ordered", False) else []

    def pieces(self) -> list[Piece]:
        rows = len(self.row_numbers)
        return [Piece(0, rows, rows / limits.PARTITION_ROWS)]

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        return [self.arrays[i][: limits.SAMPLE_ROWS] for i in columns]

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        return [self.arrays[i] for i in columns]

    def locate(self, piece: Piece, row: int) -> str:
        return f"row {self.row_numbers[row]}"


def in_memory(name: str, columns: Mapping[str, pa.Array]) -> MemoryReader:
    """Hold the columns of a format that has types and missing values of its own."""
    arrays = [a.combine_chunks() if isinstance(a, pa.ChunkedArray) else a for a in columns.values()]
    filled = np.zeros(max(map(len, arrays), default=0), bool)
    for array in map(decoded, arrays):
        known = pc.not_equal(array, "") if pa.types.is_string(array.type) else array.is_valid()
        filled |= known.fill_null(False).to_numpy(zero_copy_only=False)
    arrays, rows = [array.filter(filled) for array in arrays], np.flatnonzero(filled) + 1
    return MemoryReader(name, list(columns), arrays, rows.tolist(), True)
