"""Read dates as people write them: 2020-04-03, 03/04/2020 14:30, 3 Apr 2020, April 3rd, 2020."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.options import DATE_ORDERS

TIMESTAMP = pa.timestamp("us")

_PARTS = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<day>.{4,30}?)"
    r"(?:(?:T|,? +)(?P<time>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?$"
)
_CLEAR_FORMATS = (
    *("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%b %d %y"),
    *("%b %Y", "%B %Y"),
)
_ORDERED_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y"),
    "ymd": ("%y %m %d", "%y %b %d"),
}
_TIME_FORMATS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p", "%I:%M:%S.%f%p")


def parse_dates(text: pa.Array, order: str) -> pa.Array:
    """Return timestamps, in UTC where the text has a zone, with null for what is not a date."""
    for iso in (TIMESTAMP, pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            return text.cast(iso).cast(TIMESTAMP)
    day, time, zone = pc.extract_regex(text, _PARTS).flatten()
    # A month alone needs its hyphen, or 2020.5 would be May.
    day = pc.replace_substring_regex(day, r"^(\d{4}-\d\d)$", r"\1-01")
    day = pc.replace_substring_regex(day, r"(\d)(st|nd|rd|th)\b", r"\1")
    day = pc.replace_substring_regex(day, r"(?i)\bsept\b", "Sep")
    day = pc.utf8_trim_whitespace(pc.replace_substring_regex(day, r"[-/., 年月日]+", " "))
    time = pc.replace_substring_regex(pc.replace_substring(time, " ", ""), "^$", "0:00")
    zone = pc.replace_substring_regex(zone, r"(?i)^(Z|UTC|GMT|)$", "+00")
    zone = pc.replace_substring_regex(zone, r"^([-+]\d\d)$", r"\1:00")
    # Times and zones parse as moments of strptime's default day.
    origin = np.datetime64("1900-01-01")
    stamps = (
        _parse(day, (*_ORDERED_FORMATS[order], *_CLEAR_FORMATS))
        + (_parse(time, _TIME_FORMATS) - origin)
        + (_parse(zone, ("%z",)) - origin)
    )
    return pa.array(stamps, TIMESTAMP, from_pandas=True)


def best_orders(text: pa.Array) -> dict[str, pa.Array]:
    """Return the orders of day, month and year that read the most values, with their readings."""
    readings = {order: parse_dates(text, order) for order in DATE_ORDERS}
    # 15-Jan-12 is how spreadsheets write 2012, so the year comes first only if it has to.
    if pc.any(pc.match_substring_regex(text, r"^\d\d?[- ][A-Za-z]{3}")).as_py():
        del readings["ymd"]
    fewest = min(reading.null_count for reading in readings.values())
    return {order: dates for order, dates in readings.items() if dates.null_count == fewest}


def _parse(text: pa.Array, formats: tuple[str, ...]) -> np.ndarray:
    encoded = text.fill_null("").dictionary_encode()
    values = encoded.dictionary.to_numpy(zero_copy_only=False)
    stamps = np.full(len(values), "NaT", dtype="datetime64[us]")
    for spelling in formats:
        left = np.isnat(stamps) & (values != "") & ~np.isin(values, ["now", "today"])
        if left.any():
            parsed = pd.to_datetime(values[left], format=spelling, errors="coerce", utc=True)
            stamps[left] = parsed.tz_localize(None).to_numpy("datetime64[us]")
    return stamps[encoded.indices.to_numpy()]
