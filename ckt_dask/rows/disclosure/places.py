"""The places that stand for a column's values, in all that a fit keeps or shows.

This is microaggregation. The sorted rows fall into groups of at least five, and each group has one
place: a value that five rows share, or else the group's mean. The column's two ends are rounded
outwards. Every step follows a change of units, so no answer depends on those.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.cells import group_starts
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import count_below
from ckt_dask.rows.tables import Points

FEWEST_SHARING = 5
# Four rows make only six pairs.
PAIRS_OF_FIVE_ROWS = 7
# The rows of all rare levels together are a crowd from so many on, or from this share of the table.
_CROWD_ROWS, _CROWD_SHARE = 20, 0.25
# In widths of the range without its outer rows: a gap that no group should straddle, and the
# farthest out that a value counts in a mean. One far value would otherwise be all of that mean.
_WIDE_GAP, _FENCE = 0.041, 2.0
# A narrower gap, in mean distances between rows, comes by chance.
_CHANCE_GAP = 20.5
# A mean moves by this share of the distance to its nearer neighbour. The mean of five days in a row
# would otherwise be the third of them.
_NUDGE = 0.0382
# An end is rounded by at least so many distances between the outer two places. Past a shared value
# that is more, since the next whole number or two would be easy to guess.
_FIRST_STEP, _FIRST_STEP_PAST_SHARED = 0.618, 3.618
_LARGEST = float(np.finfo(float).max)


@dataclass(frozen=True)
class Places:
    """A column's groups, in order. Only `values` and what the methods return may be kept.

    Attributes
    ----------
    values : each group's place.
    shared : whether that is a value which five rows share.
    count, weight : each group's rows, and their weight.
    highest : each group's highest value.
    ends : the column's lowest and highest value.
    """

    values: Array
    shared: Array
    count: Array
    weight: Array
    highest: Array
    ends: tuple[float, float]

    @classmethod
    def of(cls, column: Array, weight: Array | None = None) -> "Places":
        """The `column` is finite. Weights move the quantiles, but never make a value shared."""
        if weight is None or weight.min() == weight.max():
            return cls.of_counts(*np.unique(column, return_counts=True))
        values, same, counts = np.unique(column, return_inverse=True, return_counts=True)
        return cls.of_counts(values, counts, np.bincount(same, weight))

    @classmethod
    def of_counts(cls, values: Array, counts: Array, weight: Array | None = None) -> "Places":
        """From distinct values in increasing order, with the rows and the weight at each."""
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = _inner_range(values, counts)
            wide = (high - low) * max(_WIDE_GAP, _CHANCE_GAP / counts.sum())
            starts = group_starts(values, counts, FEWEST_SHARING, wide)
            fenced = values
            if high > low and counts.sum() >= 4 * FEWEST_SHARING:
                fenced = values.clip(low - _FENCE * (high - low), high + _FENCE * (high - low))
            sizes = np.append(starts[1:], len(values)) - starts
            count = np.add.reduceat(counts, starts)
            places = np.add.reduceat(fenced * (counts / np.repeat(count, sizes)), starts)
            common = np.flatnonzero(counts >= FEWEST_SHARING)
            shared = np.zeros(len(starts), bool)
            shared[np.searchsorted(starts, common, "right") - 1] = True
            places[shared] = values[common]
            if len(places) > 1:
                distances = np.concatenate([[np.inf], places[1:] - places[:-1], [np.inf]])
                nudges = _NUDGE * np.minimum(distances[:-1], distances[1:])
                places += np.where(shared | np.isinf(nudges), 0, nudges)
        weight = count if weight is None else np.add.reduceat(weight, starts)
        highest = values[starts + sizes - 1]
        return cls(places, shared, count, weight, highest, (float(values[0]), float(values[-1])))

    def __call__(self, column: Array) -> Array:
        """The place of each value's group."""
        return self.values[self.groups(column)]

    def groups(self, column: Array) -> Array:
        return count_below(np.ascontiguousarray(column), self.highest[:-1])

    def reaching(self, low: float, high: float) -> "Places":
        """With the ends of all the rows, of which these are a sample."""
        return replace(self, ends=(float(low), float(high)))

    def among(self, others: "Places") -> "Places":
        """Moved to the nearest of the others. Two sets of means could be subtracted."""
        return replace(self, values=others.values[nearest(self.values, others.values)])

    def bounds(self, inwards: bool = False) -> Array:
        """The two ends, rounded outwards or else `inwards`.

        An end's distance from the outer place is rounded to one of some steps that double.
        """
        outer = float(self.values[0]), float(self.values[-1])
        next_in = (
            self.values.searchsorted(outer[0], "right"),
            self.values.searchsorted(outer[1]) - 1,
        )
        bounds = []
        for end, sign in enumerate((-1, 1)):
            distance = sign * (self.ends[end] - outer[end])
            if outer[0] < outer[1]:
                first = _FIRST_STEP_PAST_SHARED if self.shared[-end] else _FIRST_STEP
                step = first * abs(outer[end] - float(self.values[next_in[end]]))
            else:
                step = _FIRST_STEP * _doubled(1.0, self.ends[1] - self.ends[0]) / 2
            if distance <= 0 or (inwards and distance < step):
                reach = 0.0
            else:
                reach = _doubled(step, max(distance, step)) / (2 if inwards else 1)
            bounds.append(min(max(outer[end] + sign * reach, -_LARGEST), _LARGEST))
        return np.array(bounds)

    def quantiles(self, shares: Array, inwards: bool = False) -> Array:
        """Linear between the places, and from the outer ones to the `bounds`."""
        stops = np.cumsum(self.weight)
        # A shared value holds from its first row to its last, and a mean at its middle row.
        inset = self.weight / np.where(self.shared, 2 * self.count, 2)
        positions = np.column_stack([stops - self.weight + inset, stops - inset]).ravel()
        low, high = self.bounds(inwards)
        knots = np.concatenate([[low], self.values.repeat(2), [high]])
        return np.interp(shares * stops[-1], np.concatenate([[0], positions, stops[-1:]]), knots)


