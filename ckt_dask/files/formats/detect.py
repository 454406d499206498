"""Tell each file's format from its content, and open it."""

import re
from collections.abc import Sequence
from functools import partial

from ckt_dask.errors import InputError
from ckt_dask.files.formats.archives import open_archive
from ckt_dask.files.formats.base import TableReader
from ckt_dask.files.formats.feather import open_feather
from ckt_dask.files.formats.parquet import open_parquet
from ckt_dask.files.formats.stata import open_stata
from ckt_dask.files.formats.text import streams
from ckt_dask.files.formats.text.batches import in_batches
from ckt_dask.files.formats.text.delimited import TextReader
from ckt_dask.files.formats.text.opening import made_seekable, open_like, open_text
from ckt_dask.files.formats.workbook import is_workbook, open_workbook
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.sources import File, copy_to_temporary

_FORMATS = re.compile(
    rb"(?P<parquet>PAR1[^\t\n\r -~])"
    rb"|(?P<feather>ARROW1\0)"
    rb"|(?P<stata><stata_dta>|[f-s][\x01\x02]\x01)"
    rb"|(?P<old_workbook>\xd0\xcf\x11\xe0|PK.*mimetypeapplication/vnd.oasis)"
    rb"|(?P<zip>PK(\x03\x04|\x05\x06))",
    re.DOTALL,
)


def open_tables(
    files: Sequence[File], wanted: Sequence[str], options: ReadOptions
) -> list[TableReader]:
    """Open the files in order. A zip may give several tables, and small text files share one."""
    tables: list[TableReader] = []
    for file in files:
        if _format_of(file) == "zip" and not is_workbook(file):
            opener = partial(_open, wanted=wanted, options=options, previous=None)
            tables += open_archive(file, wanted, options, opener)
        else:
            tables.append(_open(file, wanted, options, tables[-1] if tables else None))
    return in_batches(made_seekable(t) if isinstance(t, TextReader) else t for t in tables)


def _format_of(file: File) -> str | None:
    """Return None for text, which has no mark of its own."""
    with streams.open_bytes(file) as (stream, _):
        match = _FORMATS.match(stream.read(64))
    return match.lastgroup if match else None


def _open(
    file: File, wanted: Sequence[str], options: ReadOptions, previous: TableReader | None
) -> TableReader:
    file = _unpacked(file)
    kind = _format_of(file)
    if kind == "parquet":
        return open_parquet(file, wanted)
    if kind == "feather":
        return open_feather(file, wanted)
    if kind == "stata":
        return open_stata(file, wanted, options)
    if kind == "zip" and is_workbook(file):
        return open_workbook(file, wanted, options)
    if kind == "zip":
        raise InputError(f"{file.name} is a zip file inside another archive. Unpack the outer one.")
    if kind == "old_workbook":
        raise InputError(
            f"{file.name} is an xls, ods or password-protected workbook. "
            "Save it as xlsx without a password, or as CSV."
        )
    alike = open_like(previous, file, options) if isinstance(previous, TextReader) else None
    return alike or open_text(file, wanted, options)


def _unpacked(file: File) -> File:
    """Copy a packed file out, unless it is text: only that is read from start to end."""
    with streams.open_bytes(file) as (stream, raw):
        start = stream.read(64)
        if stream is raw or not (_FORMATS.match(start) or streams.is_compressed(start)):
            return file
    with streams.open_bytes(file) as (stream, _):
        return copy_to_temporary(stream, file.name)
