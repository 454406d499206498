"""Match the column names that a user gives to those of a file or a frame."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any

import pandas as pd

from ckt_dask.errors import InputError


class MissingColumn(InputError):
    """A name is not in the `header` of the frame or the file `where`. `table` reads the file."""

    where: str
    header: Sequence[str]
    table: Any


def find_column(
    name: str,
    header: Sequence[str],
    where: str,
    *,
    exact: bool = False,
    remedy: str = "",
    table: Any = None,
) -> int:
    """Return the position of `name` in `header`, or raise an error that suggests close names.

    Unless `exact`, case and spacing are forgiven where no name matches as it is. `remedy` ends
    the message if no name is close.
    """
    for spelling in (str,) if exact else (str, str.strip, _key):
        found = _positions_by(spelling, tuple(header)).get(spelling(name), [])
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(f"{header[i]!r} (column {i + 1})" for i in found[:5])
            raise InputError(
                f"{where} has more than one column {name!r}: {places}. Rename all but one."
            )
    if (position := _unnamed_position(name, header)) is not None:
        return position
    missing = MissingColumn(_not_found(name, header, where, exact, remedy))
    missing.where, missing.header, missing.table = where, header, table
    raise missing


@lru_cache(maxsize=6)
def _positions_by(spelling: Callable[[str], str], header: tuple[str, ...]) -> dict[str, list[int]]:
    """Thousands of names may be sought in one header."""
    positions: dict[str, list[int]] = {}
    for position, cell in enumerate(header):
        positions.setdefault(spelling(cell), []).append(position)
    return positions


def same_name(first: str, second: str) -> bool:
    return _key(first) == _key(second)


def count_matches(header: Sequence[str], wanted: Sequence[str]) -> int:
    positions = _positions_by(_key, tuple(wanted))
    keys = set(map(_key, header)) if wanted else set()
    named = sum(len(positions.get(key, ())) for key in keys)
    return named and named + sum(_unnamed_position(name, header) is not None for name in wanted)


def combine_names(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> list[str]:
    """Give each column one name from a header of several rows.

    A name joins as many rows, from the top, as it takes to tell the columns apart. A column that
    a `wanted` name picks out by any of its parts, such as "Close" for "Close AAA", gets that name.
    """
    if len(rows) == 1:
        return list(rows[0])
    columns = [[cell.strip() for cell in parts] for parts in zip(*rows, strict=True)]
    choices = (
        [join_parts(parts[:depth]) or join_parts(parts) for parts in columns]
        for depth in range(1, len(rows) + 1)
    )
    names = max(choices, key=lambda names: len(set(names)))
    # pandas writes the index's name on a row of its own, below the names of the levels.
    if len(rows) > 2 and columns[0][-1] and not any(parts[-1] for parts in columns[1:]):
        names[0] = columns[0][-1]
    if absent := [name for name in wanted if not count_matches(names, [name])]:
        aliases = list(map(_aliases, columns))
        for name in absent:
            key = _key(name)
            found = [i for i, own in enumerate(aliases) if key in own]
            if len(found) == 1:
                names[found[0]] = name
    return names


def join_parts(parts: Sequence[object]) -> str:
    """Return the name of a column that has several levels: ("Close", "AAA") is "Close AAA"."""
    return " ".join(filter(None, (str(part).strip() for part in parts)))


def column_names(header: Sequence[str]) -> dict[int, str]:
    """Return the trimmed names of the columns that have one, by position."""
    return {i: _unescape_formula(cell.strip()) for i, cell in enumerate(header) if cell.strip()}


def list_names(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def with_columns(frame: pd.DataFrame, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """As `assign`, which takes the names as keywords, and so fails on a column named "self"."""
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return frame


def _aliases(parts: Sequence[str]) -> set[str]:
    sizes = range(1, len(parts) + 1)
    return {_key(join_parts(some)) for size in sizes for some in combinations(parts, size)}


def _unnamed_position(name: str, header: Sequence[str]) -> int | None:
    """A column with no name goes by "column_1", or by "Unnamed: 0" as in pandas."""
    match = re.fullmatch(r"column (\d{1,6})|unnamed: (\d{1,6})", _key(name))
    if match is None:
        return None
    position = int(match[1]) - 1 if match[1] else int(match[2])
    return position if 0 <= position < len(header) and not header[position].strip() else None


def _not_found(name: str, header: Sequence[str], where: str, exact: bool, remedy: str) -> str:
    named = [i for i, cell in enumerate(header) if cell.strip()]
    # A delimiter at the end of each line makes no column.
    cells = [cell if exact else cell.strip() for cell in header[: max(named, default=-1) + 1]]
    names = [cell or f"column_{i + 1}" for i, cell in enumerate(cells)]
    by_key, key = {_key(cell): cell for cell in names}, _key(name)
    keys = difflib.get_close_matches(key, by_key) or [k for k in by_key if key in k.split()][:3]
    hint = f" Did you mean {' or '.join(repr(by_key[k]) for k in keys)}?" if keys else ""
    message = f"{where} has no column {name!r}.{hint} Its columns are {list_names(names)}."
    if not keys and "" in cells:
        return f"{message} Use {names[cells.index('')]!r} for the one that has no name."
    return message if keys else f"{message} {remedy}".rstrip()


def _unescape_formula(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", _unescape_formula(name.strip()))
    return re.sub(r"[\s_\u200b\ufeff]+", " ", plain.casefold().removeprefix("# ")).strip() or name
