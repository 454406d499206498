"""Match the column names that a user gives to those of a file or a frame."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from ckt_dask.errors import InputError


def find_column(
    name: str, header: Sequence[str], where: str, *, exact: bool = False, remedy: str = ""
) -> int:
    """Return the position of `name` in `header`, or raise an error that suggests close names.

    Unless `exact`, case and spacing are forgiven where no name matches as it is. `remedy` ends
    the message if no name is close.
    """
    for spelling in (str,) if exact else (str, str.strip, _key):
        found = [i for i, cell in enumerate(header) if spelling(cell) == spelling(name)]
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(f"{header[i]!r} (column {i + 1})" for i in found[:5])
            raise InputError(
                f"{where} has more than one column {name!r}: {places}. Rename all but one."
            )
    names = [cell if exact else cell.strip() for cell in header if cell.strip()]
    by_key = {_key(cell): cell for cell in names}
    close = [by_key[key] for key in difflib.get_close_matches(_key(name), by_key)]
    hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    message = f"{where} has no column {name!r}.{hint} Its columns are {list_names(names)}."
    raise InputError(message if close else f"{message} {remedy}".rstrip())


def count_matches(header: Sequence[str], wanted: Sequence[str]) -> int:
    keys = set(map(_key, header)) if wanted else set()
    return sum(_key(name) in keys for name in wanted)


def column_names(header: Sequence[str]) -> dict[int, str]:
    """Return the trimmed names of the columns that have one, by position."""
    return {i: _unescape_formula(cell.strip()) for i, cell in enumerate(header) if cell.strip()}


def list_names(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def _unescape_formula(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", _unescape_formula(name.strip()))
    return re.sub(r"[\s_\u200b\ufeff]+", " ", plain.casefold().removeprefix("# ")).strip() or name
