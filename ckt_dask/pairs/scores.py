"""Sums of signs and weights, with all that is needed for the variance of a score made of them.

Every sum has a first axis for the curves of a batch. A fit of two variables is a batch of one.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.fft import dct

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Points, Records

TINY = 1e-300


@dataclass(frozen=True)
class _ByPoint:
    """Its two-dimensional arrays are by (curve, point). `region` numbers each point's region."""

    points: Points
    region: Array

    def sums(self) -> dict[str, Array]:
        return {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray) and v.ndim == 2}

    def at(self, own: Array) -> Self:
        sums = {name: array[:, own] for name, array in self.sums().items()}
        return replace(self, points=self.points.take(own), region=self.region[own], **sums)

    def of_curves(self, curves: Array) -> Self:
        sums: dict[str, Any] = {name: array[curves] for name, array in self.sums().items()}
        return replace(self, **sums)

    def by_region(self, values: Array, n_regions: int) -> Array:
        if len(values) == 1:
            return np.bincount(self.region, values[0], n_regions)[None]
        return values @ (1.0 * (self.region[:, None] == np.arange(n_regions)))


@dataclass(frozen=True)
class RowMoments(_ByPoint):
    """Rows pooled by their own z: the variances and covariance of their signed and weight sums.

    `shared` and `single` are the two parts of the variance that the weights and ties alone imply
    where tau is 0: from pairs that share a row, and from each pair by itself. `load` is the rows'
    weight and `load_squared` its sum of squares. `informative` is as `sign_moments` gives it.
    """

    signed_signed: Array
    signed_weight: Array
    weight_weight: Array
    shared: Array
    single: Array
    load: Array
    load_squared: Array
    informative: Array

    @property
    def n_rows(self) -> Array:
        """Kish's effective number of rows at each point."""
        return self.load**2 / np.maximum(self.load_squared, TINY)

    def observed(self, tau: Array) -> Array:
        return self.signed_signed - 2 * tau * self.signed_weight + tau * tau * self.weight_weight

    def expected(self, tau: Array) -> Array:
        """A sign's variance falls as 1 - tau^2, and the shared part about as its square."""
        left = np.maximum(1 - tau * tau, 0.01)
        return (self.shared * left + self.single) * left


@dataclass(frozen=True)
class UnitSums:
    """The rows' sums by (curve, unit, point), or for one curve a sparse matrix by (unit, point).

    The points are those of the RowMoments. A unit is one of `n_units` groups or stretches of time,
    or a bucket of groups with random signs. Stretches depend on each other, and `waves` mixes them
    into units that do not, whose score is `factor` times their sum. Where a sample stands in for
    more rows, its sums are scaled to their noise, and their weight is `growth` times as large.
    Groups are `closed` if each pair lies within one.
    """

    signed: Any
    weight: Any
    n_units: int
    waves: Array | None = None
    factor: Array | float = 1.0
    growth: float = 1.0
    closed: bool = False

    def at(self, own: Array) -> "UnitSums":
        signed, weight = (sums[..., np.flatnonzero(own)] for sums in (self.signed, self.weight))
        return replace(self, signed=signed, weight=weight)

    def of_curves(self, curves: Array) -> "UnitSums":
        return replace(self, signed=self.signed[curves], weight=self.weight[curves])

    def totals(self, columns: Array, gain: Array, tau: Array) -> tuple[Array, Array]:
        """By (curve, unit, column): the sums of gain x column x residual, and of that x weight."""
        if sparse.issparse(self.weight):
            weight = self.weight * gain
            residual = self.signed * gain - weight * tau
            return (residual @ columns)[None], self.growth * (weight @ columns)[None]
        weighted = gain[:, :, None] * columns
        both = self.weight @ np.concatenate([weighted, tau[:, :, None] * weighted], axis=2)
        weights, fitted = np.split(both, 2, axis=2)
        return self.signed @ weighted - fitted, weights


