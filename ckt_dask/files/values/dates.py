"""Read dates as people write them: 2020-04-03, 03/04/2020 14:30, 3 Apr 2020, April 3rd, 2020."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.options import DATE_ORDERS
from ckt_dask.files.values.tokens import cast_if_plain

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
_DAY_EDITS = {
    # A month alone needs its hyphen, or 2020.5 would be May.
    r"^(\d{4}-\d\d)$": r"\1-01",
    r"(\d)(st|nd|rd|th)\b": r"\1",
    r"(?i)\bsept\b": "Sep",
    r"[-/., 年月日]+": " ",
    r" $": "",
}
_TIME_EDITS = {" ": "", "^$": "0:00"}
_ZONE_EDITS = {r"(?i)^(Z|UTC|GMT|)$": "+00", r"^([-+]\d\d)$": r"\1:00"}


def parse_dates(text: pa.Array, order: str) -> pa.Array:
    """Return timestamps, in UTC where the text has a zone, with null for what is not a date."""
    return _readings(text, [order])[order]


def best_orders(text: pa.Array) -> dict[str, pa.Array]:
    """Return the orders of day, month and year that read the most values, with their readings."""
    # 15-Jan-12 is how spreadsheets write 2012, so the year is not taken to come first there.
    named = pc.any(pc.match_substring_regex(text, r"^\d\d?[- ][A-Za-z]{3}")).as_py()
    readings = _readings(text, [order for order in DATE_ORDERS if not (named and order == "ymd")])
    fewest = min(reading.null_count for reading in readings.values())
    return {order: dates for order, dates in readings.items() if dates.null_count == fewest}


def _readings(text: pa.Array, orders: list[str]) -> dict[str, pa.Array]:
    for iso in (TIMESTAMP, pa.timestamp("us", "UTC")):
        if (stamps := cast_if_plain(text, iso)) is not None:
            return dict.fromkeys(orders, stamps.cast(TIMESTAMP))
    day, time, zone = pc.extract_regex(text, _PARTS).flatten()
    # Times and zones parse as moments of strptime's default day.
    origin = np.datetime64("1900-01-01")
    clock = (_parse(time, _TIME_FORMATS, _TIME_EDITS) - origin) + (
        _parse(zone, ("%z",), _ZONE_EDITS) - origin
    )
    days = {o: _parse(day, (*_ORDERED_FORMATS[o], *_CLEAR_FORMATS), _DAY_EDITS) for o in orders}
    return {o: pa.array(days[o] + clock, TIMESTAMP, from_pandas=True) for o in orders}


def _parse(text: pa.Array, formats: tuple[str, ...], edits: dict[str, str]) -> np.ndarray:
    """Respell each distinct value by `edits`, and read it in the first format that fits."""
    encoded = text.dictionary_encode(null_encoding="encode")
    distinct = encoded.dictionary
    for pattern, replacement in edits.items():
        distinct = pc.replace_substring_regex(distinct, pattern, replacement)
    values = distinct.to_numpy(zero_copy_only=False)
    # pandas reads "now" and "today" in any format.
    has_digit = pc.match_substring_regex(distinct, r"\d").fill_null(False)
    stamps = np.full(len(values), "NaT", dtype="datetime64[us]")
    for spelling in formats:
        left = np.isnat(stamps) & has_digit.to_numpy(zero_copy_only=False)
        if left.any():
            parsed = pd.to_datetime(values[left], format=spelling, errors="coerce", utc=True)
            stamps[left] = parsed.tz_localize(None).to_numpy("datetime64[us]")
    return stamps[encoded.indices.to_numpy()]
