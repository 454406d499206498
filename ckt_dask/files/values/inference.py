"""Decide what a column holds, and how its file spells it, from some of its cells."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files import limits
from ckt_dask.files.notices import warn
from ckt_dask.files.values import notation
from ckt_dask.files.values.dates import best_orders
from ckt_dask.files.values.numbers import NumberParser
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.stored import decoded, stored_kind
from ckt_dask.files.values.tokens import (
    NONE_WORDS,
    is_among,
    normalize_labels,
    normalize_values,
    null_where,
)
from ckt_dask.rows.non_answers import is_non_answer
from ckt_dask.rows.yes_no import FALSE_WORDS, TRUE_WORDS

_DATE_NAME = re.compile("date|datum|fecha|^day$|^time", re.IGNORECASE)
# Fewer values than this with a letter or a mark, as 5K and 10K or 3* and 4*, may well be labels.
MANY_LEVELS = 10
# A column with more is free text, and is not worth searching for non-answers.
_MOST_SPELLINGS = 500


def infer(
    column: ColumnSpec, cells: pa.Array, other_columns: Callable[[], Sequence[pa.Array]] = tuple
) -> ColumnSpec:
    """Fill in the fields that `cells` determine. `other_columns` may show the decimal mark."""
    if column.role in (Role.CATEGORICAL, Role.LABEL, Role.COPIED):
        return replace(column, kind=Kind.TEXT)
    cells = decoded(cells)
    if not pa.types.is_string(cells.type):
        return replace(column, kind=column.kind or stored_kind(cells.type))
    text = values_text(column, cells).drop_null()
    answers = text if column.kind else _without_non_answers(column, text)
    if not len(answers):
        return column
    kind = column.kind or _infer_kind_of_answers(column, text, answers)
    if kind is Kind.NUMBER:
        column = replace(
            column,
            kind=kind,
            flagged=column.flagged or _is_flagged(cells, other_columns),
            lacks_zero=column.lacks_zero or _lacks_zero(column, cells, answers),
        )
        return _infer_number_format(column, without_words(column, text).drop_null(), other_columns)
    if kind is Kind.DATE and column.date_order is None:
        (order, dates), *others = best_orders(text.unique()).items()
        ambiguous = any(not dates.equals(other) for _, other in others)
        return replace(column, kind=kind, date_order=None if others else order, ambiguous=ambiguous)
    return replace(column, kind=kind)


def follows_from_type(column: ColumnSpec, cells: pa.Array) -> bool:
    """Whether any other cells of this type give the same inference, and no warning."""
    stored = decoded(cells).type
    is_text = pa.types.is_string(stored)
    if column.role not in (Role.ANY, Role.NUMERIC):
        return True
    return not is_text and not (
        stored_kind(stored) is Kind.NUMBER and _DATE_NAME.search(column.name)
    )


def are_few_words(column: ColumnSpec, samples: Iterable[pa.Array]) -> bool:
    """Whether no cell reads as a number or a date, so that their frequencies decide nothing."""
    distinct = pa.array([], pa.string())
    for cells in samples:
        if len(distinct := pa.concat_arrays([distinct, cells]).unique()) > limits.SAMPLE_ROWS:
            return False
    text = normalize_values(distinct, column.missing).drop_null()
    readings = (_as_numbers(text), *best_orders(text).values())
    return all(reading.null_count == len(text) for reading in readings)


def only_placeholders(column: ColumnSpec, cells: pa.Array) -> bool:
    """Whether cells that hold no value still hold labels, such as "None" or "unknown"."""
    cells = decoded(cells)
    if column.role is not Role.ANY or not pa.types.is_string(cells.type):
        return False
    return normalize_labels(cells, column.missing, column.has_nulls).null_count < len(cells)


def warn_of_serials(column: ColumnSpec, cells: pa.Array) -> None:
    """A spreadsheet that has lost a date's format shows its days since 1900: five digits."""
    if column.role in (Role.ANY, Role.NUMERIC) and _DATE_NAME.search(column.name):
        cells = decoded(cells)
        if pa.types.is_string(cells.type) or stored_kind(cells.type) is Kind.NUMBER:
            text = normalize_values(cells.cast(pa.string()), column.missing).drop_null()
            if pc.all(pc.match_substring_regex(text, r"^[1-6]\d{4}([.,]\d+)?$")).as_py():
                warn(
                    f"Column {column.name!r} holds numbers such as {text[0]}, as a spreadsheet's "
                    "serial dates are. Tables and plots show them as numbers."
                )


