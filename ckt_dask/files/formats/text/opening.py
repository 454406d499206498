"""Open a text table: work out its encoding, dialect and extent from its first bytes."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.text import endings, streams
from ckt_dask.files.formats.text.blocks import LINE_END, too_long
from ckt_dask.files.formats.text.delimited import TextReader
from ckt_dask.files.formats.text.dialect import Dialect, sniff_dialect, split_records
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.sources import File, copy_to_temporary

_HEAD_BYTES = 3 * limits.MAX_LINE_BYTES
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class _Head(NamedTuple):
    """The first bytes of an unpacked file, and an estimate of the `size` of them all."""

    data: bytes
    whole: bool
    size: float
    seekable: bool
    encoding: str | None
    guessed: bool


def open_text(file: File, wanted: Sequence[str], options: ReadOptions) -> TextReader:
    """Look at the start of a text file."""
    head = _read_head(file, options)
    lines = _first_lines(head.data, head.whole, file.name, options)
    first = b"".join(lines)
    try:
        text = streams.as_utf8(first, head.encoding, head.guessed).decode()
    except UnicodeError as error:
        raise InputError(streams.wrong_encoding(file.name, head.encoding)) from error
    dialect = sniff_dialect(text.removeprefix("\ufeff"), file.name, wanted, options)
    sample_stop = sum(map(len, lines[: _sample_lines(text, dialect)]))
    return _reader(file, head, dialect, sample_stop, len(first) / len(lines))


def open_like(model: TextReader, file: File, options: ReadOptions) -> TextReader | None:
    """Open a small file quickly if it begins as `model` does, and otherwise return None."""
    head, dialect = _read_head(file, options), model.dialect
    heading, start = _heading(head.data, dialect)
    if not head.whole or heading != model.heading:
        return None
    line_end = LINE_END.search(head.data, start)
    row = endings.split_line(head.data[start : line_end.end() if line_end else None], dialect)
    if len(row) != dialect.width or not dialect.header.has_values(row):
        return None
    # The first file's note on its units speaks for the rest.
    dialect = replace(dialect, header=replace(dialect.header, skipped=""))
    line_bytes = len(head.data) / max(head.data.count(b"\n"), head.data.count(b"\r"))
    return _reader(file, head, dialect, len(head.data), line_bytes)


def made_seekable(reader: TextReader) -> TextReader:
    """Unpack a large compressed or UTF-16 file, so that it can be cut into pieces."""
    if reader.seekable or reader.load <= limits.EAGER_PARTITIONS:
        return reader
    with streams.open_bytes(reader.file, reader.encoding) as (stream, _):
        copy = copy_to_temporary(stream, reader.name)
    encoding = "utf-8" if streams.is_wide(reader.encoding) else reader.encoding
    load = reader.load * (1 if reader.stop else copy.size / reader.unpacked_size)
    return replace(reader, file=copy, encoding=encoding, load=load, seekable=True)


def _read_head(file: File, options: ReadOptions, encoding: str | None = None) -> _Head:
    with streams.open_bytes(file, encoding) as (stream, raw):
        data = stream.read(_HEAD_BYTES)
        whole = len(data) < _HEAD_BYTES
        size = len(data) if whole else _unpacked_size(file, len(data) / raw.tell())
    # A byte-order mark is the file's own word, and outranks the option.
    stated = None if data.startswith(_BYTE_ORDER_MARKS) else options.encoding
    if not encoding and streams.is_wide(encoding := stated or streams.guess_encoding(data)):
        return _read_head(file, options, encoding)
    return _Head(data, whole, size, stream is raw, encoding, not stated)


def _unpacked_size(file: File, ratio: float) -> float:
    if file.member is None:
        return file.size * ratio
    with file.open() as raw, streams.open_zip(raw) as archive:
        return archive.getinfo(file.member).file_size


def _heading(data: bytes, dialect: Dialect) -> tuple[bytes, int]:
    """Return the header's lines, and where the rows start."""
    edges = [0, *(match.end() for match in islice(LINE_END.finditer(data), dialect.lines))]
    edges += [len(data)] * (dialect.lines + 1 - len(edges))
    return data[edges[dialect.title_lines] : edges[-1]].removeprefix(codecs.BOM_UTF8), edges[-1]


def _reader(
    file: File, head: _Head, dialect: Dialect, sample_stop: int, line_bytes: float
) -> TextReader:
    heading, start = _heading(head.data, dialect)
    # What is above a header that the user has pointed to may be a whole table, and no title.
    title = head.data[: start - len(heading)] if dialect.header.telling else b""
    if head.encoding and not head.encoding.startswith("utf"):
        dialect = replace(dialect, encoding=head.encoding)
    stop, notes = _find_stop(head, start, dialect, file.name)
    if head.guessed and not (head.encoding or "utf").startswith("utf"):
        notes.insert(0, streams.guessed_encoding(file.name, head.encoding))
    size = stop or head.size
    return TextReader(
        file,
        head.encoding,
        head.guessed,
        dialect,
        start,
        sample_stop=min(sample_stop, stop or sample_stop),
        load=max(size / line_bytes / limits.PARTITION_ROWS, size / limits.PARTITION_BYTES),
        unpacked_size=head.size,
        seekable=head.seekable,
        heading=heading,
        title=title.removeprefix(codecs.BOM_UTF8),
        stop=stop,
        notes=(*dialect.header.notes(file.name), *notes),
    )


def _find_stop(
    head: _Head, start: int, dialect: Dialect, name: str
) -> tuple[int | None, list[str]]:
    """Return where the rows end, if `head` shows it, and notes on what follows them."""

    def line_at(offset: int) -> int:
        return len(LINE_END.findall(head.data, 0, start + offset)) + 1

    rows = head.data[start:]
    second = endings.find_second_table(rows, dialect, name, line_at)
    if second is None and not head.whole:
        return None, []
    rows = rows[: second.position] if second else rows
    footer = endings.find_footer(rows, dialect, name)
    notes = [end.note for end in (second, footer) if end]
    return start + (footer.position if footer else len(rows)), notes


def _first_lines(head: bytes, whole: bool, name: str, options: ReadOptions) -> list[bytes]:
    start = head[:4096].removeprefix(codecs.BOM_UTF8)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError(
            f"{name} is not a CSV, TSV, Parquet, Feather, Stata, SPSS, SAS, JSON lines or xlsx "
            "file. Export it as one of those."
        )
    if re.match(rb'\s*(<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")', start, re.IGNORECASE):
        raise InputError(
            f"{name} holds HTML, XML or JSON, not a table. Export it as CSV, or as JSON lines."
        )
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
