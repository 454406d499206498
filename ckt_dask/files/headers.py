"""Find a table's header among its first rows, and the wanted columns in that header."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.options import spell_option

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt(summe|ergebnis)?|totale|totaal|average|mean|合计|合計",
    re.IGNORECASE,
)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """Return the index of the header: the row that has the most of the `wanted` names.

    Among equals it is the first that is about as wide as the table, which a title is not.
    """
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    widths = sorted(filter(None, filled))
    if not widths:
        return None
    usual = widths[len(widths) // 2]

    def merit(index: int) -> tuple[int, bool, int]:
        return count_matches(rows[index], wanted), 2 * filled[index] > usual, -index

    first = next(index for index, count in enumerate(filled) if count)
    return max(range(first, min(len(rows), first + limits.MAX_TITLE_ROWS + 1)), key=merit)


def count_matches(header: Sequence[str], wanted: Sequence[str]) -> int:
    keys = set(map(_key, header)) if wanted else set()
    return sum(_key(name) in keys for name in wanted)


def find_column(name: str, header: Sequence[str], where: str) -> int:
    """Return the position of `name`, forgiving case and spacing where no name is exact."""
    for spelling in (str, str.strip, _key):
        found = [i for i, cell in enumerate(header) if spelling(cell) == spelling(name)]
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(f"{header[i]!r} (column {i + 1})" for i in found[:5])
            raise InputError(
                f"{where} has more than one column {name!r}: {places}. Rename all but one."
            )
    names = {_key(cell): cell.strip() for cell in header if cell.strip()}
    close = [names[key] for key in difflib.get_close_matches(_key(name), names)]
    hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    remedy = (
        ""
        if close
        else " If those are not the names, give the line that has them, as in "
        f"{spell_option('header_line', 3)}, or check --delimiter."
    )
    raise InputError(
        f"{where} has no column {name!r}.{hint} "
        f"Its columns are {list_names(list(names.values()))}.{remedy}"
    )


def column_names(header: Sequence[str]) -> dict[int, str]:
    """Return the tidied names of the columns that have one, by position."""
    return {i: unguard(cell.strip()) for i, cell in enumerate(header) if cell.strip()}


def summary_label(row: Sequence[str]) -> str | None:
    """Return the word, such as "Total", that marks a last row as a summary of the others."""
    label = next((cell.strip() for cell in row if cell.strip()), "")
    return label if _SUMMARY.fullmatch(label.rstrip(": ")) else None


def unguard(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def list_names(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", unguard(name.strip())).casefold().removeprefix("# ")
    return re.sub(r"[\s_\u200b\ufeff]+", " ", plain).strip() or name
