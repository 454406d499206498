"""Sums of signs and weights, with all that is needed for the variance of a score made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.tables import Points, Records


@dataclass(frozen=True)
class RowMoments(Points):
    """Rows pooled by their own z: the variances and covariance of their signed and weight sums.

    `shared` and `single` are the two parts of the variance that the weights and ties alone imply
    where tau is 0: from pairs that share a row, and from each pair by itself. `load` is the rows'
    weight and `load_squared` its sum of squares.
    """

    signed_signed: Array
    signed_weight: Array
    weight_weight: Array
    shared: Array
    single: Array
    load: Array
    load_squared: Array

    def observed(self, tau: Array) -> Array:
        return self.signed_signed - 2 * tau * self.signed_weight + tau * tau * self.weight_weight

    def expected(self, tau: Array) -> Array:
        """A sign's variance falls as 1 - tau^2, and the shared part about as its square."""
        left = np.maximum(1 - tau * tau, 0.01)
        return (self.shared * left + self.single) * left


@dataclass(frozen=True)
class UnitSums:
    """Sums by (unit, point). A unit is a group, a bucket of groups, or a stretch of time.

    Stretches depend on each other, and `waves` mixes them into units that do not. A unit's score is
    `factor` times its sum; the squares add up to the variance. The last `n_links` are not units
    but couples of them, whose pairs both have counted.
    `reach` is how many times the units' weights count each pair,
    and `total` is the weight at each point, counted once.
    """

    points: Points
    signed: Any
    weight: Any
    total: Array
    factor: Array
    reach: int
    n_links: int = 0
    waves: Array | None = None

    def take(self, own: Array) -> "UnitSums":
        sums = {
            "signed": self.signed[:, own],
            "weight": self.weight[:, own],
            "total": self.total[own],
        }
        return replace(self, points=self.points.take(own), **sums)


@dataclass(frozen=True)
class Scores:
    """A score is the sum over `sums` of some columns times (signed - tau x weight).

    `units` is empty for independent rows, and else has an entry for groups, for time, or for both.
    """

    sums: Records
    moments: RowMoments
    units: tuple[UnitSums, ...] = ()

    def of_levels(self, levels: Sequence[int] | Array) -> "Scores":
        sums = self.sums.take(np.isin(self.sums.level, levels))
        moments = self.moments.take(np.isin(self.moments.level, levels))
        units = (own.take(np.isin(own.points.level, levels)) for own in self.units)
        return Scores(sums, moments, tuple(units))


def sign_variances(untied: Array) -> tuple[Array, Array]:
    """The covariance of two signs that share a row, and a sign's variance, under independence.

    The last axis of `untied` has each variable's share of untied pairs. A row's mean sign in one
    variable has variance 1/3 without ties, and half the untied share if the variable is binary.
    """
    own = untied * np.minimum(1 / 3 + (1 - untied) / 3, 1 / 2)
    return own.prod(axis=-1), untied.prod(axis=-1)


def over_time(
    points: Points, signed: Any, weight: Any, stretches: Stretches, lags: Array | None = None
) -> UnitSums:
    """Waves over time, from sums by (stretch, point): the equal-weighted cosine estimator.

    With `lags`, the sums are over pairs. A row's sum then carries its partners' noise too, which
    doubles a wave that is too slow to tell them apart; so each is divided by that gain.
    """
    cosines = stretches.cosines()
    factor = np.full(len(cosines), np.sqrt(len(stretches) / len(cosines)))
    if lags is not None:
        angles = np.outer(np.arange(len(cosines)), np.arange(len(lags))) * np.pi / len(stretches)
        factor /= np.maximum(1 + np.cos(angles) @ lags / lags.sum(), 0.6)
    reach = 1 if lags is None else 2
    total = np.ravel(weight.sum(axis=0)) / reach
    return UnitSums(points, signed, weight, total, factor, reach, waves=cosines)


def sums_by(unit: Array, values: Array, n_units: int = 0) -> sparse.csr_array:
    """The rows' values by (unit, row)."""
    shape = n_units or unit.max() + 1, len(unit)
    return sparse.csr_array((values, (unit, np.arange(len(unit)))), shape)
