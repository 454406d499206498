"""CSV and TSV files, as pieces of bytes that begin and end between two rows."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import IO

import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats import streams
from ckt_dask.files.formats.base import Piece, warn_of_summary
from ckt_dask.files.formats.blocks import BadLine, numbered_rows, split_block, too_long
from ckt_dask.files.formats.dialect import Dialect, sniff_dialect, split_records
from ckt_dask.files.formats.headers import summary_label
from ckt_dask.files.notices import warn
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.sources import File, copy_to_temporary

_LINE_END = re.compile(rb"\r\n|\r|\n")
_HEAD_BYTES = 3 * limits.MAX_LINE_BYTES
_END = -1


@dataclass(frozen=True)
class TextReader:
    """A text table whose rows begin at byte `start` of its unpacked stream."""

    file: File
    encoding: str | None
    dialect: Dialect
    start: int
    sample_stop: int
    # The partitions that the rows would fill, judging by the first ones.
    load: float
    seekable: bool

    has_nulls = False

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def header(self) -> Sequence[str]:
        return self.dialect.header

    @property
    def default_point(self) -> bool:
        return self.dialect.delimiter != ";"

    def pieces(self) -> list[Piece]:
        count = max(1, math.ceil(self.load)) if self.seekable else 1
        step = (self.file.size - self.start) / count
        edges = [self.start + int(i * step) for i in range(count)] + [_END]
        return [Piece(start, stop, self.load / count) for start, stop in pairwise(edges)]

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        with streams.open_bytes(self.file, self.encoding) as (stream, _):
            data = stream.read(self.sample_stop)[self.start :]
        with self._naming_lines(self.start):
            data, _ = self._without_summary(self._as_utf8(data, quiet=True))
            return split_block(data, self.dialect, columns, {})

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        offset, data = self._bytes(piece)
        with self._naming_lines(offset):
            data = self._as_utf8(data)
            if piece.stop == _END:
                data, label = self._without_summary(data)
                if label:
                    warn_of_summary(self.name, label)
            return split_block(data, self.dialect, columns, numbers)

    def locate(self, piece: Piece, row: int) -> str:
        offset, data = self._bytes(piece)
        with self._naming_lines(offset):
            rows = numbered_rows(self._as_utf8(data, quiet=True), self.dialect)
            line, _ = next(islice(rows, row, None))
        return f"line {self._line_at(offset) + line}"

    def _bytes(self, piece: Piece) -> tuple[int, bytes]:
        self.file.check_visible()
        with streams.open_bytes(self.file, self.encoding) as (stream, _):
            if not self.seekable:
                stream.read(self.start)
                return self.start, b"".join(iter(lambda: stream.read(2**24), b""))
            start, stop = (self._row_start(stream, edge) for edge in (piece.start, piece.stop))
            stream.seek(start)
            return start, stream.read(max(0, stop - start))

    def _row_start(self, stream: IO[bytes], offset: int) -> int:
        """Return the first place after `offset` where a row starts; adjacent pieces agree on it."""
        if offset in (self.start, _END):
            return self.file.size if offset == _END else offset
        stream.seek(offset)
        window = stream.read(limits.MAX_LINE_BYTES + 2)
        ends = [match.end() for match in islice(_LINE_END.finditer(window), 200)]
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

    def _as_utf8(self, data: bytes, quiet: bool = False) -> bytes:
        if streams.is_wide(self.encoding) or data.isascii():
            return data
        try:
            return data.decode(self.encoding or "utf-8").encode()
        except UnicodeDecodeError as error:
            # A file that is plain ASCII at first shows its encoding only here.
            guess = None if self.encoding else streams.guess_encoding(data)
            if guess is None:
                line = len(_LINE_END.findall(data, 0, error.start))
                raise BadLine(line, streams.wrong_encoding("", self.encoding).lstrip()) from error
        if not quiet:
            _warn_of_guess(self.name, guess)
        return replace(self, encoding=guess)._as_utf8(data)

    def _without_summary(self, data: bytes) -> tuple[bytes, str | None]:
        tail = data[-4096:].rstrip(b' \t\r\n,;|"')
        start = len(data) - len(data[-4096:]) + max(tail.rfind(b"\n"), tail.rfind(b"\r")) + 1
        line = data[start:].decode(errors="replace").splitlines()[:1]
        label = summary_label(next(split_records(iter(line), self.dialect.delimiter), []))
        # A word that other rows have too is a level like any other.
        if label and start and data.find(label.encode(), 0, start) < 0:
            return data[:start], label
        return data, None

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


def open_text(file: File, wanted: Sequence[str], options: ReadOptions) -> TextReader:
    """Look at the start of a text file, and unpack a large one so that it can be cut."""
    with streams.open_bytes(file) as (stream, _):
        encoding = streams.detect_unicode(stream.read(200)) or options.encoding
    with streams.open_bytes(file, encoding) as (stream, raw):
        head = stream.read(_HEAD_BYTES)
        whole = len(head) < _HEAD_BYTES
        seekable = stream is raw
        size = len(head) if whole else file.size * len(head) / raw.tell()
    lines = _first_lines(head, whole, file.name, options)
    head = b"".join(lines)
    if encoding is None and (encoding := streams.guess_encoding(head)):
        _warn_of_guess(file.name, encoding)
    try:
        text = head.decode("utf-8" if streams.is_wide(encoding) else encoding or "utf-8")
    except UnicodeDecodeError as error:
        raise InputError(streams.wrong_encoding(file.name, encoding)) from error
    dialect = sniff_dialect(text.removeprefix("\ufeff"), file.name, wanted, options)
    start = sum(map(len, lines[: dialect.lines]))
    stop = sum(map(len, lines[: _sample_lines(text, dialect)]))
    rows = size * len(lines) / len(head)
    load = max(rows / limits.PARTITION_ROWS, size / limits.PARTITION_BYTES)
    if not seekable and load > limits.EAGER_PARTITIONS:
        with streams.open_bytes(file, encoding) as (stream, _):
            file, seekable = copy_to_temporary(stream, file.name), True
        load *= file.size / size
        encoding = "utf-8" if streams.is_wide(encoding) else encoding
    return TextReader(file, encoding, dialect, start, stop, load, seekable)


def _first_lines(head: bytes, whole: bool, name: str, options: ReadOptions) -> list[bytes]:
    start = head[:4096].removeprefix(codecs.BOM_UTF8)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError(
            f"{name} is not a CSV, TSV, Parquet or xlsx file. Export it as one of those."
        )
    if re.match(rb'\s*(<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")', start, re.IGNORECASE):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Export it as CSV.")
    wanted = limits.SAMPLE_ROWS + (options.header_line or limits.MAX_TITLE_ROWS)
    lines = head.splitlines(keepends=True)
    for number, line in enumerate(lines[:wanted], start=1):
        if len(line) > limits.MAX_LINE_BYTES:
            raise InputError(f"{name}, line {number} {too_long()}")
    return (lines if whole else lines[:-1])[:wanted]


def _sample_lines(text: str, dialect: Dialect) -> int:
    """Count the lines up to the last row of `text` that is not cut off inside its quotes."""
    lines = io.StringIO(text, newline="").readlines()
    if '"' not in text:
        return len(lines)
    records = split_records(iter(lines[dialect.lines :]), dialect.delimiter, strict=True)
    complete = 0
    try:
        for _ in records:
            complete = records.line_num
    except csv.Error:
        # If the fault is real, reading the rows reports it.
        pass
    return dialect.lines + complete


def _warn_of_guess(name: str, encoding: str) -> None:
    warn(
        f"{name} is not UTF-8, and was read as {encoding}. If its letters look wrong, name its "
        f"encoding, as in {format_option('encoding', 'cp1250')}."
    )