@dataclass(frozen=True)
class Scores(_ByPoint):
    """A score is the sum over the points of some columns times (signed - tau x weight).

    `count` is the pairs. `units` is empty for independent rows, and else has an entry for groups,
    for time, or for both. `doubt` is the standard error of a shift in tau that no residual shows,
    such as the margins leave. `reach` is how many rows' sums count each unit of the weight: 2 for
    pairs, and 1 for pseudo-values.
    """

    signed: Array
    weight: Array
    count: Array
    doubt: Array
    moments: RowMoments
    n_regions: int
    reach: int
    units: tuple[UnitSums, ...] = ()

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def mean_tau(self) -> Array:
        return self.signed.sum(axis=1) / np.maximum(self.weight.sum(axis=1), TINY)

    def records(self, curve: int) -> Records:
        sums = self.weight[curve], self.signed[curve], self.count[curve]
        return Records(self.points.level, self.points.z, *sums)

    def of_levels(self, levels: Array) -> "Scores":
        if (own := np.isin(self.points.level, levels)).all():
            return self
        rows = np.isin(self.moments.points.level, levels)
        units = tuple(some.at(rows) for some in self.units)
        return replace(self.at(own), moments=self.moments.at(rows), units=units)

    def take(self, curves: Array) -> "Scores":
        """Some of the curves, in order."""
        if len(curves) == len(self):
            return self
        units = tuple(own.of_curves(curves) for own in self.units)
        return replace(self.of_curves(curves), moments=self.moments.of_curves(curves), units=units)

    def inflation(self, tau: Array) -> Array:
        """By (curve, region): how many times noisier a unit of weight is than an independent pair.

        Pairs share rows, so a row's many pairs are worth only a few independent ones. This rests
        on the weights, the ties and a smooth `tau`, so it cannot follow the noise in the signs.
        """
        rows, n = self.moments, self.n_regions
        squares = self.by_region(self.weight * tau * tau, n)
        left = np.maximum(1 - squares / np.maximum(self.by_region(self.weight, n), TINY), 0.1)
        shared, single, load = (rows.by_region(x, n) for x in (rows.shared, rows.single, rows.load))
        noise = shared * left + single
        overall = (noise.sum(axis=1) + TINY) / (load.sum(axis=1) + TINY)
        return np.divide(noise, load, out=overall[:, None] + 0 * noise, where=noise * load > 0)


def sign_moments(untied: Array) -> tuple[Array, Array, Array]:
    """Under independence: the covariance of two signs that share a row, and a sign's variance.

    The last axis of `untied` has each variable's share of untied pairs. A row's mean sign in one
    variable has variance 1/3 without ties, and half the untied share if the variable is binary.
    Its kurtosis is 1.8 without ties, and 2 / untied - 3 for a rare value. So the third result is
    what a row tells of a variance, relative to a row without ties.
    """
    own = untied * np.minimum(1 / 3 + (1 - untied) / 3, 1 / 2)
    informative = 1.8 / np.maximum(2 / untied - 3, 1.8)
    return own.prod(axis=-1), untied.prod(axis=-1), informative.prod(axis=-1)


def rank_moments(squares: Array, rho: float) -> tuple[Array, Array, Array]:
    """As `sign_moments`, for differences of ranks with these mean `squares`.

    A pair's own noise falls with rho as fast as the shared part does, and so faster than a sign's.
    """
    shared = squares.prod(axis=-1) / 4
    single = shared * (2 + 2 * max(1 - rho**2, 0.01))
    return shared, single, sign_moments(np.minimum(squares, 1))[2]


def over_time(signed: Any, weight: Any, n_waves: int, lags: Array | None = None) -> UnitSums:
    """Waves over time, from sums by stretch: the equal-weighted cosine estimator.

    With `lags`, the sums are over pairs. A row's sum then carries its partners' noise too, which
    doubles a wave that is too slow to tell them apart; so each is divided by that gain.
    """
    n_stretches = weight.shape[-2]
    waves = dct(np.eye(n_stretches), norm="ortho", axis=0)[: n_waves + 1]
    factor = np.full(len(waves), np.sqrt(n_stretches / len(waves)))
    if lags is not None:
        angles = np.outer(np.arange(len(waves)), np.arange(len(lags))) * np.pi / n_stretches
        factor /= np.maximum(1 + np.cos(angles) @ lags / lags.sum(), 0.6)
    return UnitSums(signed, weight, n_stretches, waves, factor[:, None])
