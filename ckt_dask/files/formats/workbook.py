"""Sheets of xlsx workbooks."""

import datetime as dt
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats import footers
from ckt_dask.files.formats.cells import Row
from ckt_dask.files.formats.headers import Header, find_header, read_header
from ckt_dask.files.formats.memory import MemoryReader
from ckt_dask.files.formats.text.streams import DAMAGE, is_system_error, open_zip
from ckt_dask.files.names import count_matches, list_names
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.sources import File

_FILLED_CELL = re.compile(rb'\sr="([A-Z]{1,3})([0-9]{1,9})"[^>/]*>')


def is_workbook(file: File) -> bool:
    """Whether a zip file is a workbook, as opposed to a compressed text file."""
    try:
        with file.open() as raw, open_zip(raw) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (*DAMAGE, UnicodeError):
        return file.name.lower().endswith((".xlsx", ".xlsm"))


def open_workbook(file: File, wanted: Sequence[str], options: ReadOptions) -> MemoryReader:
    """Read the sheet that `options` names, or else the one that has the wanted columns."""
    try:
        _check_size(file)
        with file.open() as stream, CalamineWorkbook.from_filelike(stream) as book:
            sheet, header = _choose_sheet(book, file.name, wanted, options)
            rows = _cells(book, sheet)
    except BaseException as error:
        # A panic in calamine's Rust code has a class that cannot be imported.
        damage = isinstance(error, (CalamineError, UnicodeError, OverflowError, *DAMAGE))
        if is_system_error(error) or not (damage or type(error).__name__ == "PanicException"):
            raise
        raise InputError(
            f"{file.name} is a damaged workbook ({error}). Open it and save it again."
        ) from error
    name = f"{file.name}, sheet {sheet!r}"
    body, notes = _body(rows, header, name)
    columns = ([rows[i][j] for i in body] for j in range(len(header.names)))
    arrays = [_as_array(cells, options.decimal or ".") for cells in columns]
    return MemoryReader(name, header.names, arrays, [i + 1 for i in body], False, notes)


def _cells(book: CalamineWorkbook, sheet: str, n_rows: int | None = None) -> list[list[Any]]:
    """A sheet's first rows, or all of them, from the cell A1 on."""
    loaded = book.get_sheet_by_name(sheet, load_merged_cells=True)
    return loaded.to_python(skip_empty_area=False, nrows=n_rows)


def _body(rows: list[list[Any]], header: Header, name: str) -> tuple[list[int], list[str]]:
    """Return the indexes of the rows of data, and notes on those that were left out."""

    def texts(indexes: Iterable[int]) -> Iterator[tuple[int, Row]]:
        return ((i, _texts(rows[i])) for i in indexes)

    def occurs_before(label: str, stop: int) -> bool:
        return any(label in row for row in rows[start:stop])

    def footer_before(stop: int) -> footers.End | None:
        return footers.find_footer(texts(reversed(range(start, stop))), header, occurs_before, name)

    start, stop, notes = header.last + 1, len(rows), list(header.notes(name))
    body = [i for i in range(start, stop) if any(str(cell).strip() for cell in rows[i])]
    for i in (after for before, after in pairwise(body) if after > before + 1):
        found = footers.find_heading(texts(range(i, stop)), header)
        # A repeated header goes on with the table, unless totals or notes have ended it.
        if found and (not found.repeat or footer_before(i)):
            stop, note = found.end(name, "row", lambda index: index + 1)
            notes.append(note)
            break
    if end := footer_before(stop):
        notes.append(end.note)
        stop = end.position
    body = [i for i in body if i < stop]
    top = [row for row in rows[:start] if header.is_repeat(_texts(row))]
    kept = [i for i in body if not header.typed or rows[i] not in top]
    return kept, notes + [footers.repeated_header_note(name)] * (len(kept) < len(body))


def _choose_sheet(
    book: CalamineWorkbook, name: str, wanted: Sequence[str], options: ReadOptions
) -> tuple[str, Header]:
    """Return a sheet's name and its header."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        key = str(options.sheet).strip().casefold()
        names = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == key]
        if not names:
            raise InputError(
                f"{name} has no sheet {options.sheet!r}. "
                f"Choose among {list_names([sheet.name for sheet in sheets])}."
            )
    found = {}
    for sheet in names:
        count = (options.header_line or 0) + 2 * limits.MAX_TITLE_ROWS
        rows = [_texts(row) for row in _cells(book, sheet, count)]
        index = options.header_line - 1 if options.header_line else find_header(rows, wanted)
        if index is not None and index < len(rows):
            header = read_header(rows, index, wanted, options)
            found[sheet] = count_matches(header.names, wanted), header
    if not found:
        where = f" from row {options.header_line} on" if options.header_line else ""
        raise InputError(f"{name} is empty{where}. Save it with a header and rows.")
    best = max(found, key=lambda sheet: found[sheet][0])
    complete = [sheet for sheet in found if found[sheet][0] == len(wanted)]
    if len(complete) > 1:
        raise InputError(
            f"{name} has the columns on more than one sheet: {list_names(complete)}. "
            f"Choose one with {format_option('sheet', complete[0])}."
        )
    return best, found[best][1]


def _check_size(file: File) -> None:
    remedy = "Save the sheet as CSV or Parquet, which have no limit."
    with file.open() as raw, open_zip(raw) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{file.name} unpacks to {size:,} bytes, over the limit of "
                f"{limits.MAX_WORKBOOK_BYTES:,} for a workbook. {remedy}"
            )
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                rows, columns = _extent(archive, member)
                if rows * columns > limits.MAX_SHEET_CELLS:
                    raise InputError(
                        f"{file.name} has a sheet of {rows:,} rows by {columns:,} columns, over "
                        f"the limit of {limits.MAX_SHEET_CELLS:,} cells. Delete any stray cell "
                        f"far from the table. Otherwise: {remedy}"
                    )


def _extent(archive: zipfile.ZipFile, member: str) -> tuple[int, int]:
    """Measure a sheet before the parser allots memory to every cell up to its farthest one."""
    rows, columns, rest = 0, 0, b""
    with archive.open(member) as stream:
        while data := stream.read(2**22):
            if cells := _FILLED_CELL.findall(rest + data):
                letters, numbers = zip(*cells, strict=True)
                rows = max(rows, *map(int, set(numbers)))
                columns = max(columns, *map(_column_number, set(letters)))
            rest = data[-256:]
    return rows, columns


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _as_array(cells: list[Any], decimal: str) -> pa.Array:
    """Keep a column in its cells' type if they share one; otherwise write each as text."""
    values = [None if cell == "" else cell for cell in cells]
    types = set(map(type, values)) - {type(None)}
    if types == {bool}:
        return pa.array(values, pa.bool_())
    if types and types <= {int, float}:
        return pa.array([None if v is None else float(v) for v in values], pa.float64())
    if types and types <= {dt.date, dt.datetime}:
        return pa.array(np.array(values, dtype="datetime64[us]"), from_pandas=True)
    if types == {dt.timedelta}:
        return pa.array(values, pa.duration("us"))
    return pa.array(_texts(cells, decimal), pa.string())


def _texts(cells: Sequence[Any], decimal: str = ".") -> list[str]:
    return [_number_text(c, decimal) if isinstance(c, float) else str(c) for c in cells]


def _number_text(number: float, decimal: str) -> str:
    text = repr(number).removesuffix(".0")
    # A fourth decimal keeps 1.234 from being taken for a thousand and more.
    return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
