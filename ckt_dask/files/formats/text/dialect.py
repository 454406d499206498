"""Work out a text table's delimiter and header from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.cells import Row, filled, is_value
from ckt_dask.files.formats.headers import Header, find_header, read_header
from ckt_dask.files.names import count_matches
from ckt_dask.files.options import ReadOptions, format_option

# The tab comes first: in a table of one column, it leaves commas and semicolons alone.
_DELIMITERS = ("\t", ",", ";", "|")
_ROWS_EXAMINED = 2 * limits.MAX_TITLE_ROWS + 50
_ROWS_WITH_NAMES = 20


@dataclass(frozen=True)
class Dialect:
    """A text table's shape. `lines` counts the lines up to and including the header."""

    delimiter: str
    header: Header
    # The lines before the header.
    title_lines: int
    lines: int
    # The cells in a row, which a delimiter at the end of each makes more than the names.
    width: int
    # Spaces before an opening quote, or between aligned columns: Arrow handles neither.
    padded: bool
    # That of the bytes in which footers and other headers are sought.
    encoding: str = "utf-8"

    @property
    def allows_remarks(self) -> bool:
        """Whether words may follow a row. After a number in aligned columns, they shift nothing."""
        return self.delimiter == " " and len(self.header.names) - 1 in self.header.typed


def sniff_dialect(text: str, name: str, wanted: Sequence[str], options: ReadOptions) -> Dialect:
    """Choose the delimiter under which the header has the wanted names and fits the rows."""
    declared = re.match(r'"?sep=([^"\r\n])"?[,;]*[\r\n]', text)
    delimiters: Sequence[str] = (*_DELIMITERS, " ") if len(wanted) > 1 else _DELIMITERS
    if chosen := options.delimiter or (declared and declared[1]):
        delimiters = (chosen,)
    skipped = options.header_line - 1 if options.header_line else int(bool(declared))
    trials = [_try(text, d, skipped, wanted, options) for d in delimiters]
    if found := [trial for trial in trials if trial]:
        return max(found, key=lambda trial: trial[0])[1]
    if options.header_line:
        raise InputError(
            f"{name} has no column names on line {options.header_line}. "
            f"Correct or leave out {format_option('header_line', options.header_line)}."
        )
    raise InputError(f"{name} is empty. Export it again, with a header and rows.")


def split_records(lines: Iterator[str], delimiter: str, strict: bool = False) -> Any:
    """Return a csv reader, whose ``line_num`` tells where each record ends."""
    if csv.field_size_limit() < 4 * limits.MAX_LINE_BYTES:
        csv.field_size_limit(4 * limits.MAX_LINE_BYTES)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing, or only the fence of a Markdown block or DOS's end mark."""
    text = "".join(cells).strip()
    return text in ("", "\x1a") or (len(cells) == 1 and text.startswith("```"))


def _try(
    text: str, delimiter: str, skipped: int, wanted: Sequence[str], options: ReadOptions
) -> tuple[tuple[int, bool, float, int], Dialect] | None:
    """Return how well `delimiter` fits, and the dialect under it."""
    rows, starts = _first_rows(text, delimiter, skipped)
    index = 0 if options.header_line else find_header(rows, wanted)
    if index is None or not rows or not rows[index]:
        return None
    lines = islice(io.StringIO(text, newline=""), starts[index], starts[index + 1] + 1)
    quoted = all(line.startswith('"') for line in lines)
    if _has_row_names(rows[index], rows[index + 1 :], delimiter, quoted):
        rows[index] = ["", *rows[index]]
    header = read_header(rows, index, wanted, options)
    matches = count_matches(header.names, wanted)
    if index and not matches and not any(map(str.isalpha, "".join(header.names))):
        return None
    body = [row for row in rows[header.last + 1 :] if row]
    width = _width(header.names, body)
    fit = sum(len(row) == width for row in body) / len(body) if body else 1.0
    padded = delimiter == " " or f'{delimiter} "' in text
    header = replace(header, names=header.names[:width])
    dialect = Dialect(
        delimiter, header, starts[header.first], starts[header.last + 1], width, padded
    )
    splits = width > 1 and fit > 0.5 and (delimiter != " " or matches > 1)
    return (matches, splits, fit if delimiter != " " else 0, -index), dialect


def _first_rows(text: str, delimiter: str, skipped: int) -> tuple[list[list[str]], list[int]]:
    """Return the rows after `skipped` lines, and the lines before each and before the next."""
    records = split_records(islice(io.StringIO(text, newline=""), skipped, None), delimiter)
    rows, starts = [], [skipped]
    for cells in islice(records, _ROWS_EXAMINED):
        rows.append([] if is_blank(cells) else cells)
        starts.append(skipped + records.line_num)
    return rows, starts


def _width(names: Row, body: Sequence[Row]) -> int:
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    if filled(names[width:]) or any(filled(row[len(names) :]) for row in body):
        return len(names)
    return width


def _has_row_names(names: Row, rows: Sequence[Row], delimiter: str, quoted: bool) -> bool:
    """Whether each row begins with a name that the header has no cell for, as R writes them.

    A decimal comma without quotes also makes one cell too many, so with commas the names must be
    `quoted`, as R has them by default.
    """
    body = [row for row in rows if row][:_ROWS_WITH_NAMES]
    if not body or any(len(row) != len(names) + 1 for row in body):
        return False
    firsts = [row[0].strip() for row in body]
    if len(set(firsts)) < len(firsts) or not any(row[-1].strip() for row in body):
        return False
    counting = firsts == [str(i + 1) for i in range(len(firsts))]
    if delimiter == ",":
        return quoted
    return quoted or counting or not any(map(is_value, firsts))