def is_mostly(text: pa.Array, parsed: pa.Array) -> bool:
    """Whether half the cells, or half the distinct ones, were parsed: the rest are then invalid."""
    good = text.filter(parsed.is_valid())
    return len(good) > 0 and (
        2 * len(good) >= len(text) or 2 * len(good.unique()) > len(text.unique())
    )


def without_words(column: ColumnSpec, text: pa.Array) -> pa.Array:
    """Take out the words that the user has given a number: alone, and after a number."""
    words = [word for word, _ in column.recode]
    if not words:
        return text
    others = null_where(is_among(pc.utf8_lower(text), words), text)
    return notation.without_factors(others, words)


def values_text(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    """Normalize cells that should spell values. A word that may be a number is not yet missing."""
    kept = [word for word, _ in column.recode]
    if column.lacks_zero:
        kept += NONE_WORDS
    return normalize_values(cells, column.missing, kept)


def are_non_answers(column: ColumnSpec, text: pa.Array) -> pa.Array:
    """Mark the cells such as "Refused"."""
    if column.as_is:
        return is_among(text, ())
    # Without their digits, even the cells of a column of dates have few spellings.
    spellings = pc.replace_substring_regex(text, r"\d+", "0")
    distinct = spellings.unique().drop_null()[:_MOST_SPELLINGS]
    return is_among(spellings, filter(is_non_answer, distinct.to_pylist()))


def _without_non_answers(column: ColumnSpec, text: pa.Array) -> pa.Array:
    recoded = without_words(column, text).is_null()
    return text.filter(pc.or_(recoded, pc.invert(are_non_answers(column, text))))


def _infer_kind_of_answers(column: ColumnSpec, text: pa.Array, answers: pa.Array) -> Kind:
    """Among labels a non-answer is one more level, so it is set aside only among values."""
    if len(answers) == len(text) or column.role is Role.NUMERIC:
        return _infer_kind(column, answers)
    if not _as_numbers(answers).null_count:
        return Kind.NUMBER
    return _infer_kind(column, text)


def _is_flagged(cells: pa.Array, other_columns: Callable[[], Sequence[pa.Array]]) -> bool:
    if notation.shows_flags(cells):
        return True
    if not notation.flags_in(cells, flagged=True):
        return False
    return any(notation.shows_flags(own) for own in _texts_among(other_columns()))


def _lacks_zero(column: ColumnSpec, cells: pa.Array, answers: pa.Array) -> bool:
    """Whether a column with the word "none" is a count from 1, or a scale of recoded words."""
    if not pc.any(is_among(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), NONE_WORDS)).as_py():
        return False
    others = without_words(column, answers).drop_null()
    numbers = _as_numbers(others).drop_null().to_numpy()
    if not len(numbers):
        return len(others) < len(answers)
    repeats = 2 * len(np.unique(numbers)) <= len(numbers)
    return bool(repeats and numbers.min() == 1 and not (numbers % 1).any())


def _as_numbers(text: pa.Array) -> pa.Array:
    parser = NumberParser(text)
    unit = parser.common_unit()
    return pc.coalesce(parser.parse(".", unit), parser.parse(",", unit))


def _has_spaced_scales(text: pa.Array) -> bool:
    return len(notation.scales_in(text, " ")) > 1


