"""Tell a column of compact dates, such as 20200413, from one of numbers."""

import re

import numpy as np

from ckt_dask.rows.compact_dates import compact_dates

DATE_NAME = re.compile(
    r"date|datum|fecha|time|month|monat|period|yyyy|ymd|(?<![a-z])(day|dt|ym|mois|mes)(?![a-z])",
    re.IGNORECASE,
)
# A counter such as 200001, 200002, ... is valid too, until it passes the end of a month or year.
_FEWEST_DISTINCT = 10


def are_valid_dates(numbers: np.ndarray) -> bool:
    """Whether there are numbers besides NaN, and all spell dates with the same fields."""
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or np.isnat(compact_dates(numbers[:1]))[0]:
        return False
    return numbers.max() < 2 * numbers.min() and not np.isnat(compact_dates(numbers)).any()


def look_like_dates(name: str, numbers: np.ndarray) -> bool:
    """Whether the numbers are valid dates, and their name or variety says it is no accident."""
    if not are_valid_dates(numbers):
        return False
    distinct = np.unique(numbers[~np.isnan(numbers)])
    rolls_over = len(distinct) >= _FEWEST_DISTINCT and len(np.unique(distinct // 100)) > 1
    return bool(DATE_NAME.search(name)) or rolls_over
