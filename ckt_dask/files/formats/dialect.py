"""Work out a text table's delimiter and header from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.formats.headers import find_header
from ckt_dask.files.names import count_matches
from ckt_dask.files.options import ReadOptions, format_option

# The tab comes first: in a table of one column, it leaves commas and semicolons alone.
_DELIMITERS = ("\t", ",", ";", "|")
_ROWS_EXAMINED = 2 * limits.MAX_TITLE_ROWS + 50


@dataclass(frozen=True)
class Dialect:
    """A text table's shape. `lines` counts the lines up to and including the header."""

    delimiter: str
    header: tuple[str, ...]
    lines: int
    # The cells in a row, which a delimiter at the end of each makes more than the names.
    width: int
    # Spaces before an opening quote, or between aligned columns: Arrow handles neither.
    padded: bool


def sniff_dialect(text: str, name: str, wanted: Sequence[str], options: ReadOptions) -> Dialect:
    """Choose the delimiter under which the header has the wanted names and fits the rows."""
    declared = re.match(r'"?sep=([^"\r\n])"?[,;]*[\r\n]', text)
    delimiters: Sequence[str] = (*_DELIMITERS, " ") if len(wanted) > 1 else _DELIMITERS
    if chosen := options.delimiter or (declared and declared[1]):
        delimiters = (chosen,)
    skipped = options.header_line - 1 if options.header_line else int(bool(declared))
    trials = [_try(text, d, skipped, wanted, options.header_line is None) for d in delimiters]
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
    text: str, delimiter: str, skipped: int, wanted: Sequence[str], search: bool
) -> tuple[tuple[int, bool, float, int], Dialect] | None:
    records = split_records(islice(io.StringIO(text, newline=""), skipped, None), delimiter)
    rows, ends = [], []
    for cells in islice(records, _ROWS_EXAMINED):
        rows.append([] if is_blank(cells) else cells)
        ends.append(skipped + records.line_num)
    index = find_header(rows, wanted) if search else 0
    if index is None or not rows or not rows[index]:
        return None
    header, body = rows[index], [row for row in rows[index + 1 :] if row]
    matches = count_matches(header, wanted)
    if search and index and not matches and not any(map(str.isalpha, "".join(header))):
        return None
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(header)
    if any(cell.strip() for cell in header[width:]) or any(
        cell.strip() for row in body for cell in row[len(header) :]
    ):
        width = len(header)
    fit = sum(len(row) == width for row in body) / len(body) if body else 1.0
    padded = delimiter == " " or f'{delimiter} "' in text
    dialect = Dialect(delimiter, tuple(header[:width]), ends[index], width, padded)
    splits = width > 1 and fit > 0.5 and (delimiter != " " or matches > 1)
    return (matches, splits, fit if delimiter != " " else 0, -index), dialect
