"""Turn a column's cells into values of its kind, or name the first cell that is not one."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NoReturn

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.errors import InputError
from ckt_dask.files import limits
from ckt_dask.files.notices import warn
from ckt_dask.files.options import format_option
from ckt_dask.files.values.dates import TIMESTAMP, best_orders, parse_dates
from ckt_dask.files.values.inference import (
    ColumnSpec,
    Kind,
    Role,
    decoded,
    infer,
    is_mostly,
    stored_kind,
)
from ckt_dask.files.values.numbers import NumberParser
from ckt_dask.files.values.tokens import (
    FALSE_WORDS,
    TRUE_WORDS,
    cast_if_plain,
    is_among,
    normalize_labels,
    normalize_values,
    null_where,
)

_TEXT = pd.StringDtype("pyarrow", na_value=float("nan"))
_MANY_LEVELS = 10
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class BadCell(InputError):
    """A cell that cannot be read. `row` counts from 0 among the cells given."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


def dtype_of(column: ColumnSpec) -> Any:
    """Return the pandas type of a resolved column, which never depends on the cells."""
    if column.stored_type is not None:
        return pd.ArrowDtype(column.stored_type)
    if column.kind is Kind.BOOLEAN and column.role is not Role.NUMERIC:
        return pd.BooleanDtype()
    if column.kind is Kind.TEXT:
        return _TEXT
    return "datetime64[us]" if column.kind is Kind.DATE else "float64"


def convert(column: ColumnSpec, cells: pa.Array) -> pd.Series:
    """Return the values of a resolved column, or raise `BadCell`."""
    cells, dtype = decoded(cells), dtype_of(column)
    if column.stored_type is not None:
        values = cells
    elif column.role is Role.COPIED:
        text = _as_text(cells)
        values = null_where(pc.equal(text, ""), text)
    elif column.kind is Kind.TEXT:
        values = _labels(column, _as_text(cells))
    elif stored_kind(cells.type) is column.kind:
        values = _as_stored(cells)
    else:
        values = _parse(column, _as_text(cells))
    if isinstance(dtype, str):
        if dtype == "float64":
            values = _without_codes(values.cast(pa.float64()), column)
        return pd.Series(values.to_numpy(zero_copy_only=False), dtype=dtype, copy=False)
    return pd.Series(dtype.__from_arrow__(pa.chunked_array([values])))


def _as_stored(cells: pa.Array) -> pa.Array:
    if pa.types.is_duration(cells.type):
        return pa.array(cells.to_pandas().dt.total_seconds())
    if pa.types.is_decimal(cells.type):
        # Through text, which rounds to the nearest float where the direct cast may not.
        return cells.cast(pa.string()).cast(pa.float64())
    target = {Kind.NUMBER: pa.float64(), Kind.DATE: TIMESTAMP, Kind.BOOLEAN: pa.bool_()}
    return cells.cast(target[stored_kind(cells.type)], safe=False)


def _as_text(cells: pa.Array) -> pa.Array:
    """Spell stored values as a text file would, so that labels agree between formats."""
    if pa.types.is_string(cells.type):
        return cells
    if pa.types.is_timestamp(cells.type):
        text = _as_stored(cells).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.000000$", "")
    if pa.types.is_integer(cells.type) or pa.types.is_date(cells.type):
        return cells.cast(pa.string())
    if pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**63))
        digits = pc.if_else(whole, numbers, 0).cast(pa.int64(), safe=False).cast(pa.string())
        return null_where(pc.is_nan(numbers), pc.if_else(whole, digits, cells.cast(pa.string())))
    values = (
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
        for value in cells.to_pylist()
    )
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _without_codes(numbers: pa.Array, column: ColumnSpec) -> pa.Array:
    """Blank the numbers that stand for a missing value, however the file spells them."""
    words = pa.array(column.missing, pa.string())
    codes = NumberParser(words).parse(".", "").drop_null() if column.missing else ()
    return null_where(pc.is_in(numbers, codes), numbers) if len(codes) else numbers


