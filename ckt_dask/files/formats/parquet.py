"""Parquet files, as pieces of rows."""

import base64
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece
from ckt_dask.files.formats.columnar import ColumnarReader, refusing_damage
from ckt_dask.files.names import count_matches
from ckt_dask.files.sources import File
from ckt_dask.files.values.arrow import field_names

_BATCH_ROWS = 2**17


@dataclass(frozen=True)
class ParquetReader(ColumnarReader):
    """Reads only the row groups and the columns that a piece needs."""

    # The wanted columns of a small file, which cost less to keep than to open it again.
    held: pa.Table | None = None

    def _rows(self, piece: Piece, fields: list[int]) -> pa.Table:
        groups, names = self._groups(piece), [self.schema.field(i).name for i in fields]
        if (
            self.held
            and len(self.held) == self.edges[-1]
            and set(names) <= set(self.held.schema.names)
        ):
            return self.held.select(names)[piece.start : piece.stop]
        columns, row, rows = (
            list(dict.fromkeys(names)),
            self.edges[groups[0]],
            piece.stop - piece.start,
        )
        with _opened(self.file) as parquet:
            if rows == self.edges[-1] and rows < _BATCH_ROWS:
                table = parquet.read(columns, use_threads=False)[:rows]
            else:
                table = _in_batches(parquet, groups, columns, piece.start - row, piece.stop - row)
            if len(table) < rows:
                raise pa.ArrowInvalid("it has fewer rows than its footer says")
            have = table.schema.names
            return table if have == names else table.select([have.index(name) for name in names])


def _in_batches(
    parquet: pq.ParquetFile, groups: list[int], columns: list[str], start: int, stop: int
) -> pa.Table:
    """Read some rows of these row groups, one of which may be larger than memory."""
    row, batches = 0, []
    # A piece that starts with its group comes in one batch, which needs no joining.
    size = min(_BATCH_ROWS, stop) if start else stop
    for batch in parquet.iter_batches(size, groups, columns, use_threads=False):
        if row + len(batch) > start:
            batches.append(batch[max(0, start - row) : stop - row])
        row += len(batch)
        if row >= stop:
            break
    return pa.Table.from_batches(batches) if batches else pa.table({})


def open_parquet(file: File, wanted: Sequence[str], few: bool) -> ParquetReader:
    """Read a Parquet file's footer and, if it is one of a `few` small ones, the wanted columns."""
    with _opened(file) as parquet:
        sizes = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
        if min(sizes, default=0) < 0:
            raise pa.ArrowInvalid("its footer is invalid")
        schema, unordered = parquet.schema_arrow, _orders_lost(parquet)
        names, held = field_names(schema, wanted), None
        if few and sum(sizes) <= limits.SAMPLE_ROWS and len(set(names)) == len(names):
            held = parquet.read([name for name in wanted if name in names], use_threads=False)
    notes = tuple(
        f"Column {name!r} was saved as ordered categories of numbers. Parquet holds those as plain "
        "numbers, so they are in numeric order."
        for name in unordered
        if count_matches([name], wanted)
    )
    return ParquetReader(file, schema, names, (0, *accumulate(sizes)), notes, held)


def _orders_lost(parquet: pq.ParquetFile) -> list[str]:
    """Name the columns that were ordered categories when written, and are not when read."""
    encoded = (parquet.metadata.metadata or {}).get(b"ARROW:schema")
    if encoded is None:
        return []
    try:
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded)))
    except ValueError as error:
        raise pa.ArrowInvalid("its schema is invalid") from error
    if not (ordered := [f.name for f in written if getattr(f.type, "ordered", False)]):
        return []
    kept = {field.name for field in parquet.schema_arrow if pa.types.is_dictionary(field.type)}
    return [name for name in ordered if name not in kept]


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    # In nanoseconds, the INT96 times of Spark and Hive wrap around outside 1677 to 2262.
    options = {"buffer_size": 2**20, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
    with (
        refusing_damage(file, "Parquet"),
        file.open() if file.stored else pa.OSFile(file.path) as source,
    ):
        yield pq.ParquetFile(source, **options)
