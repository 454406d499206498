"""CSV and TSV files, as pieces of bytes that begin and end between two rows."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import IO

import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece
from ckt_dask.files.formats.footers import repeated_header_note
from ckt_dask.files.formats.text import endings, streams
from ckt_dask.files.formats.text.blocks import LINE_END, BadLine, line_of_row, split_block, too_long
from ckt_dask.files.formats.text.dialect import Dialect, split_records
from ckt_dask.files.notices import warn
from ckt_dask.files.sources import File

_END = -1


@dataclass(frozen=True)
class TextReader:
    """A text table whose rows begin at byte `start` of its unpacked stream."""

    file: File
    # None if the first rows are ASCII, and so leave it open.
    encoding: str | None
    guessed: bool
    dialect: Dialect
    start: int
    sample_stop: int
    # The partitions that the rows would fill, judging by the first ones.
    load: float
    unpacked_size: float
    seekable: bool
    # The header's own lines, and those above it.
    heading: bytes
    title: bytes
    # Where the rows end, if the start of the file shows it. If not, the last piece finds out.
    stop: int | None
    notes: tuple[str, ...]

    has_nulls = False

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def header(self) -> Sequence[str]:
        return self.dialect.header.names

    @property
    def default_point(self) -> bool:
        return self.dialect.delimiter != ";"

    @property
    def _size(self) -> int:
        return self.file.size if self.stop is None else self.stop

    def categories(self, column: int) -> list[pa.Array]:
        return []

    def pieces(self) -> list[Piece]:
        count = max(1, math.ceil(self.load)) if self.seekable else 1
        step = (self._size - self.start) / count
        edges = [self.start + int(i * step) for i in range(count)] + [_END]
        return [Piece(start, stop, self.load / count) for start, stop in pairwise(edges)]

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        with streams.open_bytes(self.file, self.encoding) as (stream, _):
            data = stream.read(self.sample_stop)[self.start :]
        with self._naming_lines(self.start):
            data = self._as_utf8(self._without_repeats(data), quiet=True)
            return split_block(data, self.dialect, columns, {})

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        offset, data = self.rows(piece)
        with self._naming_lines(offset):
            return split_block(data, self.dialect, columns, numbers)

    def locate(self, piece: Piece, row: int) -> str:
        offset, data = self.rows(piece, quiet=True)
        return f"line {self._line_at(offset) + line_of_row(data, self.dialect, row)}"

    def rows(self, piece: Piece, quiet: bool = False) -> tuple[int, bytes]:
        """Return where a piece starts, and its lines as UTF-8 with nothing in them but data."""
        offset, data = self._bytes(piece)
        if self.stop is None:
            data = self._without_ending(data, offset, piece.stop == _END, quiet)
        rows = self._without_repeats(data)
        if len(rows) < len(data) and not quiet:
            warn(repeated_header_note(self.name))
        with self._naming_lines(offset):
            return offset, self._as_utf8(rows, quiet)

    def _without_repeats(self, data: bytes) -> bytes:
        if not self.dialect.header.typed:
            return data
        return endings.without_repeats(data, self.heading, self.title)

    def _without_ending(self, data: bytes, offset: int, last: bool, quiet: bool) -> bytes:
        # Elsewhere, a second table with another header is refused at its first line.
        if not last and not endings.repeats_header(data, self.heading):
            return data
        second = endings.find_second_table(
            data, self.dialect, self.name, lambda at: self._line_at(offset + at)
        )
        if second and not last:
            raise InputError(
                f"{self.name}, line {self._line_at(offset + second.position)} starts a second "
                "table. Give each table a file of its own."
            )
        data = data[: second.position] if second else data
        footer = endings.find_footer(data, self.dialect, self.name) if last else None
        for end in (second, footer):
            if end and not quiet:
                warn(end.note)
        return data[: footer.position] if footer else data

    def _bytes(self, piece: Piece) -> tuple[int, bytes]:
        self.file.check_visible()
        with streams.open_bytes(self.file, self.encoding) as (stream, _):
            if not self.seekable:
                if self.stop is not None:
                    return self.start, stream.read(self.stop)[self.start :]
                stream.read(self.start)
                return self.start, b"".join(iter(lambda: stream.read(2**24), b""))
            start, stop = (self._row_start(stream, edge) for edge in (piece.start, piece.stop))
            stream.seek(start)
            return start, stream.read(max(0, min(stop, self._size) - start))

    def _row_start(self, stream: IO[bytes], offset: int) -> int:
        """Return the first place after `offset` where a row starts; adjacent pieces agree on it."""
        if offset in (self.start, _END):
            return self.file.size if offset == _END else offset
        stream.seek(offset)
        window = stream.read(limits.MAX_LINE_BYTES + 2)
        ends = [match.end() for match in islice(LINE_END.finditer(window), 200)]
        if not ends:
            if offset + len(window) < self.file.size:
                raise InputError(f"{self.name}, line {self._line_at(offset)} {too_long()}")
            return self.file.size
        if b'"' in window:
            ends = [next((end for end in ends if self._starts_rows(window[end:])), ends[0])]
        return offset + ends[0]

    def _starts_rows(self, data: bytes) -> bool:
        """Whether `data` begins outside quotes: then it reads as whole rows, quotes paired."""
        lines = data[:65536].splitlines(keepends=True)[:-1]
        text = [line.decode("latin-1") for line in lines]
        records, taken = split_records(iter(text), self.dialect.delimiter, strict=True), 0
        try:
            for row in islice(records, 20):
                quotes = sum(line.count('"') for line in text[taken : records.line_num])
                if quotes % 2 or (row and len(row) != self.dialect.width):
                    return False
                taken = records.line_num
        except csv.Error:
            return taken > 0 and records.line_num == len(text)
        return True

    def _as_utf8(self, data: bytes, quiet: bool) -> bytes:
        encoding = self.encoding or streams.guess_encoding(data)
        try:
            text = streams.as_utf8(data, encoding, self.guessed)
        except UnicodeDecodeError as error:
            problem = streams.wrong_encoding("", encoding).lstrip()
            raise BadLine(data, error.start, problem) from error
        note = streams.guessed_encoding(self.name, encoding)
        if self.guessed and text != data and not quiet and note not in self.notes:
            warn(note)
        return text

    @contextmanager
    def _naming_lines(self, offset: int) -> Iterator[None]:
        try:
            yield
        except BadLine as bad:
            line = self._line_at(offset) + bad.line
            raise InputError(f"{self.name}, line {line} {bad.problem}") from None

    def _line_at(self, offset: int) -> int:
        """Count the lines before `offset`. Only a message is worth this pass."""
        line, last = 1, b""
        with streams.open_bytes(self.file, self.encoding) as (stream, _):
            while offset and (data := stream.read(min(offset, 2**24))):
                line += data.count(b"\n") + data.count(b"\r") - (last + data).count(b"\r\n")
                offset, last = offset - len(data), data[-1:]
        return line