def in_rare_level(level: Array) -> Array:
    """Whether each row's level has fewer than five rows."""
    return np.bincount(level)[level] < FEWEST_SHARING


def left_out(level: Array) -> Array:
    """Whether each row is in a rare level, unless such rows are a crowd.

    Nothing that is kept may count those rows: the whole less the other levels would show them.
    """
    rare = in_rare_level(level)
    crowd = np.clip(_CROWD_SHARE * len(level), FEWEST_SHARING, _CROWD_ROWS)
    return rare & (rare.sum() < crowd) & ((~rare).sum() >= FEWEST_SHARING)


def places_of(sample: Points, weight: Array | None = None) -> list[Places]:
    """For each axis."""
    counted = ~left_out(sample.level)
    weight = None if weight is None else weight[counted]
    return [Places.of(column[counted], weight) for column in sample.z.T]


def nearest(column: Array, places: Array) -> Array:
    """The index of each value's nearest place."""
    above = places.searchsorted(column).clip(max=len(places) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(column <= places[below] / 2 + places[above] / 2, below, above)


def round_cut(below: float, above: float) -> float:
    """A number that parts two neighbouring values, with as few binary digits as can be.

    For a step, at which a place would put a row or two on the wrong side.
    """
    with np.errstate(all="ignore"):
        steps = 2.0 ** (np.ceil(np.log2(above - below)) - np.arange(3))
        cuts = (np.floor(below / steps) + 1) * steps
    between = cuts[(below < cuts) & (cuts < above)]
    return float(between[0] if len(between) else np.nextafter(above, -np.inf))


def _inner_range(values: Array, counts: Array) -> tuple[float, float]:
    """The values of the fifth lowest and the fifth highest row, in increasing order."""
    stops = counts.cumsum()
    rows = min(FEWEST_SHARING, stops[-1]), stops[-1] + 1 - FEWEST_SHARING
    low, high = sorted(values[stops.searchsorted(rows)].tolist())
    return low, high


def _doubled(step: float, least: float) -> float:
    """The step times the lowest power of two that makes it exceed `least`."""
    if not (0 < step < math.inf and 0 < least < _LARGEST / 2):
        return _LARGEST
    return math.ldexp(step, math.floor(math.log2(least) - math.log2(step)) + 1)
