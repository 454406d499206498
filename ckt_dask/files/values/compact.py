"""Tell a column of compact dates, such as 20200413, from one of numbers."""

import re

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.files.notices import warn
from ckt_dask.files.options import format_option
from ckt_dask.rows.compact_dates import LEAST_COMPACT_DATE, compact_dates

DATE_NAME = re.compile(
    r"date|datum|fecha|time|month|monat|period|yyyy|ymd|(?<![a-z])(day|dt|ym|mois|mes)(?![a-z])",
    re.IGNORECASE,
)
# A counter such as 200001, 200002, ... is valid too, until it passes the end of a month or year.
_FEWEST_DISTINCT = 10


def are_valid_dates(numbers: np.ndarray) -> bool:
    """Whether there are numbers besides NaN, and all spell dates with the same fields."""
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or numbers[0] < LEAST_COMPACT_DATE:
        return False
    if np.isnat(compact_dates(numbers[:1]))[0]:
        return False
    return numbers.max() < 2 * numbers.min() and not np.isnat(compact_dates(numbers)).any()


def look_like_dates(name: str, numbers: np.ndarray) -> bool:
    """Whether the numbers are valid dates, and their name or variety says it is no accident."""
    if not are_valid_dates(numbers):
        return False
    distinct = np.unique(numbers[~np.isnan(numbers)])
    rolls_over = len(distinct) >= _FEWEST_DISTINCT and len(np.unique(distinct // 100)) > 1
    return bool(DATE_NAME.search(name)) or rolls_over


def announce_dates(name: str, example: float, choice: str | None) -> None:
    """Say that a column is read as dates, unless that was the `choice`; or ask, if that was."""
    found = f"Column {name!r} holds numbers such as {example:.0f}"
    as_numbers = format_option("compact_dates", "numbers")
    if choice == "ask":
        raise InputError(
            f"{found}, which spell dates, so a bandwidth or a period could be in days or in those "
            f"numbers. For days, add {format_option('compact_dates', 'dates')}. For the numbers, "
            f"in which a month's end is a gap, add {as_numbers}."
        )
    if choice is None:
        warn(f"{found}, which were read as dates. To keep the numbers, add {as_numbers}.")
