"""Say why a cell cannot be read, and what to do about it."""

import re
from collections.abc import Callable
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.errors import InputError
from ckt_dask.files.names import same_name
from ckt_dask.files.options import format_option
from ckt_dask.files.values.numbers import letters_of
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.tokens import NONE_WORDS, TRACE_WORDS, ZERO_WORDS

ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# For the example in a message: factors, and units in the next smaller one.
_USUAL_WORTHS = {
    **dict.fromkeys(("k", "kg", "km", "g", "l"), 1000),
    **dict.fromkeys(("m", "mn"), 10**6),
    **dict.fromkeys(("b", "bn"), 10**9),
    **dict.fromkeys(("h", "min"), 60),
    "d": 24,
}


class BadCell(InputError):
    """A cell that cannot be read. `row` counts from 0 among the cells given."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


def refuse(faults: pa.Array, cells: pa.Array, problem: Callable[[str], str]) -> NoReturn:
    """Raise `BadCell` for the first of the `faults`."""
    row = pc.index(faults, True).as_py()
    value = str(cells[row].as_py())[:80]
    raise BadCell(row, f"{value!r} {problem(value.strip())}")


def invalid_cell(column: ColumnSpec, parsed: pa.Array, value: str) -> str:
    """Explain a `value` that is not of its column's kind. `parsed` holds the others."""
    assert column.kind is not None
    if column.kind is Kind.NUMBER and (problem := _open_reading(column, value)):
        return problem + categorical_hint(column)
    if same_name(value, column.name):
        remedy = "If a second table starts here, give each table a file of its own."
    elif column.kind is Kind.NUMBER:
        remedy = _number_remedy(parsed, value)
    elif re.search("[1-8]", value):
        remedy = "Correct it."
    else:
        remedy = f"Correct it or, {_if_missing(value)}"
    problem = f"is not a {column.kind.value}{_spelling(column, value)}."
    return f"{problem} {remedy}{categorical_hint(column)}"


def categorical_hint(column: ColumnSpec) -> str:
    if column.role is not Role.ANY:
        return ""
    return f" If the column holds categories, add --categorical {column.name!r}."


def _open_reading(column: ColumnSpec, value: str) -> str:
    """Give each reading of a cell that has several, or nothing if it is not such a cell."""
    if value.lower() in NONE_WORDS:
        return (
            "may be a count of 0 or a missing value. If it is 0, add "
            f"{format_option('recode', {value: 0})}, and {_if_missing(value)}"
        )
    if not re.fullmatch(r"[-+<>$€£¥₹]*[\d., ]*\d ?[^\W\d_]*(/[^\W\d_]+)?", value):
        return ""
    letters = letters_of(value) or letters_of(column.unit or "")
    if not letters:
        return ""
    problem = f"is not a number like the others, since only some of them have {letters!r}."
    return f"{problem} {readings_of(letters)}"


def readings_of(letters: str) -> str:
    """The ways out where only some numbers have these letters after them."""
    worth = _USUAL_WORTHS.get(letters.lower(), 10)
    return (
        "If that is a unit or a factor, say what it is worth in the other numbers' unit, as in "
        f"{format_option('recode', {letters: worth})}. If it is a flag, or the unit of them all, "
        f"add {format_option('recode', {letters: 1})}."
    )


def _spelling(column: ColumnSpec, value: str) -> str:
    if column.kind is Kind.NUMBER and column.unit:
        return f" in {column.unit!r}, like the others"
    if column.kind is Kind.NUMBER and column.decimal and re.fullmatch(r"[-+\d., ]+", value):
        return f" with {column.decimal!r} as its decimal mark (see --decimal)"
    if column.kind is Kind.DATE and column.date_order:
        return f" with the {ORDER_WORDS[column.date_order]} (see --date-order)"
    return ""


def _number_remedy(numbers: pa.Array, value: str) -> str:
    """Only a word that may mean "missing" is offered --missing: dropping data biases tau."""

    def recode(number: float) -> str:
        return format_option("recode", {value: number})

    if value.lower() in TRACE_WORDS:
        small = _below_all_positive(numbers)
        return f"If it is a trace, give it a value just above zero, as in {recode(small)}."
    if value.lower() in ZERO_WORDS or re.match("[<≤] *[A-Za-z]", value):
        return f"If it is too small to measure, give it a value, as in {recode(0)}."
    if digits := re.search(r"\d+(\.\d+)?", value):
        return f"Correct it, or give it a value, as in {recode(float(digits[0]))}."
    if numbers.null_count == len(numbers):
        return f"If the words have an order, give each a number, as in {recode(1)}."
    return f"Correct it, give it a value, as in {recode(0)}, or, {_if_missing(value)}"


def _if_missing(value: str) -> str:
    return f"if it means that the value is missing, add {format_option('missing', value)}."


def _below_all_positive(numbers: pa.Array) -> float:
    smallest = pc.min(numbers.filter(pc.greater(numbers, 0))).as_py() or 1
    return next((10.0**-places for places in range(3, 300) if 10.0**-places < smallest), 0)
