"""Find a table's header among its first rows, and a summary row at its end."""

import re
from collections.abc import Sequence

from ckt_dask.files import limits
from ckt_dask.files.names import count_matches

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

    def score(index: int) -> tuple[int, bool, int]:
        return count_matches(rows[index], wanted), 2 * filled[index] > usual, -index

    first = next(index for index, count in enumerate(filled) if count)
    return max(range(first, min(len(rows), first + limits.MAX_TITLE_ROWS + 1)), key=score)


def summary_label(row: Sequence[str]) -> str | None:
    """Return the word, such as "Total", that marks a last row as a summary of the others."""
    label = next((cell.strip() for cell in row if cell.strip()), "")
    return label if _SUMMARY.fullmatch(label.rstrip(": ")) else None
