"""Parse text as numbers, dates or booleans, or name the first cell that is not one."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.names import list_names
from ckt_dask.files.notices import warn
from ckt_dask.files.options import format_option
from ckt_dask.files.values import notation
from ckt_dask.files.values.dates import best_orders, parse_dates
from ckt_dask.files.values.inference import are_non_answers, infer, values_text, without_words
from ckt_dask.files.values.numbers import NumberParser, letters_of
from ckt_dask.files.values.problems import (
    ORDER_WORDS,
    BadCell,
    categorical_hint,
    invalid_cell,
    refuse,
)
from ckt_dask.files.values.spec import ColumnSpec, Kind
from ckt_dask.files.values.tokens import (
    cast_if_plain,
    is_among,
    null_where,
)
from ckt_dask.rows.yes_no import FALSE_WORDS, TRUE_WORDS


def parse(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    """Return the values that `cells` spell, parsing each distinct one once."""
    encoded = cells.dictionary_encode()
    try:
        return _parse_distinct(column, encoded.dictionary).take(encoded.indices)
    except BadCell as bad:
        raise BadCell(pc.index(encoded.indices, bad.row).as_py(), bad.problem) from None


def _parse_distinct(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    text = values_text(column, cells)
    if column.kind is Kind.NUMBER:
        factors = notation.factors_of(text, column.recode)
        values = _parse_numbers(column, without_words(column, text), ~np.isnan(factors))
        values = pc.multiply(values, np.nan_to_num(factors, nan=1.0))
        for word, number in column.recode:
            values = pc.if_else(pc.equal(pc.utf8_lower(text), word), number, values)
    elif column.kind is Kind.DATE:
        values = _parse_dates(column, text)
    else:
        words = pc.utf8_lower(text)
        true, false = is_among(words, TRUE_WORDS), is_among(words, FALSE_WORDS)
        values = null_where(pc.invert(pc.or_(true, false)), true)
    if values.null_count > text.null_count:
        unread = null_where(values.is_valid(), text)
        invalid = pc.and_not(unread.is_valid(), are_non_answers(column, unread))
        if pc.any(invalid).as_py():
            refuse(invalid, cells, partial(invalid_cell, column, values))
    return values


def _parse_numbers(column: ColumnSpec, text: pa.Array, converted: np.ndarray) -> pa.Array:
    """The `converted` cells had a unit of their own, whose worth the user has given."""
    if column.plain_decimal == "." and (plain := cast_if_plain(text, pa.float64())) is not None:
        return plain
    below, above = notation.censored_cells(text)
    below &= not column.keeps_limits
    censored = (below | above).any()
    if column.decimal is None or column.unit is None or (censored and not column.censoring):
        column = infer(column, text)
    parser = NumberParser(_without_notation(column, text))
    if column.ambiguous:
        refuse(
            parser.ambiguous("," if column.default_point else ".,"),
            text,
            lambda _: (
                "could have a decimal mark or a thousands separator, and no other value "
                f"tells which. Name the decimal mark with {format_option('decimal', '.')} or "
                f"{format_option('decimal', ',')}."
            ),
        )
    numbers = parser.parse(column.decimal or ".", column.unit or "")
    if letters_of(column.unit or ""):
        # Beside 1.2 K or 1.41 d, a bare number may be in another unit. Only 0 is the same in all.
        bare = pa.array(parser.bare() & ~converted)
        numbers = null_where(pc.and_(bare, pc.not_equal(numbers, 0)), numbers)
    return _with_limits(column, numbers, below, above) if censored else numbers


def _without_notation(column: ColumnSpec, text: pa.Array) -> pa.Array:
    """Return the bare numbers, and tell the user what was made of the rest."""
    marked = notation.without_limits(text)
    unmarked = notation.without_footnotes(marked)
    if not unmarked.equals(marked):
        warn(f"Column {column.name!r} has numbers with a mark such as * or #, which was ignored.")
    bare = notation.without_scales(unmarked, column.spaced_scales)
    if not bare.equals(unmarked):
        warn(
            f"In column {column.name!r}, K, M, B and T after a number were read as thousand, "
            "million, billion and trillion."
        )
    # After amounts in a unit or a currency, another letter is another unit, as p is after pounds.
    flags = notation.flags_in(bare, column.flagged) if column.unit in (None, "", "%") else []
    if flags and not pc.all(pc.ends_with(bare, flags[0])).as_py():
        letters = list_names(sorted({flag.strip(" ()[]") for flag in flags}))
        warn(
            f"In column {column.name!r}, the letters after some numbers ({letters}) are a "
            "statistical office's flags, such as p for provisional, and were ignored."
        )
    return notation.without_flags(bare, flags)


def _with_limits(
    column: ColumnSpec, numbers: pa.Array, below: np.ndarray, above: np.ndarray
) -> pa.Array:
    if column.censoring is None:
        return null_where(pa.array(below | above), numbers)
    values = column.censoring.apply(numbers.to_numpy(zero_copy_only=False), below, above)
    if not np.isnan(values[below]).all():
        warn(
            f"Column {column.name!r} has values under a detection limit, marked '<'. They were all "
            f"read as {column.censoring.floor:g}, so they tie below the measured amounts."
        )
    if not np.isnan(values[above]).all():
        warn(
            f"Column {column.name!r} has values over a limit, marked '>'. They were all read as "
            f"just over {column.censoring.ceiling:g}, so they tie above the measured amounts."
        )
    return pa.array(values, from_pandas=True)


def _parse_dates(column: ColumnSpec, text: pa.Array) -> pa.Array:
    if column.date_order:
        return parse_dates(text, column.date_order)
    readings = best_orders(text)
    dates, *others = readings.values()
    if rival := next((other for other in others if not dates.equals(other)), None):
        orders = " or ".join(ORDER_WORDS[order] for order in readings)
        choices = " or ".join(format_option("date_order", order) for order in readings)
        refuse(
            pc.coalesce(pc.not_equal(dates, rival), pc.xor(dates.is_null(), rival.is_null())),
            text,
            lambda _: (
                f"could be {orders}, and the other dates do not tell which. "
                f"Say which with {choices}.{categorical_hint(column)}"
            ),
        )
    return dates
