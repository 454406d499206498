"""Find footers and second tables in a text table's bytes, without parsing every row."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice

from ckt_dask.files.formats import footers
from ckt_dask.files.formats.cells import Row
from ckt_dask.files.formats.footers import End
from ckt_dask.files.formats.text.dialect import Dialect, is_blank, split_records

# In a file with more, blank lines are its spacing and do not set tables apart.
_MOST_GAPS = 1000
_MOST_LINES_IN_A_CELL = 50


def find_second_table(
    data: bytes, dialect: Dialect, where: str, line_at: Callable[[int], int]
) -> End | None:
    """`data` begins between two rows, and `line_at` numbers the line at an offset in it."""
    newline = _newline(data)
    gap = rb"%s(?:[ \t\r%s]*%s)+" % (newline, re.escape(dialect.delimiter.encode()), newline)
    for match in islice(re.finditer(gap, data), _MOST_GAPS):
        found = footers.find_second_table(_rows_from(data, match.end(), dialect), dialect.header)
        if found and match.start() and data.count(b'"', 0, match.start()) % 2 == 0:
            return End(found[0], footers.second_table_note(where, "line", *map(line_at, found)))
    return None


def find_footer(data: bytes, dialect: Dialect, where: str) -> End | None:
    """`data` ends where the table's last line does."""

    def occurs_before(label: str, stop: int) -> bool:
        # The label comes first, since a pattern that begins with a literal is found quickly.
        word, edge = (
            re.escape(label.encode()),
            rb'[^\r\n" %s]' % re.escape(dialect.delimiter.encode()),
        )
        cell = re.compile(rb"%s(?<!%s%s)(?!%s)" % (word, edge, word, edge))
        return cell.search(data, 0, stop) is not None

    return footers.find_footer(_rows_backwards(data, dialect), dialect.header, occurs_before, where)


def without_repeats(data: bytes, heading: bytes) -> bytes:
    """Blank the copies of `heading` that joining files leaves, and keep the lines' numbers."""
    if heading not in data:
        return data
    blank = re.sub(rb"[^\r\n]", b"", heading)
    return re.sub(rb"(?<![^\r\n])(?:\xef\xbb\xbf)?" + re.escape(heading), blank, data)


def split_line(line: bytes, dialect: Dialect) -> Row:
    """Return a line's cells, well enough to judge it by. A blank line has none."""
    text = line.decode(errors="replace")
    try:
        row: Row = next(split_records(iter(text.splitlines(keepends=True)), dialect.delimiter), [])
    except csv.Error:
        row = text.split(dialect.delimiter)
    return [] if is_blank(row) else row


def _newline(data: bytes) -> bytes:
    return b"\n" if b"\n" in data else b"\r"


def _rows_from(data: bytes, start: int, dialect: Dialect) -> Iterator[tuple[int, Row]]:
    newline = _newline(data)
    while start < len(data):
        stop = data.find(newline, start) + 1 or len(data)
        yield start, split_line(data[start:stop], dialect)
        start = stop


def _rows_backwards(data: bytes, dialect: Dialect) -> Iterator[tuple[int, Row]]:
    newline, stop = _newline(data), len(data)
    while stop:
        start = stop
        # A row with a line break inside quotes begins where its quotes pair up.
        for _ in range(_MOST_LINES_IN_A_CELL):
            start = data.rfind(newline, 0, max(start - 1, 0)) + 1
            if data.count(b'"', start, stop) % 2 == 0:
                break
        else:
            return
        yield start, split_line(data[start:stop], dialect)
        stop = start
