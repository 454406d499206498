"""Plain columns in which the tests look for a change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.structured import Labelled, Structured

_ROWS_PER_TURN, _ROWS_PER_PRODUCT, _MOST_PRODUCTS = 12, 10, 60
_MANY_LABELS = 200


@dataclass(frozen=True)
class Waves:
    """Cosines of a numeric covariate's rank, or a category's dummies.

    The covariates are numbered with the numeric ones first. `codes` is by (level, category).
    """

    support: Support
    periods: Array
    n_axes: int
    codes: Array

    @classmethod
    def of(cls, covariates: Covariates, support: Support) -> "Waves":
        return cls(support, covariates.periods, len(covariates.numeric), covariates.level_codes())

    def __len__(self) -> int:
        return self.n_axes + self.codes.shape[1]

    @property
    def most_turns(self) -> int:
        affordable = self.support.rows.sum() // _ROWS_PER_TURN
        return int(np.clip(affordable, 1, 16 if self.n_axes < 3 else 8))

    def degrees(self, covariate: int, most: int) -> Array:
        """How many turns each column has. A dummy counts as one."""
        if covariate >= self.n_axes:
            return np.ones(self.codes[:, covariate - self.n_axes].max() + 1, int)
        if self.periods[covariate]:
            # A sine and its cosine enter together.
            return np.arange(max(most // 2, 1)).repeat(2) * 2 + 1
        n_values = len(self.support.values[covariate]) or most + 1
        return np.arange(1, max(min(most, n_values - 1), 1) + 1)

    def columns(self, points: Points, covariate: int, most: int) -> Array:
        number = np.arange(len(self.degrees(covariate, most)))
        if covariate >= self.n_axes:
            return 1.0 * (number[:, None] == self.codes[points.level, covariate - self.n_axes]).T
        period = self.periods[covariate]
        rank = self.support.rank(points.z[:, covariate], covariate, period)[:, None]
        if period:
            return np.cos((number // 2 + 1) * 2 * np.pi * rank - number % 2 * np.pi / 2)
        # Chebyshev's recurrence takes one cosine in place of one for each column.
        out = np.ones((len(number) + 1, len(rank)))
        out[1] = np.cos(np.pi * rank[:, 0])
        for turns in number[1:] + 1:
            out[turns] = 2 * out[1] * out[turns - 1] - out[turns - 2]
        return out[1:].T


@dataclass(frozen=True)
class WaveBasis:
    """The constant, some covariates' waves less their `means`, and products of two of those.

    Each column is the product of two `factors`. They number the constant and then every wave of
    every covariate, up to `most` turns.
    """

    waves: Waves
    most: int
    means: Array
    factors: Array

    @classmethod
    def of(cls, waves: Waves, points: Points, weight: Array) -> "WaveBasis":
        """For all the covariates, centred on these points."""
        blank = cls(waves, waves.most_turns, np.zeros(1), np.zeros((1, 2), np.int64))
        means = weight @ blank.raw(points) / weight.sum() * (blank._owners >= 0)
        return replace(blank, means=means, factors=blank._all_factors())

    def _all_factors(self) -> Array:
        """Every wave, and the slowest products that the rows afford. The slowest come first."""
        owner = self._owners
        turns = self._turns
        room = min(self.waves.support.rows.sum() // _ROWS_PER_PRODUCT, _MOST_PRODUCTS)
        crossed: list[tuple[int, int]] = []
        for total in range(2, 5):
            for first, second in combinations(range(len(self.waves)), 2):
                one = np.flatnonzero(owner == first)
                other = np.flatnonzero(owner == second)
                i, j = np.nonzero(np.add.outer(turns[one], turns[other]) == total)
                if len(crossed) + len(i) <= max(room, 1):
                    crossed += zip(one[i], other[j], strict=True)
        factors = np.array([*((i, 0) for i in range(len(owner))), *crossed], np.int64)
        return factors[np.argsort(turns[factors].sum(axis=1), kind="stable")]

    def columns(self, points: Points) -> Array:
        raw = self.raw(points)
        columns = self._products(raw)
        if columns.shape[1] < _MANY_LABELS:
            return columns
        return self._with_labels(columns, raw, points)

    def _with_labels(self, columns: Array, raw: Array, points: Points) -> Array:
        """With their structure, if most are the dummies of one category, less their means."""
        first, second = self.owners.T
        covariate = int(np.bincount(first[second < 0] + 1).argmax()) - 1
        own = (first == covariate) & (second < 0)
        if covariate < self.waves.n_axes or own.mean() < 0.6:
            return columns
        shift = np.zeros((raw.shape[1], len(own)))
        shift[0] -= self.means[self.factors[:, 0]] * own
        used, each = shift.any(axis=1), sparse.eye_array(len(own), format="csr")
        parts = [
            each[np.flatnonzero(~own)],
            sparse.csr_array(shift[used]),
            each[np.flatnonzero(own)],
        ]
        label = self.waves.codes[points.level, covariate - self.waves.n_axes]
        dense = np.hstack([columns[:, ~own], raw[:, used]])
        return Structured.of(columns, Labelled(dense, label, sparse.vstack(parts, "csr")))

    @property
    def owners(self) -> Array:
        """By (column, factor): its covariate, or -1."""
        return self._owners[self.factors]

    @property
    def turns(self) -> Array:
        """By column: the product of its factors' turns."""
        return self._turns[self.factors].clip(1).prod(axis=1)

    @cached_property
    def _turns(self) -> Array:
        return np.hstack([0, *(self.waves.degrees(j, self.most) for j in range(len(self.waves)))])

    @cached_property
    def _owners(self) -> Array:
        sizes = [len(self.waves.degrees(j, self.most)) for j in range(len(self.waves))]
        return np.repeat(np.arange(-1, len(sizes)), [1, *sizes])

    def raw(self, points: Points) -> Array:
        """By (point, factor)."""
        each = (self.waves.columns(points, j, self.most).T for j in range(len(self.waves)))
        raw = np.vstack([np.ones((1, len(points))), *each]).T
        raw -= self.means
        return raw

    def _products(self, raw: Array) -> Array:
        out = np.empty((len(self.factors), len(raw)))
        for column, (first, second) in zip(out, self.factors, strict=True):
            np.multiply(raw[:, first], raw[:, second], out=column)
        return out.T


class CachedColumns:
    """A function of points that is computed once for each array of them."""

    def __init__(self, columns: Callable[[Points], Array]) -> None:
        self._columns, self._known = columns, list[tuple[Array, Array]]()

    def __call__(self, points: Points) -> Array:
        for z, columns in self._known:
            if z is points.z:
                return columns
        self._known.append((points.z, self._columns(points)))
        return self._known[-1][1]
