"""Spot numbers such as -999 that stand for a missing value.

A code is judged from a column's `Profile`: its lowest and highest values with their counts. The
profiles of a table's partitions add up to that of the whole, so the verdict is the same however the
table is cut. The `codes` and `innocent` parts of benchmarks/odd_values.py set the constants.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import lgamma

import numpy as np

from ckt_dask.rows.tables import tally

_USUAL_CODES = re.compile(
    r"-?(9+(\.9+)?|9+[678]|99+[45]|66+|77+|88+|3276[678]|65535|214748364[78])|-(111+|9+0+|10000*)"
)
# Beyond this lie the fill values of netCDF, GRIB and GIS rasters, such as 1e20 and -3.4e38.
HUGE = 1e19
_FILL_VALUES = re.compile(r"-?(1|9\.9+|9\.969\d*|3\.40?\d*|1\.7\d*)e\+\d+")
# Surveys put these above a scale.
_SURVEY_CODES = re.compile(r"[6-9]|55+|66+|77+|88+|9+\d|9+")
_SMALL_NEGATIVES = frozenset(range(-9, 0))
# From this size on, a code is wrong enough to matter in a single row.
_LARGE = 99
_MOST_CODES = 6
_LONGEST_SCALE = 31
# The distinct values kept at each end: enough for the longest scale and its codes.
_END = 48
# Real values pile up at a cap too, but then others come right up to it: a gap wider than the
# span of the next ten happens by chance to about one cap in 500.
_NEAREST = 10
_PILE = 3
# A code that occurs only once or twice must be this many ranges away from the other values.
_FAR = 3
# The log of the odds against a gap in the tail of a count, at which it is taken for no accident.
# Lower finds codes in smaller samples, and refuses more counts.
_EVIDENT = 7
# Small codes in fewer rows than this times the square root of all the rows move tau by about a
# quarter of its standard error. Rare real values, such as a house with 8 bedrooms, look the same.
_HARMLESS = 0.08
# A code in the midst of the data has this many times the rows of any of its rivals.
_SPIKE = 10


def _rivals_of(code: int) -> np.ndarray:
    """The numbers that would pile up too if `code` were a price or a rounded amount."""
    round_number = abs(code) + 1
    tenths = round_number * np.array([5, 8, 9, 10, 11, 12, 15, 20]) // 10
    rivals = np.concatenate([tenths, tenths - 1, round_number + np.array([-5, -3, -2, 1])])
    return np.sign(code) * np.setdiff1d(rivals, [abs(code)])


_INNER_CODES = (-99, -999, -9999, -99999, 99, 999, 9999, 99999, 999999)
_RIVALS = {code: _rivals_of(code) for code in _INNER_CODES}
_WATCHED = np.unique(np.concatenate([_INNER_CODES, *_RIVALS.values()])).astype(float)
_LEAST_WATCHED = np.abs(_WATCHED).min()

_checked = ContextVar("checked for codes", default=False)


@contextmanager
def already_checked() -> Iterator[None]:
    """Fits in this block do not look for codes, since the reader of their data has."""
    token = _checked.set(True)
    try:
        yield
    finally:
        _checked.reset(token)


def is_checked() -> bool:
    return _checked.get()


@dataclass(frozen=True)
class Profile:
    """A column's lowest and highest `distinct` values, in order, with their `counts`.

    `watched` counts the rows at each code that may lie in the midst of the data, and at its rivals.
    `size` counts all the finite values.
    """

    distinct: np.ndarray
    counts: np.ndarray
    watched: np.ndarray
    size: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Profile":
        finite = np.isfinite(values)
        if not finite.all():
            values = values[finite]
        distinct, counts = tally(_near_the_ends(values))
        # pandas reads the zeros of a SAS transport file as 5.4e-79.
        are_zeros = np.abs(distinct) < 1e-78
        if are_zeros.any():
            distinct[are_zeros] = 0
            distinct, counts = _added_up(distinct, counts)
        distinct, counts = _without_middle(distinct, counts.astype(float))
        return cls(distinct, counts, _count_watched(values, distinct), len(values))

    @classmethod
    def of_counts(cls, values: np.ndarray, counts: np.ndarray) -> "Profile":
        """That of a column with so many rows at each of the `values`."""
        finite = np.isfinite(values)
        watched = (values == _WATCHED[:, None]) @ counts
        return cls(*_ends(values[finite], counts[finite]), watched, int(counts[finite].sum()))

    def __add__(self, other: "Profile") -> "Profile":
        distinct = np.concatenate([self.distinct, other.distinct])
        counts = np.concatenate([self.counts, other.counts])
        return Profile(
            *_ends(distinct, counts), self.watched + other.watched, self.size + other.size
        )

    def codes(self) -> list[str]:
        """Return the values that look like codes and stand apart from all the others."""
        if not self.size:
            return []
        if not (self.watched.any() or _may_hold_codes(self.distinct)):
            return []
        below = _count_low_codes(self.distinct, self.counts)
        above = _count_high_codes(self.distinct[below:], self.counts[below:])
        at_ends = np.r_[:below, len(self.distinct) - above : len(self.distinct)]
        found = self.distinct[at_ends]
        harmless = self.counts[at_ends].sum() < _HARMLESS * np.sqrt(self.size)
        if harmless and (np.abs(found) < _LARGE).all():
            found = found[:0]
        return [spelled(code) for code in np.union1d(found, self._spikes())]

    def large_codes(self) -> list[str]:
        """Return those such as -999. In a few rows, a scale has gaps by chance."""
        return [code for code in self.codes() if abs(float(code)) >= _LARGE]

    def _spikes(self) -> list[int]:
        """The codes that far more rows have than chance allows, with other values around them."""
        if not self.watched.any() or len(self.distinct) <= _NEAREST:
            return []
        rows = dict(zip(_WATCHED, self.watched, strict=True))
        # Amounts are often capped at 999, and hardly ever at -999.
        inner = [code for code in _INNER_CODES if code < 0 or code < self.distinct[-1]]
        most = {code: max(rows[rival] for rival in _RIVALS[code]) for code in inner}
        return [code for code in inner if rows[code] >= max(_SPIKE * most[code], _SPIKE / 2)]


def suspected_codes(values: np.ndarray) -> list[str]:
    """Return the values that look like codes and stand apart from all the others."""
    return Profile.of(values).codes() if _may_hold_codes(values) else []


def _may_hold_codes(values: np.ndarray) -> bool:
    """Every code is a whole number, but for those such as 99.99, which lie at an end."""
    values = np.ascontiguousarray(values)
    if (values == np.rint(values)).any():
        return True
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return any(_is_usual_code(end) for end in ends)


def is_large_code(value: float) -> bool:
    """Whether a number is spelled as -999 and 9999 are, wherever it stands."""
    return abs(value) >= _LARGE and _is_usual_code(value)


def describe_codes(column: str, codes: Sequence[str]) -> str:
    """The first sentence of a refusal, which the ways out must follow."""
    listed = " and ".join(filter(None, [", ".join(codes[:-1]), codes[-1]]))
    return (
        f"Column {column!r} holds {listed}, apart from its other values, as a code for a missing "
        "value would be."
    )


def spelled(value: float) -> str:
    """The shortest spelling, allowing for a value that was stored in 32 bits."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    rounded = float(single) == value and not 2**24 <= abs(value) <= HUGE
    return repr(float(str(single)) if rounded else float(value)).removesuffix(".0")


