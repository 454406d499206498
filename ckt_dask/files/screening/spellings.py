"""Find the labels that are one word in two spellings, as Seattle and seattle are."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

# With fewer different letters, case may be all that tells two labels apart, as in AA, Aa and aa.
_FEWEST_LETTERS = 3


def respellings(rows: Mapping[object, int]) -> dict[str, str]:
    """Map each label to the commonest spelling of its word, where that is another."""
    labels = [label for label in rows if isinstance(label, str)]
    commonest_first = sorted(labels, key=lambda label: (-rows[label], label))
    return respelled_as(labels, commonest_first)


def respelled_as(labels: Iterable[str], preferred: Iterable[str]) -> dict[str, str]:
    """Map each label to the first `preferred` spelling of its word, where that is another."""
    spellings: dict[str, str] = {}
    for label in preferred:
        spellings.setdefault(_word(label), label)
    found = {label: spellings.get(_word(label), label) for label in labels}
    return {label: spelling for label, spelling in found.items() if spelling != label}


def _word(label: str) -> str:
    """The label without a terminal's colours, extra spaces, a final stop or, in a word, case."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFKC", label))
    plain = " ".join(plain.split())
    lower = plain.casefold()
    letters = set(filter(str.isalpha, lower))
    # Identifiers such as a3Bx and a3bX differ only in case too.
    is_word = len(letters) >= _FEWEST_LETTERS and not re.search(r"\d[^\W\d]|[^\W\d]\d", plain)
    return lower.rstrip(".").replace(" ", "") if is_word or lower == "no" else plain
