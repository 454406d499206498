"""Find where a table's rows end: at totals, at notes, or at a second table."""

import re
from collections.abc import Callable, Iterable
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from ckt_dask.errors import InputError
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
# What stands between the pages of one table: their numbers, rules, and the last page's source.
_NO_TITLE = re.compile(r"\b(page|seite) \d|\bcont(inued|'?d)\b|^[\W_]+$|^\W*sources? ?:", re.I)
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


class Heading(NamedTuple):
    """The rows of words above more rows of values: where they `start`, and where the `names` are.

    They are a `repeat` of the table's own, or head another table, which may be `titled`.
    """

    start: int
    names: int
    repeat: bool
    titled: bool
    # Whether it has the wanted columns, and so could go on with the first table.
    alike: bool

    def end(self, where: str, unit: str, number: Callable[[int], int]) -> End:
        """End the table here, or ask if its rows might go on.

        `unit` is "line" or "row", and `number` gives that of a position, counted from 1.
        """
        start = f"{unit} {number(self.start)}"
        that_one = format_option("header_line", number(self.names))
        if self.repeat or (self.alike and not self.titled):
            raise InputError(
                f"In {where}, a header comes again from {start} on, with no title of its own, so "
                "its rows may go on with the table or be another. To read them all, leave one "
                "header and only rows below it, or give each part a file and name them all. To "
                f"read only the later rows, add {that_one}. To read only the earlier ones, delete "
                "the rest or put a title above it."
            )
        note = f"In {where}, a second table starts on {start}, and was left out with all after it."
        return End(self.start, f"{note} To read that one instead, add {that_one}.")


def find_heading(after_gap: Iterable[tuple[int, Row]], header: Header) -> Heading | None:
    """Look for a header in the rows after a blank one, given with their positions."""
    words: list[tuple[int, Row]] = []
    for position, row in islice(after_gap, _MOST_HEADING_ROWS + len(header.rows)):
        cells = filled(row)
        if len(cells) > 1 and any(map(is_value, cells)) and not header.is_repeat(row):
            return _heading_of(words, row, header)
        if cells:
            words.append((position, row))
    return None


def _heading_of(words: list[tuple[int, Row]], first_values: Row, header: Header) -> Heading | None:
    for i, (position, row) in enumerate(words):
        is_own = header.is_repeat(row) and count_matches(row, filled(header.names)) > 1
        if is_own or _is_header(row, first_values, header):
            title = [" ".join(filled(own)) for _, own in words[:i] if not header.is_repeat(own)]
            return Heading(
                start=words[0][0],
                names=position,
                repeat=all(header.is_repeat(own) for _, own in words),
                titled=not all(map(_NO_TITLE.search, title)),
                alike=0 < count_matches(row, header.telling) == len(header.telling),
            )
    return None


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
    misplaced = header.misplaced(row)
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
        or len(set(header.misplaced(row))) > 1
    )


def _length(row: Row) -> int:
    """Count the cells up to the last filled one."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)
