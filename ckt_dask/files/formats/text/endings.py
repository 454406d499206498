"""Find footers and second tables in a text table's bytes, without parsing every row."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice

from ckt_dask.files.formats import footers
from ckt_dask.files.formats.cells import Row
from ckt_dask.files.formats.footers import End
from ckt_dask.files.formats.text.blocks import LINE_END
from ckt_dask.files.formats.text.dialect import Dialect, is_blank, split_records

# In a file with more, blank lines are its spacing and do not set tables apart.
_MOST_GAPS = 1000
_MOST_LINES_IN_A_CELL = 50
_FOOTER_BYTES = 2**16


def find_second_table(
    data: bytes, dialect: Dialect, where: str, line_at: Callable[[int], int]
) -> End | None:
    """`data` begins between two rows, and `line_at` numbers the line at an offset in it."""
    newline = _newline(data)
    gap = rb"%s(?:[ \t\r%s]*%s)+" % (newline, re.escape(dialect.delimiter.encode()), newline)
    n_quotes = counted = 0
    for match in islice(re.finditer(gap, data), _MOST_GAPS):
        found = footers.find_heading(_rows_from(data, match.end(), dialect), dialect.header)
        if not found or not match.start():
            continue
        n_quotes += data.count(b'"', counted, match.start())
        counted = match.start()
        if n_quotes % 2:
            continue
        before = data[max(counted - _FOOTER_BYTES, 0) : counted]
        # A repeated header goes on with the table, unless totals or notes have ended it.
        if not found.repeat or find_footer(before, dialect, where):
            return found.end(where, "line", line_at)
    return None


def find_footer(data: bytes, dialect: Dialect, where: str) -> End | None:
    """`data` ends where the table's last line does."""

    def occurs_before(label: str, stop: int) -> bool:
        # The label comes first, since a pattern that begins with a literal is found quickly.
        word, edge = (
            re.escape(label.encode(dialect.encoding, "replace")),
            rb'[^\r\n" %s]' % re.escape(dialect.delimiter.encode()),
        )
        cell = re.compile(rb"%s(?<!%s%s)(?!%s)" % (word, edge, word, edge))
        return cell.search(data, 0, stop) is not None

    return footers.find_footer(_rows_backwards(data, dialect), dialect.header, occurs_before, where)


def repeats_header(data: bytes, heading: bytes) -> bool:
    """Whether the first line of the `heading` comes again, with any line ending."""
    return LINE_END.split(heading, 1)[0] in data


def without_repeats(data: bytes, heading: bytes, title: bytes) -> bytes:
    """Blank the copies of `heading` and its `title` that joining files leaves. Lines stay."""
    if not repeats_header(data, heading):
        return data
    lines = dict.fromkeys(line for line in (title + heading).splitlines() if line.strip())
    copy = rb"(?<![^\r\n])(?:\xef\xbb\xbf)?(?:%s)(?![^\r\n])" % b"|".join(map(re.escape, lines))
    return re.sub(copy, b"", data)


def split_line(line: bytes, dialect: Dialect) -> Row:
    """Return a line's cells, well enough to judge it by. A blank line has none."""
    text = line.decode(dialect.encoding, errors="replace").removeprefix("\ufeff")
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
