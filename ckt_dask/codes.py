"""Spot numbers such as -999 that stand for a missing value."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_USUAL_CODES = re.compile(
    r"-?(9+(\.9+)?|9+[678]|77+|88+|6666+|3276[678]|65535|214748364[78])|-(111+|9+0+|10000*)"
)
# The fill values of netCDF, GRIB and GIS rasters, such as 1e20 and -3.4e38.
HUGE = 1e19
_MOST_CODES = 4
# Real values pile up at a cap too, but then others come right up to it: a gap wider than the
# span of the next ten happens by chance to about one cap in 500.
_NEAREST = 10
_PILE = 3
# A code that occurs only once or twice must be this many ranges away from the other values.
_FAR = 3


_checked = ContextVar("checked for codes", default=False)


@contextmanager
def already_checked() -> Iterator[None]:
    """Fits in this block give no warning of codes, since the reader of their data has."""
    token = _checked.set(True)
    try:
        yield
    finally:
        _checked.reset(token)


def is_checked() -> bool:
    return _checked.get()


def suspected_codes(values: np.ndarray) -> list[str]:
    """Return the extreme values that look like codes and stand apart from all the others."""
    if not len(values):
        return []
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (_is_usual_code(low) or _is_usual_code(high) or _is_lone_negative(low, values)):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    # A code at one end widens the range by which the other end is judged.
    rest = len(distinct) - _codes_at_end(distinct[::-1], counts[::-1])
    below = _codes_at_end(distinct[:rest], counts[:rest])
    if not below and len(distinct) > _NEAREST and _is_lone_negative(low, values):
        # Such as -1 among amounts, but not as the first step of a scale from -1 to 12.
        step = np.median(np.diff(distinct[1 : _NEAREST + 1]))
        evident = counts[0] >= _PILE or (low <= -99 and _is_usual_code(low))
        below = int(evident and distinct[1] - low > 1.5 * step)
    above = _codes_at_end(distinct[below:][::-1], counts[below:][::-1])
    return [_spelled(code) for code in (*distinct[:below], *distinct[len(distinct) - above :])]


def describe_codes(column: str, codes: Sequence[str]) -> str:
    """The first sentences of a warning, which the way out must follow."""
    return (
        f"Column {column!r} holds {' and '.join(codes)}, apart from its other values. That looks "
        "like a code for a missing value, but was read as data."
    )


def _codes_at_end(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count the codes at the start of sorted values: there may be several, as 997, 998, 999."""
    found = 0
    for taken in range(1, min(_MOST_CODES, len(distinct) - 2) + 1):
        code, others = distinct[taken - 1], distinct[taken:]
        if not _is_usual_code(code):
            break
        is_pile = counts[:taken].sum() >= _PILE
        span = np.ptp(others[:_NEAREST]) if is_pile else _FAR * np.ptp(others)
        # A positive code lies above the data, and a negative one below.
        gap = (code - others[0]) * np.sign(code)
        if gap >= span and gap > 1 and (is_pile or abs(code) >= 99):
            found = taken
    return found


def _is_usual_code(value: float) -> bool:
    return HUGE < abs(value) < np.inf or bool(_USUAL_CODES.fullmatch(_spelled(value)))


def _is_lone_negative(low: float, values: np.ndarray) -> bool:
    return low < 0 and float(low).is_integer() and not ((values < 0) & (values > low)).any()


def _spelled(value: float) -> str:
    """The shortest spelling, allowing for a value that was stored in 32 bits."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    rounded = float(single) == value and not 2**24 <= abs(value) <= HUGE
    return repr(float(str(single)) if rounded else float(value)).removesuffix(".0")
