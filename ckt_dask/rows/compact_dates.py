"""Dates written as one number: 202004, 20200413, and on to 20200413143000."""

import numpy as np
from numpy.typing import NDArray

_FIRST_YEAR, _LAST_YEAR = 1800, 2199
# Month, day, hour, minute and second each take two digits.
_FIELDS = 5
# No smaller number has both a year and a month.
LEAST_COMPACT_DATE = _FIRST_YEAR * 100


def compact_dates(numbers: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Return the dates that `numbers` spell, with NaT for a number that spells none."""
    dates, exact = _nearest_dates(numbers)
    return np.where(exact, dates, np.datetime64("NaT", "us"))


def compact_dates_as_days(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn compact dates into days since 1970, and leave the other numbers, which are days.

    A number between two dates, as on an even grid from 20200101 to 20201231, goes to one of them.
    """
    dates, _ = _nearest_dates(numbers)
    days = (dates - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return np.where(np.isnat(dates), numbers, days)


def _nearest_dates(
    numbers: NDArray[np.float64],
) -> tuple[NDArray[np.datetime64], NDArray[np.bool_]]:
    """Return the dates with each field clipped to its range, and where nothing was clipped."""
    padded = np.zeros(len(numbers), np.int64)
    for fields in range(1, _FIELDS + 1):
        fits = (numbers >= _FIRST_YEAR * 100**fields) & (numbers < (_LAST_YEAR + 1) * 100**fields)
        first_day = 10**6 if fields == 1 else 0
        padded[fits] = numbers[fits].astype(np.int64) * 100 ** (_FIELDS - fields) + first_day
    month, day, hour, minute, second = (padded // 100**place % 100 for place in (4, 3, 2, 1, 0))
    months = (padded // 100**_FIELDS - 1970) * 12 + month.clip(1, 12) - 1
    start, stop = (
        (months + step).astype("datetime64[M]").astype("datetime64[D]") for step in (0, 1)
    )
    length = (stop - start).astype(np.int64)
    hours = (day.clip(1, length) - 1) * 24 + hour.clip(0, 23)
    seconds = (hours * 60 + minute.clip(0, 59)) * 60 + second.clip(0, 59)
    dates = start.astype("datetime64[us]") + seconds.astype("timedelta64[s]")
    exact = (month >= 1) & (month <= 12) & (day >= 1) & (day <= length)
    exact &= (hour < 24) & (minute < 60) & (second < 60) & (numbers == np.floor(numbers))
    return np.where(padded > 0, dates, np.datetime64("NaT", "us")), exact
