"""The choices that settle what a file leaves open."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

from ckt_dask.errors import InputError
from ckt_dask.files.names import same_name

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read files. Whatever is left out is worked out from the file.

    Each field is also a flag of the command: ``date_order`` is ``--date-order``. A frame takes
    only `missing` and `compact_dates`.

    Parameters
    ----------
    delimiter
        The character between the cells of a text file, or ``"tab"`` or ``"space"``.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one then separates thousands.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``: how to read a date such as 03/04/20.
    encoding
        The encoding of a text file, such as ``"cp1250"``.
    sheet
        The name of a workbook's sheet.
    missing
        More words or numbers that stand for a missing value, such as ``("M", "-999")``.
        ``"age=99"`` applies to that column alone.
    recode
        The numbers that words in a numeric column stand for, such as ``{"T": 0.001}``. After a
        number, such a word multiplies it: with ``{"K": 1000}``, 1.2 K is 1200.
    compact_dates
        How to read a covariate such as 20200413: as ``"dates"`` or as ``"numbers"``. If they look
        like dates, the default reads dates, and ``"ask"`` refuses them.
    member
        The name of the table in a zip of several files, or a pattern such as ``"*.csv"``.
    header_line
        The line, or the sheet's row, that holds the column names, counted from 1.

    Examples
    --------
    Pass it to `estimate` as ``read_options``. For a file with decimal commas, dates such as
    03/04/2020 for the 3rd of April, and -999 in its gaps:

    >>> from ckt_dask import ReadOptions
    >>> options = ReadOptions(decimal=",", date_order="dmy", missing=[-999])
    >>> options.missing
    ('-999',)
    """

    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    header_line: int | None = None
    recode: Mapping[str, float] | Sequence[tuple[str, float] | str] = ()
    compact_dates: str | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        words = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "missing", tuple(str(word).strip() for word in words or ()))
        object.__setattr__(self, "recode", self._recoded_words())
        if self.compact_dates not in (None, "dates", "numbers", "ask"):
            self._refuse("compact_dates", "'dates', 'numbers' or 'ask'")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            object.__setattr__(self, "delimiter", delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                self._refuse("delimiter", "one character such as ';', or 'tab' or 'space'")
        if self.decimal not in (None, *DECIMAL_MARKS):
            self._refuse("decimal", "'.' or ','")
        if self.date_order not in (None, *DATE_ORDERS):
            self._refuse("date_order", "'dmy', 'mdy' or 'ymd'")
        if self.header_line is not None and not (
            isinstance(self.header_line, int) and self.header_line >= 1
        ):
            self._refuse("header_line", "a line number, counted from 1")
        if self.encoding is not None:
            try:
                " ".encode(self.encoding)
            except LookupError:
                self._refuse("encoding", "an encoding such as 'utf-8' or 'cp1252'")
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    def missing_in(self, column: str) -> tuple[str, ...]:
        """Return the words for a missing value that apply to one column."""
        scoped = (word.rpartition("=") for word in self.missing)
        own = (word.strip() for name, _, word in scoped if name and same_name(name, column))
        return (*self.missing, *own)

    def numbers_of_words(self) -> tuple[tuple[str, float], ...]:
        """Return `recode` as pairs of a word in lower case and its number."""
        return tuple((word.lower(), number) for word, number in self._recoded_words())

    def _recoded_words(self) -> tuple[tuple[str, float], ...]:
        given = [self.recode] if isinstance(self.recode, str) else self.recode or ()
        try:
            items = given.items() if isinstance(given, Mapping) else given
            pairs = (item.rsplit("=", 1) if isinstance(item, str) else item for item in items)
            return tuple((str(word).strip(), float(number)) for word, number in pairs)
        except (TypeError, ValueError):
            self._refuse("recode", "each word with its number, as in T=0.001 or {'T': 0.001}")

    def _refuse(self, field: str, expected: str) -> NoReturn:
        raise InputError(
            f"{_flag(field)} ({field}= in Python) cannot be {getattr(self, field)!r}: "
            f"give {expected}."
        )


def format_option(field: str, value: object) -> str:
    """Spell an option both as a flag and as a keyword, for a message."""
    keyword = [value] if field == "missing" and not isinstance(value, list) else value
    if isinstance(value, dict):
        value = [f"{word}={number}" for word, number in value.items()]
    texts = value if isinstance(value, list) else [str(value)]
    # argparse takes anything else that begins with a hyphen for a flag.
    joint = "=" if re.match(r"-(?!\d*\.?\d+$).", texts[0]) else " "
    return f"{_flag(field)}{joint}{_shell_words(texts)} (ReadOptions({field}={keyword!r}))"


def format_as_is(names: Sequence[str]) -> str:
    """Spell the parameter that keeps these columns as they are, for a message."""
    return f"--as-is {_shell_words(names)} (as_is={list(names)!r})"


def _shell_words(texts: Sequence[str]) -> str:
    return " ".join(text if re.fullmatch(r"[-\w][-+.=\w]*", text) else repr(text) for text in texts)


def _flag(field: str) -> str:
    return "--" + field.replace("_", "-")
