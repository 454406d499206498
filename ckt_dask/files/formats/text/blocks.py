"""Split a block of a text table into columns: by Arrow if it is regular, else row by row."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.cells import filled
from ckt_dask.files.formats.text.dialect import Dialect, is_blank, split_records
from ckt_dask.files.notices import warn
from ckt_dask.files.options import format_option
from ckt_dask.files.values.tokens import COMMON_MISSING


class BadLine(InputError):
    """A line that does not fit its table. `line` counts from 0 at the start of the block."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)
        self.line, self.problem = line, problem


def split_block(
    data: bytes, dialect: Dialect, columns: Sequence[int], numbers: Mapping[int, str]
) -> list[pa.Array]:
    """Return the columns of UTF-8 `data`, as text or, for those in `numbers`, maybe as floats."""
    if not dialect.padded:
        for attempt in (numbers, {}) if numbers else ({},):
            try:
                arrays = _split_with_arrow(data, dialect, columns, attempt)
            except pa.ArrowInvalid:
                continue
            if arrays is not None:
                return arrays
            break
    cells: list[list[str]] = [[] for _ in columns]
    has_remarks = False
    for _, row in numbered_rows(data, dialect):
        has_remarks = has_remarks or any(row[len(dialect.header.names) :])
        for values, column in zip(cells, columns, strict=True):
            values.append(row[column])
    if has_remarks and dialect.allows_remarks:
        warn(
            f"Words after the last column, {dialect.header.names[-1]!r}, were left out as remarks."
        )
    return [pa.array(values, pa.string()) for values in cells]


def numbered_rows(data: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with the line on which it starts."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    records = split_records(_short_lines(lines), dialect.delimiter, strict=True)
    line, named = 0, len(dialect.header.names)
    try:
        for row in records:
            if not is_blank(row):
                if len(row) < named or (filled(row[named:]) and not _is_remark(row, dialect)):
                    raise BadLine(line, _wrong_width(row, dialect))
                yield line, row
            line = records.line_num
    except csv.Error as error:
        raise BadLine(
            line,
            "has a quotation mark that is not closed at the end of its cell. "
            'Close it, and write a mark inside quoted text twice: "a ""b"" c".',
        ) from error


def too_long() -> str:
    return (
        f"is longer than the limit of {limits.MAX_LINE_BYTES:,} bytes. Check that this is a "
        "table with a row on each line, or save it as Parquet."
    )


def _short_lines(lines: Iterator[str]) -> Iterator[str]:
    for number, line in enumerate(lines):
        if len(line) > limits.MAX_LINE_BYTES:
            raise BadLine(number, too_long())
        yield line


def _is_remark(row: list[str], dialect: Dialect) -> bool:
    """Whether the cells after the last column are words, and not values pushed out of place."""
    header = dialect.header
    first, *_ = filled(row[len(header.names) :])
    in_place = not header.words(header.typed_cells(row))
    return dialect.allows_remarks and in_place and bool(header.words([first]))


def _wrong_width(row: list[str], dialect: Dialect) -> str:
    named = len(dialect.header.names)
    remedy = (
        f"Put quotes around cells that hold {dialect.delimiter!r}"
        if len(row) > named
        else "Complete or delete the line"
    )
    return (
        f"has {len(row)} cell{'s' * (len(row) != 1)} where the header has {named}: "
        f"{dialect.delimiter.join(row)[:80]!r}. {remedy}, or, if the delimiter is not "
        f"{dialect.delimiter!r}, name it with "
        f"{format_option('delimiter', ',' if dialect.delimiter == ';' else ';')}."
    )


def _split_with_arrow(
    data: bytes, dialect: Dialect, columns: Sequence[int], numbers: Mapping[int, str]
) -> list[pa.Array] | None:
    """Return None where Arrow's lenience could hide a fault."""
    quoted = b'"' in data
    arrays = _parse(data, dialect, columns, numbers, quoted)
    # Arrow lets an unclosed quote swallow the lines after it.
    if quoted and len(arrays[0]) != data.count(b"\n", 0, len(data.rstrip(b"\r\n"))) + 1:
        return None
    if dialect.width == 1 and b"```" in data:
        return None
    unnamed = range(len(dialect.header.names), dialect.width)
    if unnamed and not pc.all(_blank(_parse(data, dialect, unnamed, {}, quoted))).as_py():
        return None
    if not pc.any(_blank(arrays)).as_py():
        return arrays
    # Only the other cells can tell an empty row from one that misses the wanted values.
    filled = pc.invert(_blank(_parse(data, dialect, range(dialect.width), {}, quoted)))
    return [array.filter(filled) for array in arrays]


def _parse(
    data: bytes, dialect: Dialect, columns: Sequence[int], numbers: Mapping[int, str], quoted: bool
) -> list[pa.Array]:
    decimal = next(iter(numbers.values()), ".")
    types = {str(i): pa.float64() if numbers.get(i) == decimal else pa.string() for i in columns}
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=[str(i) for i in range(dialect.width)], block_size=limits.MAX_LINE_BYTES
        ),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=COMMON_MISSING,
            decimal_point=decimal,
        ),
    )
    return [table[str(i)].combine_chunks() for i in columns]


def _blank(arrays: Sequence[pa.Array]) -> pa.Array:
    """Mark the rows that have nothing in any of `arrays`."""
    blank = pa.repeat(True, len(arrays[0]))
    for array in sorted(arrays, key=lambda array: pa.types.is_string(array.type)):
        if not pc.any(blank).as_py():
            break
        text = pa.types.is_string(array.type)
        empty = pc.equal(pc.utf8_trim_whitespace(array), "") if text else array.is_null()
        blank = pc.and_(blank, empty)
    return blank
