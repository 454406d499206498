"""Find where a table's rows end: at totals, at notes, or at a second table."""

import re
from collections.abc import Callable, Iterable
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from ckt_dask.files.formats.cells import Row, filled, is_value, quoted
from ckt_dask.files.formats.headers import Header
from ckt_dask.files.names import count_matches
from ckt_dask.files.options import format_option

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt(summe|ergebnis)?|totale|totaal|average|mean|合计|合計",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"m(in|ax)(imum|\.)?|median|s\.?d\.?|st(d|d?\.? ?dev)\.?|count|n", re.I)
_NOTE = re.compile(r"[#*©†]|(sources?|notes?|quelle|fuente)\b ?:|copyright\b|end of ", re.I)
_MOST_FOOTER_ROWS = 1000
_MOST_HEADING_ROWS = 12


class End(NamedTuple):
    """Where the rows end, in the units of the positions given, and what to tell the user."""

    position: int
    note: str


class _Part(Enum):
    DATA = auto()
    BLANK = auto()
    FOOTER = auto()
    # Footer if a blank row or another footer row comes before it.
    REMARK = auto()
    # Footer if another footer row comes before it: Max may be somebody's name.
    STATISTIC = auto()


def find_footer(
    backwards: Iterable[tuple[int, Row]],
    header: Header,
    occurs_before: Callable[[str, int], bool],
    where: str,
) -> End | None:
    """Look for totals and notes in a table's rows, given from the last one up with positions."""
    footer: list[tuple[int, Row]] = []
    length, previous = 0, _Part.BLANK
    for position, row in islice(backwards, _MOST_FOOTER_ROWS):
        part, label = _part_of(row, header), next(iter(filled(row)), "")
        # A word that other rows have too is a level like any other.
        like_data = header.has_values(row) or _SUMMARY.fullmatch(label)
        if part is _Part.DATA or (like_data and occurs_before(label, position)):
            return _end_at(footer[:length], where) if length else None
        if part is not _Part.BLANK:
            footer.append((position, row))
        if part is _Part.FOOTER or (part is _Part.BLANK and previous is _Part.REMARK):
            length = len(footer)
        previous = part
    return None


def find_second_table(
    after_gap: Iterable[tuple[int, Row]], header: Header
) -> tuple[int, int] | None:
    """If the rows after a blank one begin another table, return its position and its header's."""
    heading: list[tuple[int, Row]] = []
    for position, row in islice(after_gap, _MOST_HEADING_ROWS):
        cells = filled(row)
        if len(cells) > 1 and any(map(is_value, cells)):
            headers = (at for at, names in heading if _is_header(names, row, header))
            return next(((heading[0][0], at) for at in headers), None)
        if cells:
            heading.append((position, row))
    return None


def second_table_note(where: str, unit: str, start: int, names: int) -> str:
    """`unit` is "line" or "row", and the numbers count from 1."""
    return (
        f"In {where}, a second table starts on {unit} {start}, and was left out with all after "
        f"it. To read that one instead, add {format_option('header_line', names)}."
    )


def repeated_header_note(where: str) -> str:
    return f"The header of {where} is repeated among its rows, which were read as one table."


def _end_at(footer: list[tuple[int, Row]], where: str) -> End:
    position, row = footer[-1]
    label = filled(row)[0]
    if len(footer) == 1 and _SUMMARY.fullmatch(label.rstrip(": ")):
        note = f"The last row of {where} is headed {label!r}, so it was left out as a summary."
    else:
        note = f"The end of {where}, from {quoted(row)} on, was left out as a footer."
    return End(position, note)


def _part_of(row: Row, header: Header) -> _Part:
    cells = filled(row)
    if not cells:
        return _Part.BLANK
    label = cells[0].rstrip(": ")
    if _SUMMARY.fullmatch(label):
        return _Part.FOOTER
    misplaced = header.words(header.typed_cells(row))
    if _STATISTIC.fullmatch(label):
        return _Part.FOOTER if cells[0] in misplaced and len(cells) > 1 else _Part.STATISTIC
    return _part_of_text(row, misplaced, header) if header.words(cells[:1]) else _Part.DATA


def _part_of_text(row: Row, misplaced: list[str], header: Header) -> _Part:
    """Judge a row that begins with a word. The `misplaced` words are in columns of numbers."""
    cells, width = filled(row), len(header.names)
    fits = len(row) >= width >= _length(row)
    if _NOTE.match(cells[0]) and (misplaced or not fits or len(cells) == 1 < width):
        return _Part.FOOTER
    if width == 1:
        return _Part.DATA
    if header.has_values(row):
        # Such as "Downloaded, 2020-04-13", but not a row of data with one bad cell.
        return _Part.REMARK if cells[0] in misplaced and len(cells) != width else _Part.DATA
    if header.typed and (not fits or (misplaced and len(cells) == 1)):
        return _Part.FOOTER
    return _Part.REMARK if misplaced or not fits or len(cells) == 1 else _Part.DATA


def _is_header(row: Row, first_values: Row, header: Header) -> bool:
    """Whether a row of words names the cells of `first_values`."""
    if _length(row) != _length(first_values) or len(set(header.words(row))) < 2:
        return False
    return (
        _length(row) != _length(header.names)
        or count_matches(row, filled(header.names)) > 0
        or len(set(header.words(header.typed_cells(row)))) > 1
    )


def _length(row: Row) -> int:
    """Count the cells up to the last filled one."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)
