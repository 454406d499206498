"""The words that stand for a missing value or for true and false, and normalized text."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

# Spelled out for Arrow's parser; any other spelling takes the slower path to the same result.
COMMON_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "-", "."]

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv")
# Among labels, "None" or "-" may well be a level, and so may "Na" or "Nan".
MISSING_LABELS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "#N/A", "\\N")
# Programs write these for a missing value, and people for a count of 0.
NONE_WORDS = ("none", "nil")
MISSING_VALUES = (
    *dict.fromkeys(word.lower() for word in MISSING_LABELS),
    *NONE_WORDS,
    *("n.a.", "n.a", "nat", "missing", "unknown", "-nan"),
    *("\u2014", "?", ":"),
    *_SPREADSHEET_ERRORS,
)
# Eurostat's colon for a missing value may be followed by flags, such as c for confidential.
FLAGGED_GAP = r"^: *[(\[]?[a-z@|]{1,4}[)\]]?$"
# Fortran fills a field with stars, and a spreadsheet with hashes, where it has no number to show.
FILLER = "-.*#"
# Measurements that are written as words: some that are just above zero, and some that are zero.
TRACE_WORDS = ("t", "tr", "tr.", "trace", "traces", "sp", "spur")
ZERO_WORDS = ("nd", "n.d.", "n/d", "bdl", "bql", "blq", "lod", "loq", "not detected", "calm")

# Not NFKC, which would turn 10 squared into 102.
_PLAIN_FORMS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), ord("-")),
    **dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u2007\u3000"), ord(" ")),
    0x2019: ord("'"),
}
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")


def normalize_values(text: pa.Array, missing: Sequence[str], kept: Sequence[str] = ()) -> pa.Array:
    """Prepare text that should spell numbers or dates: plain characters, null if missing.

    The `kept` words, in lower case, are missing only if `missing` has them.
    """
    text = _normalize(text, lambda value: value.translate(_PLAIN_FORMS))
    lower = pc.utf8_lower(text)
    absent = pc.or_(is_among(lower, MISSING_VALUES), pc.equal(pc.ascii_ltrim(text, FILLER), ""))
    if pc.any(pc.starts_with(text, ":")).as_py():
        absent = pc.or_(absent, pc.match_substring_regex(lower, FLAGGED_GAP))
    if kept:
        absent = pc.and_not(absent, is_among(lower, kept))
    if missing:
        absent = pc.or_(absent, is_among(lower, (word.lower() for word in missing)))
    return null_where(absent, text)


def normalize_labels(text: pa.Array, missing: Sequence[str], has_nulls: bool) -> pa.Array:
    """Give labels one spelling in every file, so that equal ones compare equal."""
    text = _normalize(
        text, lambda value: unicodedata.normalize("NFC", value).replace("\u00a0", " ")
    )
    absent = pc.or_(
        is_among(text, ("",) if has_nulls else MISSING_LABELS),
        is_among(pc.utf8_lower(text), (word.lower() for word in missing)),
    )
    text = pc.replace_substring_regex(text, r"^'([-+=@])", r"\1")
    return null_where(absent, pc.replace_substring_regex(text, r"^(-?\d+)\.0+$", r"\1"))


def cast_if_plain(text: pa.Array, target: pa.DataType) -> pa.Array | None:
    """Let Arrow convert text that needs no interpreting, or return None."""
    try:
        # A cast goes on to the end, slowly, after it has failed: try a few values first.
        text[:50].cast(target)
        return text.cast(target)
    except pa.ArrowInvalid:
        return None


def is_among(text: pa.Array, words: Iterable[str]) -> pa.Array:
    return pc.is_in(text, pa.array(list(words), pa.string()))


def null_where(mask: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(mask, pa.scalar(None, values.type), values)


def _normalize(text: pa.Array, respell: Callable[[str], str]) -> pa.Array:
    foreign = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if pc.any(foreign).as_py():
        values = [respell(_INVISIBLE.sub("", value)) for value in text.filter(foreign).to_pylist()]
        text = pc.replace_with_mask(text, foreign, pa.array(values, text.type))
    return pc.utf8_trim_whitespace(pc.utf8_trim(text, "\0 "))