def _labels(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    encoded = cells.dictionary_encode()
    levels = normalize_labels(encoded.dictionary, column.missing, column.has_nulls)
    labels = levels.take(encoded.indices)
    if column.role is Role.ANY:
        _check_not_numbers(column, labels, levels.drop_null())
    if column.role is not Role.LABEL:
        _warn_of_near_duplicates(column, levels.drop_null().unique())
    return labels


def _check_not_numbers(column: ColumnSpec, labels: pa.Array, levels: pa.Array) -> None:
    """Catch a column of numbers whose first rows happen to hold only words."""
    levels = levels[: limits.SAMPLE_ROWS]
    if len(levels) >= _MANY_LEVELS and is_mostly(
        levels, parsed := NumberParser(levels).parse(".", "")
    ):
        number = levels.filter(parsed.is_valid())[0].as_py()
        _refuse(
            pc.equal(labels, number),
            labels,
            lambda _: (
                "is a number, but the column begins with words. If those mean that a value "
                f"is missing, name them, as in {format_option('missing', 'pending')}."
                + _categorical_hint(column)
            ),
        )


def _warn_of_near_duplicates(column: ColumnSpec, levels: pa.Array) -> None:
    seen: dict[str, str] = {}
    for level in levels[:1000].to_pylist():
        key = re.sub(
            r"\x1b\[[\d;]*m|\s", "", unicodedata.normalize("NFKC", level).casefold()
        ).rstrip(".")
        if seen.setdefault(key, level) != level:
            warn(
                f"Column {column.name!r} has both {seen[key]!r} and {level!r}, which count as "
                "two levels. If they are one, spell them alike."
            )
            return


def _parse(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    encoded = cells.dictionary_encode()
    try:
        return _parse_distinct(column, encoded.dictionary).take(encoded.indices)
    except BadCell as bad:
        raise BadCell(pc.index(encoded.indices, bad.row).as_py(), bad.problem) from None


def _parse_distinct(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    text = normalize_values(cells, column.missing)
    if column.kind is Kind.NUMBER:
        values = _parse_numbers(column, text)
    elif column.kind is Kind.DATE:
        values = _parse_dates(column, text)
    else:
        words = pc.utf8_lower(text)
        true, false = is_among(words, TRUE_WORDS), is_among(words, FALSE_WORDS)
        values = null_where(pc.invert(pc.or_(true, false)), true)
    if values.null_count > text.null_count:
        invalid = pc.and_(values.is_null(), text.is_valid())
        _refuse(invalid, cells, lambda value: _invalid_cell(column, value))
    return values


def _parse_numbers(column: ColumnSpec, text: pa.Array) -> pa.Array:
    if column.plain_decimal == "." and (plain := cast_if_plain(text, pa.float64())) is not None:
        return plain
    parser = NumberParser(text)
    if column.decimal is None or column.unit is None:
        column = infer(column, text)
    if column.ambiguous:
        _refuse(
            parser.ambiguous("," if column.default_point else ".,"),
            text,
            lambda _: (
                "could have a decimal mark or a thousands separator, and no other value "
                f"tells which. Name the decimal mark with {format_option('decimal', '.')} or "
                f"{format_option('decimal', ',')}."
            ),
        )
    return parser.parse(column.decimal or ".", column.unit or "")


def _parse_dates(column: ColumnSpec, text: pa.Array) -> pa.Array:
    if column.date_order:
        return parse_dates(text, column.date_order)
    readings = best_orders(text)
    dates, *others = readings.values()
    if rival := next((other for other in others if not dates.equals(other)), None):
        orders = " or ".join(_ORDER_WORDS[order] for order in readings)
        choices = " or ".join(format_option("date_order", order) for order in readings)
        _refuse(
            pc.coalesce(pc.not_equal(dates, rival), pc.xor(dates.is_null(), rival.is_null())),
            text,
            lambda _: (
                f"could be {orders}, and the other dates do not tell which. "
                f"Say which with {choices}.{_categorical_hint(column)}"
            ),
        )
    return dates


def _invalid_cell(column: ColumnSpec, value: str) -> str:
    assert column.kind is not None
    spelling = ""
    if column.kind is Kind.NUMBER and column.unit:
        spelling = f" in {column.unit!r}, like the others"
    elif column.kind is Kind.NUMBER and column.decimal and re.fullmatch(r"[-+\d., ]+", value):
        spelling = f" with {column.decimal!r} as its decimal mark (see --decimal)"
    elif column.kind is Kind.DATE and column.date_order:
        spelling = f" with the {_ORDER_WORDS[column.date_order]} (see --date-order)"
    return (
        f"is not a {column.kind.value}{spelling}. Correct it or, if it means that the value is "
        f"missing, add {format_option('missing', value.strip())}.{_categorical_hint(column)}"
    )


def _categorical_hint(column: ColumnSpec) -> str:
    if column.role is not Role.ANY:
        return ""
    return f" If the column holds categories, add --categorical {column.name!r}."


def _refuse(faults: pa.Array, cells: pa.Array, problem: Callable[[str], str]) -> NoReturn:
    row = pc.index(faults, True).as_py()
    value = cells[row].as_py()[:80]
    raise BadCell(row, f"{value!r} {problem(value)}")
