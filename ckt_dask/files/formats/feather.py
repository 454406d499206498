"""Feather files, also known as Arrow IPC files, as pieces of rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import pyarrow as pa

from ckt_dask.files.formats.base import Piece
from ckt_dask.files.formats.columnar import ColumnarReader, refusing_damage
from ckt_dask.files.sources import File
from ckt_dask.files.values.arrow import field_names


class FeatherReader(ColumnarReader):
    """Reads only the record batches and the columns that a piece needs."""

    def _rows(self, piece: Piece, fields: list[int]) -> pa.Table:
        groups = self._groups(piece)
        with _opened(self.file, fields) as reader:
            table = pa.Table.from_batches([reader.get_batch(i) for i in groups])
            table.validate(full=True)
        return table.slice(piece.start - self.edges[groups[0]], piece.stop - piece.start)


def open_feather(file: File, wanted: Sequence[str]) -> FeatherReader:
    """Read a Feather file's schema, and count its rows by way of its first column."""
    with _opened(file, []) as reader:
        schema, names = reader.schema, field_names(reader.schema, wanted)
    with _opened(file, [0]) as reader:
        sizes = [reader.get_batch(i).num_rows for i in range(reader.num_record_batches)]
        if min(sizes, default=0) < 0:
            raise pa.ArrowInvalid("a record batch is invalid")
    return FeatherReader(file, schema, names, (0, *accumulate(sizes)))


@contextmanager
def _opened(file: File, fields: list[int]) -> Iterator[pa.ipc.RecordBatchFileReader]:
    """An empty list of `fields` stands for all."""
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    with (
        refusing_damage(file, "Feather"),
        file.open() if file.stored else pa.memory_map(file.path) as source,
    ):
        yield pa.ipc.open_file(source, options=options)
