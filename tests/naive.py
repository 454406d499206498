"""Plain loops that define the pairs and their sums. They share no code with the package."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

KERNELS = {
    "epanechnikov": lambda u: 1 - u * u,
    "triangular": lambda u: 1 - u,
    "uniform": lambda u: 1 + 0 * u,
    "gaussian": lambda u: np.exp(-4.5 * u * u),
}


@dataclass
class Data:
    """`z` is (n, p) numbers. NaN marks a missing value, also among levels and groups."""

    z: np.ndarray
    y: np.ndarray
    level: np.ndarray | None = None
    weight: np.ndarray | None = None
    group: np.ndarray | None = None
    periods: tuple[float, ...] | None = None

    def complete(self):
        columns = [
            c for c in (self.z, self.y, self.level, self.weight, self.group) if c is not None
        ]
        whole = ~np.isnan(np.column_stack(columns)).any(axis=1)
        return [i for i in np.flatnonzero(whole).tolist() if self.weight_of(i) > 0]

    def weight_of(self, i):
        return 1.0 if self.weight is None else self.weight[i]

    def level_of(self, i):
        return 0 if self.level is None else self.level[i]

    def period_of(self, axis):
        return self.periods[axis] if self.periods else 0.0

    def barred(self, i, j, min_lag):
        return abs(i - j) <= min_lag or (self.group is not None and self.group[i] == self.group[j])

    def gaps(self, i, j):
        """The way from row i to row j along each axis, the short way round where it wraps."""
        return [
            math.remainder(gap, self.period_of(axis)) if self.period_of(axis) else gap
            for axis, gap in enumerate((self.z[j] - self.z[i]).tolist())
        ]

    def pair(self, i, j, kernel_weight):
        i, j = sorted((i, j))
        signs = [int(b > a) - int(b < a) for a, b in zip(self.y[i], self.y[j], strict=True)]
        weight = kernel_weight * self.weight_of(i) * self.weight_of(j)
        return Pair(i, j, *signs, weight, self.z[i] + np.array(self.gaps(i, j)) / 2)


class Pair(NamedTuple):
    first: int
    second: int
    sign1: int
    sign2: int
    weight: float
    midpoint: np.ndarray

    @property
    def sign(self):
        return self.sign1 * self.sign2

    @property
    def channels(self):
        """The weight times: 1, the sign, untied, untied in X1, untied in X2."""
        parts = [1, self.sign, abs(self.sign), abs(self.sign1), abs(self.sign2)]
        return self.weight * np.array(parts)


def _within_window(data, candidates, bandwidth, kernel, min_lag):
    pairs, widths = [], np.resize(bandwidth, data.z.shape[1])
    for i, j in candidates:
        if data.level_of(i) == data.level_of(j) and not data.barred(i, j, min_lag):
            us = [abs(gap) / width for gap, width in zip(data.gaps(i, j), widths, strict=True)]
            if max(us) < 1:
                pairs.append(data.pair(i, j, math.prod(KERNELS[kernel](u) for u in us)))
    return pairs


def all_pairs(data, bandwidth, kernel="epanechnikov", min_lag=0):
    return _within_window(data, combinations(data.complete(), 2), bandwidth, kernel, min_lag)


def consecutive_pairs(data, bandwidth, kernel="epanechnikov"):
    kept = set(data.complete())
    candidates = [(i, i + 1) for i in range(0, len(data.y), 2) if {i, i + 1} <= kept]
    return _within_window(data, candidates, bandwidth, kernel, 0)


def nearby_pairs(data, key, tiebreak, k, max_distance, min_lag=0):
    """Each level's rows go in order of (`key`, `tiebreak`), round the circle for a cyclic z."""
    levels, pairs, n_axes = defaultdict(list), [], data.z.shape[1]
    for i in sorted(data.complete(), key=lambda i: (key[i], tiebreak[i])):
        levels[data.level_of(i)].append(i)
    periods = np.array([data.period_of(axis) for axis in range(n_axes)])
    z = np.where(periods > 0, data.z % np.where(periods > 0, periods, 1), data.z)
    reach = np.resize(np.inf if max_distance is None else max_distance, n_axes)
    for rows in levels.values():
        sharing = Counter(key[i] for i in rows)
        for at, i in enumerate(rows):
            later = [(j, 0.0) for j in rows[at + 1 :]]
            if n_axes == 1 and periods[0]:
                later += [(j, periods[0]) for j in rows[:at]]
            for j, turn in [(j, turn) for j, turn in later if not data.barred(i, j, min_lag)][:k]:
                gaps = np.abs(z[j] + turn - z[i])
                close = (gaps <= reach).all() and (gaps < periods / 2)[periods > 0].all()
                crowded = max(sharing[key[i]], sharing[key[j]]) > k
                if close and (key[i] == key[j] or not crowded):
                    pairs.append(data.pair(i, j, 1.0))
    return sorted(pairs, key=lambda pair: pair[:2])


def totals(pairs):
    """The five channels, then the number of pairs."""
    return np.append(sum((pair.channels for pair in pairs), np.zeros(5)), len(pairs))


def covariance(pairs, unit):
    """The sum of s t' over every two pairs that share a unit, a pair with itself included."""
    own, links = defaultdict(float), defaultdict(float)
    for pair in pairs:
        one, other, channels = unit[pair.first], unit[pair.second], pair.channels
        own[one] += channels
        own[other] += channels
        links[frozenset((one, other))] += channels
    squares = [sum(np.outer(s, s) for s in sums.values()) for sums in (own, links)]
    return squares[0] - squares[1]


def window_row_sums(z, y, bandwidth, kernel="epanechnikov", weight=None):
    """For one covariate and many rows: each row's five channels and count, over its partners."""
    weight, sums = np.ones(len(z)) if weight is None else weight, np.zeros((len(z), 6))
    for i in range(len(z)):
        u = np.abs(z - z[i]) / bandwidth
        near = np.flatnonzero((u < 1) & (np.arange(len(z)) != i))
        sign1, sign2 = np.sign(y[near] - y[i]).T
        sign, each = sign1 * sign2, KERNELS[kernel](u[near]) * weight[near] * weight[i]
        sums[i] = each.sum(), *(each @ x for x in (sign, sign**2, sign1**2, sign2**2)), len(near)
    return sums


def gamma(y):
    """Goodman and Kruskal's gamma."""
    sign = np.sign(y[:, None] - y[None]).prod(axis=2)
    return sign.sum() / np.abs(sign).sum()
