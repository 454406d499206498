"""Find a table's header among its first rows: the names, and any rows of units below them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from ckt_dask.files import limits
from ckt_dask.files.formats.cells import Row, declared_words, filled, is_value, is_word, quoted
from ckt_dask.files.names import combine_names, count_matches
from ckt_dask.files.options import ReadOptions
from ckt_dask.rows.non_answers import is_non_answer

_MOST_ROWS_ABOVE, _MOST_ROWS_BELOW = 3, 5
_BODY_ROWS = 50
_RULE = re.compile(r"[-=_+:| ]*[-=_]{4}[-=_+:| ]*")
_BRACKETED = re.compile(r"[(\[].*[)\]]")


@dataclass(frozen=True)
class Header:
    """The rows from index `first` to `last`, and what the rows after them look like."""

    names: tuple[str, ...]
    first: int
    last: int
    # The positions of the columns that hold numbers or dates.
    typed: tuple[int, ...]
    # The words that the user has given a meaning.
    declared: frozenset[str]
    # The first row of units or formats, for a message.
    skipped: str = ""
    # The filled cells of each row down to `last`, the title's too, by which a repeat is known.
    rows: frozenset[tuple[str, ...]] = frozenset()
    # The names by which another header shows that its table could be a part of this one. There are
    # none if the user has chosen this table, by its line.
    telling: tuple[str, ...] = ()

    def typed_cells(self, row: Row) -> list[str]:
        return [row[i].strip() for i in self.typed if i < len(row)]

    def has_values(self, row: Row) -> bool:
        return any(map(is_value, self.typed_cells(row)))

    def words(self, cells: Row) -> list[str]:
        return [cell.strip() for cell in cells if is_word(cell, self.declared)]

    def misplaced(self, row: Row) -> list[str]:
        """The words in columns of numbers. In a whole row, "Refused" has its place there."""
        words = self.words(self.typed_cells(row))
        if len(row) == len(self.names) and all(map(is_non_answer, words)) and filled(row)[1:]:
            return []
        return words

    def is_repeat(self, row: Row) -> bool:
        return tuple(filled(row)) in self.rows

    def notes(self, where: str) -> tuple[str, ...]:
        note = f"In {where}, the row {self.skipped} was read as a part of the header, not as data."
        return (note,) if self.skipped else ()


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """Return the index of the header: the row that has the most of the `wanted` names.

    Among equals it is the first that is about as wide as the table, which a title is not.
    """
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    widths = sorted(filter(None, filled))
    if not widths:
        return None
    usual = widths[len(widths) // 2]

    def score(index: int) -> tuple[int, bool, int]:
        return count_matches(rows[index], wanted), 2 * filled[index] > usual, -index

    first = next(index for index, count in enumerate(filled) if count)
    return max(range(first, min(len(rows), first + limits.MAX_TITLE_ROWS + 1)), key=score)


def read_header(
    rows: Sequence[Row], index: int, wanted: Sequence[str], options: ReadOptions
) -> Header:
    """Extend the row of names at `index` by the rows of names, units or formats around it."""
    body = [row for row in rows[index + 1 :] if any(map(is_value, row))][:_BODY_ROWS]
    declared = declared_words(options)
    header = Header(tuple(rows[index]), index, index, _typed_columns(body, declared), declared)
    below = _rows_below(rows, header, body)
    lower = [rows[i] for i in below if len(rows[i]) == len(rows[index]) and not _is_rule(rows[i])]
    names = _names([rows[index], *lower], wanted)
    header = replace(header, names=names, last=max(below, default=index))
    if options.header_line is None:
        header = _with_rows_above(rows, header, lower, wanted)
        header = replace(header, telling=tuple(wanted or filled(header.names)))
    top = rows[: header.last + 1] if options.header_line is None else rows[index : header.last + 1]
    header = replace(header, rows=frozenset(tuple(filled(row)) for row in top if filled(row)))
    # Rows that supply no name are worth a note: they could have been data.
    upper = _names(rows[header.first : index + 1], wanted)
    unused = [rows[i] for i in below if not _is_rule(rows[i])]
    if unused and count_matches(upper, wanted) >= count_matches(header.names, wanted):
        return replace(header, skipped=quoted(unused[0]))
    return header


def _typed_columns(body: Sequence[Row], declared: frozenset[str]) -> tuple[int, ...]:
    def is_typed(position: int) -> bool:
        cells = [row[position] for row in body if position < len(row)]
        return sum(map(is_value, cells)) > sum(is_word(cell, declared) for cell in cells)

    width = sorted(map(len, body))[len(body) // 2] if body else 0
    return tuple(filter(is_typed, range(width)))


def _rows_below(rows: Sequence[Row], header: Header, body: Sequence[Row]) -> list[int]:
    below: list[int] = []
    for i in range(header.last + 1, len(rows)):
        if filled(rows[i]):
            if len(below) == _MOST_ROWS_BELOW or not _describes_columns(rows[i], header, body):
                break
            below.append(i)
    return below


def _describes_columns(row: Row, header: Header, body: Sequence[Row]) -> bool:
    """Whether a row holds units or more names, and is not data with a word for a number."""
    if _is_rule(row):
        return True
    if not header.typed or header.has_values(row):
        return False
    if any(a.strip() and a == b for other in body for a, b in zip(row, other, strict=False)):
        return False
    if len(row) != len(header.names):
        return bool(header.words(row)) and not any(map(is_value, row))
    words = header.misplaced(row)
    if len(words) != 1:
        return bool(words)
    only_typed = len(filled(row)) == len(filled(header.typed_cells(row)))
    return (only_typed and len(row) > 1) or bool(_BRACKETED.fullmatch(words[0]))


def _is_rule(row: Row) -> bool:
    return bool(_RULE.fullmatch("".join(filled(row))))


def _with_rows_above(
    rows: Sequence[Row], header: Header, lower: Sequence[Row], wanted: Sequence[str]
) -> Header:
    """Take in the rows above that bring more of the wanted names, or tell columns apart."""
    index, width, names = header.first, len(header.names), filled(header.names)
    clear = len(set(names)) == len(names) > width / 2
    if clear and count_matches(header.names, wanted) == len(wanted):
        return header
    choices = [header]
    for top in range(index - 1, max(index - _MOST_ROWS_ABOVE, 0) - 1, -1):
        if len(rows[top]) != width or not filled(rows[top]):
            break
        joined = _names([*rows[top : index + 1], *lower], wanted)
        choices.append(replace(header, names=joined, first=top))

    def score(choice: Header) -> tuple[int, int]:
        return count_matches(choice.names, wanted), 0 if clear else len(set(filled(choice.names)))

    return max(choices, key=score)


def _names(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[str, ...]:
    """A merged cell is saved in its first column only, so spread it over those that it heads."""
    spread = [list(row) for row in rows]
    for upper, lower in pairwise(spread):
        for i in range(1, len(upper)):
            if not upper[i].strip() and lower[i].strip() and lower[i - 1].strip():
                upper[i] = upper[i - 1]
    return tuple(combine_names(spread, wanted))
