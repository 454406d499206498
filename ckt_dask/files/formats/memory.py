"""A table held in memory, for the formats that cannot be read in parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece


@dataclass(frozen=True)
class MemoryReader:
    """Columns without their wholly empty rows, and the number that each row has in the file."""

    name: str
    header: Sequence[str]
    arrays: Sequence[pa.Array]
    row_numbers: Sequence[int]
    has_nulls: bool
    notes: Sequence[str] = ()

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