def _near_the_ends(values: np.ndarray) -> np.ndarray:
    """Leave out values that a sample shows to be in the middle, which spares sorting them."""
    sample, _ = tally(values[:: len(values) // 8192 + 1])
    if len(sample) <= 2 * _END:
        return values
    return values[(values <= sample[_END - 1]) | (values >= sample[-_END])]


def _ends(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the counts of equal values, and keep the lowest and the highest."""
    return _without_middle(*_added_up(values, counts))


def _added_up(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, each with the sum of its counts."""
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, np.bincount(places, counts, len(distinct))


def _without_middle(distinct: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(distinct) <= 2 * _END:
        return distinct, counts
    middle = slice(_END, -_END)
    return np.delete(distinct, middle), np.delete(counts, middle)


def _count_watched(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    if not len(ends) or max(-ends[0], ends[-1]) < _LEAST_WATCHED:
        return np.zeros(len(_WATCHED), np.int64)
    whole = np.sort(values[values == np.rint(values)])
    return np.searchsorted(whole, _WATCHED, "right") - np.searchsorted(whole, _WATCHED)


def _count_low_codes(distinct: np.ndarray, counts: np.ndarray) -> int:
    if distinct[0] >= 0:
        return 0
    # A code at one end widens the range by which the other end is judged.
    stop = len(distinct) - _codes_at_end(distinct[::-1], counts[::-1])
    distinct = distinct[:stop]
    counts = counts[:stop]
    return max(
        _codes_at_end(distinct, counts),
        _lone_negative(distinct, counts),
        _negative_codes(distinct, counts),
    )


def _count_high_codes(distinct: np.ndarray, counts: np.ndarray) -> int:
    return max(
        _codes_at_end(distinct[::-1], counts[::-1]),
        _codes_above_scale(distinct, counts),
        _codes_above_scores(distinct, counts),
        _code_above_tail(distinct, counts),
    )


def _codes_at_end(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count the codes at the start of sorted values: there may be several, as 997, 998, 999."""
    found = 0
    for taken in range(1, min(_MOST_CODES, len(distinct) - 2) + 1):
        code = distinct[taken - 1]
        others = distinct[taken:]
        if not _is_usual_code(code):
            break
        nearest = others[:_NEAREST]
        is_pile = counts[:taken].sum() >= _PILE
        span = np.ptp(nearest) if is_pile else _FAR * np.ptp(others)
        # The years 92, 95 and 99 are as far apart as each other.
        least = max(span, 2 * np.median(np.abs(np.diff(nearest))))
        if code > 0:
            least = max(least, _thin_tail(others, counts[taken:]))
        # A positive code lies above the data, and a negative one below.
        gap = (code - others[0]) * np.sign(code)
        if gap >= least and gap > 1 and (is_pile or abs(code) >= _LARGE):
            found = taken
    return found


def _thin_tail(others: np.ndarray, counts: np.ndarray) -> float:
    """The gap that a tail of single rows may leave under a cap, as its steps grow ever wider."""
    n_values = int(np.searchsorted(np.cumsum(counts), _NEAREST)) + 1
    return float(min(2 * np.ptp(others[:n_values]), np.ptp(others)))


def _lone_negative(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count a code such as -1 among amounts, but not the first step of a scale from -1 to 12."""
    low = distinct[0]
    # Even one row shows -999 to be a code, while -1000 may be a refund.
    if is_large_code(low) and low % 10 and (distinct[1:2] > low / 10).all():
        return 1
    if low % 1 or counts[0] < _PILE or len(distinct) <= _NEAREST or distinct[1] < 0:
        return 0
    step = np.median(np.diff(distinct[1 : _NEAREST + 1]))
    return int(distinct[1] - low > 1.5 * step)


def _negative_codes(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count the codes such as -9, -8 and -1 below a scale or below amounts."""
    size = int(np.searchsorted(distinct, 0))
    codes = distinct[:size]
    rest = distinct[size:]
    if len(rest) < 2 or not all(c in _SMALL_NEGATIVES or _is_usual_code(c) for c in codes):
        return 0
    if np.array_equal(codes, -rest[rest > 0][::-1]):
        return 0
    step = np.median(np.diff(rest[: _NEAREST + 1]))
    if 1 < step < 3 and not (rest % 1).any():
        return 0
    if step != 1:
        # Amounts are spread thinly or finely, and codes pile up out of step with them.
        in_step = np.allclose(np.diff(distinct[: size + 1]), step) or (
            not (codes % step).any() and step > 1
        )
        return size if not in_step and counts[:size].sum() >= _PILE * size else 0
    for taken in range(size, 0, -1):
        # With -3, -2 and -1 above it, a -5 is a step of a scale that has two signs.
        if size - taken > 2 and distinct[taken - 1] > -7:
            continue
        if distinct[taken] - distinct[taken - 1] > 1 and _is_apart(
            -distinct[::-1], counts[::-1], len(distinct) - taken
        ):
            # Beside -9 and -8, so are the -2 and -1 that touch a scale which has no other sign.
            lopsided = size - taken <= 2 and rest[-1] > 2 * (size - taken) and codes[0] >= -9
            return size if lopsided else taken
    return 0


def _codes_above_scale(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count the codes such as 8 and 9 beyond a gap above a scale of whole numbers."""
    if len(distinct) < 3 or distinct[-1] < 7 or (distinct % 1).any():
        return 0
    for size in range(max(2, len(distinct) - _MOST_CODES), len(distinct)):
        scale = distinct[:size]
        codes = distinct[size:]
        gap = codes[0] - scale[-1]
        step = np.diff(scale[-_NEAREST:]).max()
        # Above a long one, such as of ages, a lone 99 may be a cap.
        if size > _LONGEST_SCALE and ((counts[size:] >= _PILE).sum() < 2 or gap < 4 or step > 1):
            continue
        # Engines have 3 to 6 or 8 cylinders. So a scale that lacks some of its steps needs a wider
        # gap, or a 9.
        whole_scale = step == 1 and scale[0] <= 1
        upper_steps = step <= 2 and scale[0] >= 1 and scale[-1] == 5 and size > 2 and gap > 2
        plain = whole_scale or upper_steps or (codes[-1] % 10 == 9 and step <= 2)
        usual = all(_SURVEY_CODES.fullmatch(spelled(code)) for code in codes)
        if plain and usual and gap > step and _is_apart(distinct, counts, size):
            return len(codes)
    return 0


def _codes_above_scores(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count the codes 7 to 9 above the means of a scale's items, such as 3.25 and 4.5."""
    size = int(np.searchsorted(distinct, 5, "right"))
    codes = distinct[size:]
    if size < _NEAREST or distinct[0] < 0 or not np.isin(codes, (7, 8, 9)).all():
        return 0
    return len(codes) if counts[size:].sum() >= _PILE else 0


def _code_above_tail(distinct: np.ndarray, counts: np.ndarray) -> int:
    """Count a code such as 9999 that the largest of some skewed amounts come near to.

    In a Pareto tail, the step between the logs of two neighbours is exponential, with a rate in
    proportion to the number of rows above it. A cap's rows belong to that number, and a code's do
    not. This compares the two likelihoods.
    """
    if not len(distinct) or counts[-1] < _PILE or not is_large_code(distinct[-1]):
        return 0
    pile = counts[-1]
    tail = distinct[distinct > 0][::-1][:_END]
    above = np.cumsum(counts[::-1][: len(tail)])[:-1] - pile
    above = above[above < _END]
    if len(above) <= _NEAREST:
        return 0
    steps = -np.diff(np.log(tail[: len(above) + 1]))
    n_rows = above[-1]
    as_code = -n_rows * np.log(above @ steps) + lgamma(n_rows + 1)
    as_cap = -n_rows * np.log((above + pile) @ steps) + lgamma(n_rows + pile + 1) - lgamma(pile + 1)
    return int(as_code - as_cap >= _EVIDENT)


def _is_apart(distinct: np.ndarray, counts: np.ndarray, size: int) -> bool:
    """Whether the gap after the first `size` whole numbers is unlikely in a tail that dies away.

    There, the rows beyond it would fall on the empty numbers at least as often as on their own,
    and the first empty number would have about a third of the rows of the one before.
    """
    numbers_beyond = distinct[-1] - distinct[size - 1]
    odds = counts[size:].sum() * np.log(numbers_beyond / (len(distinct) - size))
    return bool(odds + counts[size - 1] / 3 >= _EVIDENT)


def _is_usual_code(value: float) -> bool:
    pattern = _FILL_VALUES if abs(value) > HUGE else _USUAL_CODES
    return bool(pattern.fullmatch(spelled(value)))
