"""Many small text files with one header, read as one table: each has a fixed cost otherwise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import pyarrow as pa

from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece, TableReader
from ckt_dask.files.formats.text.blocks import BadLine, split_block
from ckt_dask.files.formats.text.delimited import TextReader


@dataclass(frozen=True)
class TextBatch:
    """Files of one dialect that together fill at most one partition."""

    members: Sequence[TextReader]

    has_nulls = False

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def header(self) -> Sequence[str]:
        return self.members[0].header

    @property
    def default_point(self) -> bool:
        return self.members[0].default_point

    @property
    def notes(self) -> Sequence[str]:
        return [note for member in self.members for note in member.notes]

    def categories(self, column: int) -> list[pa.Array]:
        return []

    def pieces(self) -> list[Piece]:
        return [Piece(0, len(self.members), sum(member.load for member in self.members))]

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        count, rows = 0, 0.0
        while count < len(self.members) and rows < limits.SAMPLE_ROWS:
            rows += self.members[count].load * limits.PARTITION_ROWS
            count += 1
        return [cells[: limits.SAMPLE_ROWS] for cells in self._split(count, columns, {}, True)]

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        return self._split(len(self.members), columns, numbers, False)

    def locate(self, piece: Piece, row: int) -> str:
        return f"row {row + 1} of the files from this one on"

    def _split(
        self, count: int, columns: Sequence[int], numbers: Mapping[int, str], quiet: bool
    ) -> list[pa.Array]:
        members = [(member, member.pieces()[0]) for member in self.members[:count]]
        blocks = (member.rows(piece, quiet)[1].rstrip(b"\r\n") for member, piece in members)
        try:
            return split_block(b"\n".join(blocks), self.members[0].dialect, columns, numbers)
        except BadLine:
            # Each file names its own line.
            parts = [member.read(piece, columns, {}) for member, piece in members]
            return [pa.concat_arrays(cells) for cells in zip(*parts, strict=True)]


def in_batches(tables: Iterable[TableReader]) -> list[TableReader]:
    """Join each run of small text files that have the same dialect."""
    runs: list[list[TableReader]] = []
    load = 0.0
    for table in tables:
        if _is_small(table) and runs and _alike(runs[-1][0], table) and load + table.load <= 1:
            runs[-1].append(table)
        else:
            runs.append([table])
            load = 0.0
        load += table.load if _is_small(table) else 0
    return [TextBatch([*filter(_is_small, run)]) if run[1:] else run[0] for run in runs]


def _is_small(table: TableReader) -> TypeGuard[TextReader]:
    return isinstance(table, TextReader) and table.stop is not None and table.load <= 1


def _alike(first: TableReader, other: TextReader) -> bool:
    if not _is_small(first) or first.header != other.header:
        return False
    a, b = first.dialect, other.dialect
    return (a.delimiter, a.width, a.padded) == (b.delimiter, b.width, b.padded)
