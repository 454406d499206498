"""What publishers add to a number: a scale (3.5M), a mark (12*), a flag (5 p) or a limit (<1)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Not "m", which may be metres or millions.
_EXPONENTS = {"K": 3, "k": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12, "tn": 12}
_SCALE = rf"(?P<digit>\d)(?P<gap> ?)(?P<scale>{'|'.join(_EXPONENTS)})(?P<close>\)?)$"
_FOOTNOTE = r"([\d%)]) ?[*#†‡]+$"
# Eurostat's letters, such as p for provisional, and the same in the brackets of other offices.
_LETTER = "[bcdefinprsuz]"
_FLAG = rf"(?P<end>[\d%])(?P<flag> +{_LETTER}{{1,4}}|[epr]| *[(\[](?i:{_LETTER},? ?){{1,3}}[)\]])$"
# Those letters also spell units. Some are never flags, and some only in a file that has others.
_UNITS = {"bn", "bps", "cps", "db", "fps", "in", "ips", "ns", "pc", "ps", "us"}
_UNITS_OR_FLAGS = {"bp", "c", "d", "f", "n", "s"}
# Eurostat's colon for a missing value, or a number with a letter that is no unit.
_SIGN_OF_FLAGS = r"^ *(:( *[a-z]{1,3})?|-?[\d.,]*\d +b?d?[bepu]{1,2}) *$"
_BELOW, _ABOVE = r"^(<=?|≤) *", r"^(>=?|≥) *"


def scales_in(text: pa.Array, gap: str) -> set[int]:
    """Return the powers of ten whose letters follow a number after `gap`."""
    _, gaps, scales, _ = pc.extract_regex(text, _SCALE).flatten()
    return {_EXPONENTS[s] for s in scales.filter(pc.equal(gaps, gap)).unique().to_pylist()}


def without_scales(text: pa.Array, spaced: bool) -> pa.Array:
    """Spell 3.5M as 3.5e6. Unless `spaced`, a letter after a space is a unit, as in 300 K."""
    if not _any(text, _SCALE):
        return text
    for scale, exponent in _EXPONENTS.items():
        pattern = rf"(\d){' ?' * spaced}{scale}(\)?)$"
        text = pc.replace_substring_regex(text, pattern, rf"\1e{exponent}\2")
    return text


def without_footnotes(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _FOOTNOTE, r"\1")


def shows_flags(cells: pa.Array) -> bool:
    """Whether some cells are written as only a statistical office would."""
    return _any(cells, _SIGN_OF_FLAGS)


def flags_in(text: pa.Array, flagged: bool) -> list[str]:
    """Return what follows the numbers and is no unit, as it is written.

    A letter such as d may be either. It is a flag beside other flags, or in a `flagged` file.
    """
    endings = pc.extract_regex(text, _FLAG).flatten()[1].unique().drop_null().to_pylist()
    possible = sorted(ending for ending in endings if _may_be_flags(ending.strip()))
    certain = [ending for ending in possible if ending.strip() not in _UNITS_OR_FLAGS]
    return possible if certain or flagged else []


def _may_be_flags(letters: str) -> bool:
    """Each flag comes once, and several come in alphabetical order: ppb and beds are units."""
    if not letters.isalpha():
        return True
    in_order = len(letters) < 3 or list(letters) == sorted(letters)
    return in_order and len(set(letters)) == len(letters) and letters not in _UNITS


def without_flags(text: pa.Array, flags: Sequence[str]) -> pa.Array:
    if not flags:
        return text
    return pc.replace_substring_regex(text, rf"([\d%])({_any_of(flags)})$", r"\1")


def without_factors(text: pa.Array, words: Sequence[str]) -> pa.Array:
    """Remove these words where they follow a number, as the d of 1.41 d does."""
    for word in filter(_is_word, words):
        text = pc.replace_substring_regex(text, _after_number(word), r"\1")
    return text


def factors_of(text: pa.Array, worths: Sequence[tuple[str, float]]) -> np.ndarray:
    """Return the worth of the word after each number, or NaN where none of these words is."""
    factors = np.full(len(text), np.nan)
    for word, worth in worths:
        if _is_word(word):
            factors[_matches(text, _after_number(word))] = worth
    return factors


def _is_word(word: str) -> bool:
    return word.replace("/", "").isalpha()


def _after_number(word: str) -> str:
    # With no space, the T of 1.1T stays a trillion although a lone T is a trace.
    is_scale = word in map(str.lower, _EXPONENTS)
    return rf"(?i)(\d) {'+' if is_scale else '*'}{word}$"


def without_limits(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, f"{_BELOW}|{_ABOVE}", "")


def bare_numbers(text: pa.Array, spaced: bool) -> pa.Array:
    """Remove all three kinds of notation."""
    return without_scales(without_footnotes(without_limits(text)), spaced)


def censored_cells(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells that say "less than", and those that say "more than"."""
    return _matches(text, _BELOW), _matches(text, _ABOVE)


@dataclass(frozen=True)
class Censoring:
    """The one value for all cells under a detection limit, and the one for all cells over one.

    `median` is that of the distinct measurements. A limit on its far side says nothing of a rank.
    """

    floor: float
    ceiling: float
    median: float

    @classmethod
    def of(cls, numbers: np.ndarray, censored: np.ndarray) -> "Censoring":
        """`numbers` holds the measurements and, where `censored`, the limits."""
        known = np.isfinite(numbers)
        measured = np.unique(numbers[known & ~censored])
        return cls(
            floor=numbers[known & (numbers > 0)].min(initial=np.inf) / 2,
            ceiling=np.nextafter(numbers[known].max(initial=-np.inf), np.inf),
            median=float(np.median(measured)) if len(measured) else np.nan,
        )

    def apply(self, numbers: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Replace the limits, with NaN for one that lies among the measurements."""
        low = np.where((numbers > self.median) | ~(numbers > 0), np.nan, self.floor)
        high = np.where((numbers < self.median) | np.isnan(numbers), np.nan, self.ceiling)
        return np.where(below, low, np.where(above, high, numbers))


def _any_of(words: Sequence[str]) -> str:
    return "|".join(map(re.escape, words))


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _any(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())