def _are_numbered_labels(text: pa.Array) -> bool:
    """Whether a few cells such as "1. Yes" and "2. No" have words that are no common unit."""
    distinct = text.unique()
    if len(distinct) >= MANY_LEVELS or not _as_numbers(distinct).null_count:
        return False
    return pc.all(pc.match_substring_regex(distinct, r"^\d+[.):] +[^\d ]")).as_py()


def _holds_numbers(column: ColumnSpec, text: pa.Array) -> bool:
    if _are_numbered_labels(text):
        return False
    if is_mostly(text, _as_numbers(text)):
        return True
    others = without_words(column, text).drop_null().unique()
    scales = notation.scales_in(others, "") | notation.scales_in(others, " ")
    unmarked = notation.without_footnotes(others)
    unmarked = notation.without_flags(unmarked, notation.flags_in(unmarked, flagged=True))
    bare = notation.without_scales(unmarked, _has_spaced_scales(others))
    if len(others) < MANY_LEVELS and len(scales) < 2:
        bare = others
    return _as_numbers(bare).null_count <= len(others) // 10


def _infer_kind(column: ColumnSpec, text: pa.Array) -> Kind:
    if _holds_numbers(column, text):
        return Kind.NUMBER
    # Elsewhere "yes" and "no" are levels, and keep their spelling.
    words = (*TRUE_WORDS, *FALSE_WORDS) if column.role is Role.NUMERIC else ("true", "false")
    if pc.all(is_among(pc.utf8_lower(text), words)).as_py():
        return Kind.BOOLEAN
    has_digits = pc.any(pc.match_substring_regex(text, r"\d\d")).as_py()
    if has_digits and is_mostly(text, next(iter(best_orders(text).values()))):
        return Kind.DATE
    return Kind.NUMBER if column.role is Role.NUMERIC else Kind.TEXT


def _infer_number_format(
    column: ColumnSpec, text: pa.Array, other_columns: Callable[[], Sequence[pa.Array]]
) -> ColumnSpec:
    column = replace(column, spaced_scales=column.spaced_scales or _has_spaced_scales(text))
    bare = notation.bare_numbers(text, column.spaced_scales)
    flags = notation.flags_in(bare, column.flagged)
    parser = NumberParser(notation.without_flags(bare, flags))
    unit = parser.common_unit() if column.unit is None else column.unit
    column = replace(column, unit=unit, flagged=column.flagged or bool(flags))
    column = _infer_marks(column, parser, other_columns)
    censored = np.logical_or(*notation.censored_cells(text))
    if column.censoring or column.ambiguous or not censored.any():
        return column
    numbers = parser.parse(column.decimal or ".", column.unit or "").to_numpy(zero_copy_only=False)
    return replace(column, censoring=notation.Censoring.of(numbers, censored))


def _infer_marks(
    column: ColumnSpec, parser: NumberParser, other_columns: Callable[[], Sequence[pa.Array]]
) -> ColumnSpec:
    decimal = column.decimal or next(iter(parser.decimal_marks()), None)
    points, commas = (bool(pc.any(parser.ambiguous(mark)).as_py()) for mark in ".,")
    usual = column.default_point
    if decimal is None:
        marks = _marks_of(other_columns())
        # Decimal commas elsewhere, in a kind of file that favours points, only cast doubt.
        if len(marks) == 1 and not (marks == {","} and points and usual):
            decimal = marks.pop()
        usual = usual and "," not in marks
    ambiguous = decimal is None and (commas or (points and not usual))
    return replace(column, decimal=decimal, default_point=usual, ambiguous=ambiguous)


def _texts_among(columns: Sequence[pa.Array]) -> list[pa.Array]:
    return [cells for cells in map(decoded, columns) if pa.types.is_string(cells.type)]


def _marks_of(columns: Sequence[pa.Array]) -> set[str]:
    texts = [cells[:200] for cells in _texts_among(columns)]
    if not texts:
        return set()
    return set(NumberParser(normalize_values(pa.concat_arrays(texts), ())).decimal_marks())
