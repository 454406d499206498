"""Read numbers as people write them: 1,234.5, 1.234,5, (12), 12 %, $5, 3 kg."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.values.tokens import is_among, null_where

# Not \pL, which takes the regex engine longer to compile than a small file takes to read.
_LETTERS = r"A-Za-zµ\x{C0}-\x{D6}\x{D8}-\x{F6}\x{F8}-\x{1FFF}\x{2126}\x{3040}-\x{D7FF}"
_PARTS = (
    r"^(?P<lead>[-+(]?)(?P<currency>[$€£¥₹]?) *(?P<sign>[-+(]?)"
    r"(?P<digits>[\d.,' ]*\d[.,]?)(?P<exponent>(?:[eE][-+]?\d+)?)(?P<tail>[-)]?)"
    rf"(?P<unit>(?: *[%‰$€£¥₹]| *°[CF]?| +[{_LETTERS}][{_LETTERS}/²³]{{0,9}})?)(?P<close>\)?)$"
)
_DIGITS = {
    ".": r"^(\d*|[1-9]\d{0,2}((,\d{2,3})*,\d{3}|([ ']\d{3})+))(\.\d*)?$",
    ",": r"^(\d*|[1-9]\d{0,2}((\.\d{3})+|([ ']\d{3})+))(,\d*)?$",
}
_INFINITY = r"(?i)^[-+]?(inf|infinity|∞)$"


class NumberParser:
    """Normalized text, taken apart into signs, digits and units."""

    def __init__(self, text: pa.Array) -> None:
        self._text = text
        parts = pc.extract_regex(text, _PARTS)
        self._parts = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))
        self._signs = self._joined("lead", "sign", "tail", "close")
        self._units = pc.utf8_trim_whitespace(self._joined("currency", "unit"))
        signed = is_among(self._signs, ("", "+", "-", "()"))
        self._fits = {
            mark: pc.and_(signed, pc.match_substring_regex(self._parts["digits"], pattern))
            for mark, pattern in _DIGITS.items()
        }

    def common_unit(self) -> str:
        """Return the commonest unit, or "" if most numbers are bare."""
        units = self._units.filter(pc.or_(*self._fits.values())).value_counts().to_pylist()
        return max(units, key=lambda unit: unit["counts"])["values"] if units else ""

    def decimal_marks(self) -> list[str]:
        """Return the decimal marks that some value cannot do without, the commoner first."""
        point, comma = self._fits.values()
        counts = {".": _count(pc.and_not(point, comma)), ",": _count(pc.and_not(comma, point))}
        return sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])

    def ambiguous(self, marks: Sequence[str] = ".,") -> pa.Array:
        """Mark the values, such as 1,234, that have one of `marks` and can be read both ways."""
        marked = pc.match_substring_regex(self._parts["digits"], f"[{''.join(marks)}]")
        return pc.and_(pc.and_(*self._fits.values()), marked).fill_null(False)

    def bare(self) -> np.ndarray:
        """Mark the numbers that have no unit."""
        return pc.equal(self._units, "").fill_null(False).to_numpy(zero_copy_only=False)

    def parse(self, decimal: str, unit: str) -> pa.Array:
        """Return floats, with null for whatever is not a number in `unit`."""
        digits = pc.replace_substring_regex(self._parts["digits"], rf"[^\d{decimal}]", "")
        plain = pc.binary_join_element_wise(
            pc.replace_substring(digits, ",", "."), self._parts["exponent"], ""
        )
        if unit == "%":
            # Shifting the exponent, unlike dividing, makes 12.3% exactly the float 0.123.
            plain = pc.replace_substring_regex(plain, r"^([\d.]+)$", r"\1e-2")
        sizes = null_where(pc.invert(self._fits[decimal]), plain).cast(pa.float64())
        if unit == "%":
            sizes = pc.if_else(pc.equal(self._parts["exponent"], ""), sizes, pc.divide(sizes, 100))
        # A bare 5 among percentages could be 5% or 500%.
        bare = pc.equal(sizes, 0) if unit == "%" else pa.scalar(True)
        in_unit = pc.or_(pc.equal(self._units, unit), pc.and_(pc.equal(self._units, ""), bare))
        numbers = pc.if_else(is_among(self._signs, ("-", "()")), pc.negate(sizes), sizes)
        infinite = pc.if_else(pc.starts_with(self._text, "-"), -float("inf"), float("inf"))
        return pc.if_else(
            pc.match_substring_regex(self._text, _INFINITY),
            infinite,
            null_where(pc.invert(in_unit), numbers),
        )

    def _joined(self, *names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(self._parts[name] for name in names), "")


def letters_of(text: str) -> str:
    """Return the word at the end of a unit or after a number: the K of "$ K" and of "1.2 K"."""
    match = re.search(r"(?:^|[\d ])([^\W\d_]+(?:/[^\W\d_]+)?)$", text)
    return match[1] if match else ""


def _count(mask: pa.Array) -> int:
    return pc.sum(mask).as_py() or 0
