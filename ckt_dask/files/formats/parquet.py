"""Parquet files, as pieces of rows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece
from ckt_dask.files.sources import File


@dataclass(frozen=True)
class ParquetReader:
    """A Parquet file whose row groups begin at the rows `edges`, the last being its length."""

    file: File
    stored: tuple[str, ...]
    edges: tuple[int, ...]

    default_point = True
    has_nulls = True

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def header(self) -> Sequence[str]:
        return (*self.stored, *(key for key in self.file.folder_values() if key not in self.stored))

    def pieces(self) -> list[Piece]:
        # The slack keeps Arrow's default row group, 2**20 rows, in one piece.
        most = int(1.1 * limits.PARTITION_ROWS)
        cuts = [0]
        for start, stop in pairwise(self.edges):
            if stop - cuts[-1] > most:
                parts = -(-(stop - start) // most)
                cuts += [start + (stop - start) * i // parts for i in range(parts)]
        spans = list(pairwise(sorted({*cuts, self.edges[-1]}))) or [(0, 0)]
        return [Piece(a, b, (b - a) / limits.PARTITION_ROWS) for a, b in spans]

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        return self._columns(Piece(0, min(limits.SAMPLE_ROWS, self.edges[-1]), 0), columns)

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        arrays = self._columns(piece, columns)
        empty = self._empty_rows(piece, dict(zip(columns, arrays, strict=True)))
        return [array.filter(~empty) for array in arrays] if empty.any() else arrays

    def locate(self, piece: Piece, row: int) -> str:
        return f"row {piece.start + np.flatnonzero(~self._empty_rows(piece, {}))[row] + 1}"

    def _empty_rows(self, piece: Piece, known: Mapping[int, pa.Array]) -> np.ndarray:
        empty = np.ones(piece.stop - piece.start, dtype=bool)
        others = (i for i, name in enumerate(self.stored) if not name.startswith("__index_level_"))
        for column in dict.fromkeys([*known, *others]):
            if not empty.any():
                break
            array = known[column] if column in known else self._columns(piece, [column])[0]
            empty &= array.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        return empty

    def _columns(self, piece: Piece, columns: Sequence[int]) -> list[pa.Array]:
        self.file.check_visible()
        header, constants = self.header, self.file.folder_values()
        names = [header[i] for i in columns]
        table = self._rows(piece, [name for name in dict.fromkeys(names) if name in self.stored])
        return [
            table[name].combine_chunks()
            if name in self.stored
            else pa.repeat(constants[name], piece.stop - piece.start)
            for name in names
        ]

    def _rows(self, piece: Piece, names: list[str]) -> pa.Table:
        spans = enumerate(pairwise(self.edges))
        groups = [i for i, (start, stop) in spans if start < piece.stop and stop > piece.start]
        with _opened(self.file) as parquet:
            if not groups or not names:
                return parquet.schema_arrow.empty_table()
            # In batches, since one row group may be larger than memory.
            row, batches = self.edges[groups[0]], []
            size = min(2**17, piece.stop - row)
            for batch in parquet.iter_batches(size, groups, names, use_threads=False):
                if row + len(batch) > piece.start:
                    batches.append(batch[max(0, piece.start - row) : piece.stop - row])
                row += len(batch)
                if row >= piece.stop:
                    break
            if row < piece.stop:
                raise pa.ArrowInvalid("it has fewer rows than its footer says")
            table = pa.Table.from_batches(batches)
            # Arrow's reader does not check that text is UTF-8.
            table.validate(full=True)
        return table


def open_parquet(file: File) -> ParquetReader:
    """Read a Parquet file's footer."""
    with _opened(file) as parquet:
        sizes = (parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups))
        return ParquetReader(file, tuple(parquet.schema_arrow.names), (0, *accumulate(sizes)))


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(file.path, buffer_size=2**20, pre_buffer=False) as parquet:
            yield parquet
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{file.name} is a damaged or unfinished Parquet file ({str(error).strip()}). "
            "Copy or export it again."
        ) from error
