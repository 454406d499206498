"""Sums of signs and weights, with all that is needed for the variance of a score made of them.

Every sum has a first axis for the curves of a batch. A fit of two variables is a batch of one.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.fft import dct

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS, buckets_of
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.tables import Points, Records, Rows, sums_by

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
        return (sums_by(self.region, np.ones(len(self.region)), n_regions) @ values.T).T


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

    def spread(self, variance: Array) -> Array:
        """Each point's part in the variance of a summed `variance`, for Satterthwaite's rule."""
        informing = self.n_rows * self.informative
        return np.divide(variance**2, informing, out=np.zeros(variance.shape), where=informing > 0)

    def observed(self, tau: Array) -> Array:
        return self.signed_signed - 2 * tau * self.signed_weight + tau * tau * self.weight_weight

    def expected(self, tau: Array) -> Array:
        """A sign's variance falls as 1 - tau^2, and the shared part about as its square."""
        left = np.maximum(1 - tau * tau, 0.01)
        return (self.shared * left + self.single) * left


@dataclass(frozen=True, kw_only=True)
class Units:
    """What is taken as independent in place of rows: `n_units` groups, stretches or contrasts.

    Attributes
    ----------
    waves, factor : stretches depend on each other, and `waves` mixes them into units that do not,
        whose score is `factor` times their sum.
    closed : whether each pair lies within one group.
    faint : whether only a faint sign of memory speaks for these units. They then widen the
        intervals, and leave the curve alone.
    sampling : the design of a survey, whose contrasts these are. Their masses follow them in
        every array of sums by unit.
    """

    n_units: int
    waves: Array | None = None
    factor: Array | float = 1.0
    closed: bool = False
    faint: bool = False
    sampling: SamplingDesign | None = None

    @classmethod
    def across_rows(
        cls, n_groups: int, sampling: SamplingDesign | None, closed: bool = False
    ) -> "Units":
        """A survey's contrasts, which allow for any groups that it has, or else the groups."""
        n_units = n_groups if sampling is None else sampling.n_contrasts
        return cls(n_units=n_units, closed=closed, sampling=sampling)

    @classmethod
    def over_time(
        cls, n_stretches: int, n_waves: int, faint: bool, lags: Array | None = None
    ) -> "Units":
        """The equal-weighted cosine estimator.

        With `lags`, the sums are over pairs. A row's sum then carries its partners' noise too,
        which doubles a wave that is too slow to tell them apart. So each is divided by that gain.
        """
        waves = dct(np.eye(n_stretches), norm="ortho", axis=0)[: n_waves + 1]
        factor = np.full(len(waves), np.sqrt(n_stretches / len(waves)))
        if lags is not None:
            angles = np.outer(np.arange(len(waves)), np.arange(len(lags))) * np.pi / n_stretches
            factor /= np.maximum(1 + np.cos(angles) @ lags / lags.sum(), 0.6)
        return cls(n_units=n_stretches, waves=waves, factor=factor[:, None], faint=faint)


@dataclass(frozen=True)
class PooledUnitSums:
    """The rows' sums by (curve, unit, point). Many groups share buckets, with random signs."""

    kind: Units
    signed: Array
    weight: Array

    def at(self, own: Array) -> Self:
        return replace(self, signed=self.signed[..., own], weight=self.weight[..., own])

    def of_curves(self, curves: Array) -> Self:
        return replace(self, signed=self.signed[curves], weight=self.weight[curves])

    def totals(self, columns: Any, gain: Array, tau: Array) -> tuple[Array, Array]:
        """By (curve, unit, column): the sums of gain x column x residual, and of that x weight."""
        n_curves, n_units, n_points = self.weight.shape
        weight = self.weight * gain[:, None]
        residual = self.signed * gain[:, None] - weight * tau[:, None]
        return (
            (residual.reshape(-1, n_points) @ columns).reshape(n_curves, n_units, -1),
            (weight.reshape(-1, n_points) @ columns).reshape(n_curves, n_units, -1),
        )


@dataclass(frozen=True)
class RowUnitSums:
    """The same, row by row. `members` is by (unit, row), and `point` has each row's point."""

    kind: Units
    signed: Array
    weight: Array
    members: sparse.csr_array
    point: Array

    @classmethod
    def of(
        cls, kind: Units, rows: Rows, signed: Array, weight: Array, point: Array | None = None
    ) -> Self:
        """With no `point`, each row is one."""
        if kind.sampling is not None:
            members = kind.sampling.members(rows.sampled_as)
        elif kind.waves is None:
            assert rows.group is not None
            members = sums_by(*buckets_of(rows.group), GROUP_BUCKETS)
        else:
            assert rows.stretch is not None
            members = sums_by(rows.stretch, np.ones(len(rows)), kind.n_units)
        return cls(kind, signed, weight, members, np.arange(len(rows)) if point is None else point)

    def at(self, own: Array) -> Self:
        rows = np.flatnonzero(own[self.point])
        point = (np.cumsum(own) - 1)[self.point[rows]]
        return type(self)(
            self.kind, self.signed[:, rows], self.weight[:, rows], self.members[:, rows], point
        )

    def of_curves(self, curves: Array) -> Self:
        return replace(self, signed=self.signed[curves], weight=self.weight[curves])

    def totals(self, columns: Any, gain: Array, tau: Array) -> tuple[Array, Array]:
        """As `PooledUnitSums.totals`."""
        weight = self.weight * gain[:, self.point]
        residual = self.signed * gain[:, self.point] - weight * tau[:, self.point]
        return self._sums(residual, columns), self._sums(weight, columns)

    def _sums(self, values: Array, columns: Any) -> Array:
        members = self.members
        shape = members.shape[0], columns.shape[0]
        point = self.point[members.indices]
        sums = []
        for own in values:
            entries = members.data * own[members.indices], point, members.indptr
            total = sparse.csr_array(entries, shape) @ columns
            sums.append(total.toarray() if sparse.issparse(total) else total)
        return np.array(sums)


UnitSums = PooledUnitSums | RowUnitSums


@dataclass(frozen=True)
class DesignEffects:
    """What the units do to the variance of a mean over one part of a covariate's range.

    The parts are as in `model.dependence.Parts`, and each array is by (curve, part).

    Attributes
    ----------
    ratio : the variance that the part has by itself, over that of independent rows.
    shared : the variance of a shift in tau that it has in common with the other parts. In a survey
        it is their covariance, which may be negative.
    degrees_of_freedom : those of their sum.
    """

    ratio: Array
    shared: Array
    degrees_of_freedom: Array

    def of_curves(self, curves: Array) -> "DesignEffects":
        return DesignEffects(*(array[curves] for array in vars(self).values()))


@dataclass(frozen=True)
class Scores(_ByPoint):
    """A score is the sum over the points of some columns times (signed - tau x weight).

    Attributes
    ----------
    count : the pairs at each point.
    doubt : the standard error of a shift in tau that no residual shows, such as margins leave.
    reach : how many rows' sums count each unit of the weight: 2 for pairs, and 1 for rows' scores.
    units : empty for independent rows, and else an entry for groups, for time, for both, or for a
        survey's contrasts.
    design : what stands in for the units, where the points are a sample of many more rows.
    steady_design : the same for the curves, if single parts' effects are too noisy for those.
    long_run : by curve along time, a first guess of how many times the units raise its noise.
    """

    signed: Array
    weight: Array
    count: Array
    doubt: Array
    moments: RowMoments
    n_regions: int
    reach: int
    units: tuple[UnitSums, ...] = ()
    design: DesignEffects | None = None
    long_run: Array | None = None
    steady_design: DesignEffects | None = None

    @property
    def dependent(self) -> bool:
        return bool(self.units) or self.design is not None

    def independent(self) -> "Scores":
        return replace(self, units=(), design=None)

    def for_smoothing(self) -> "Scores":
        return replace(self, units=tuple(own for own in self.units if not own.kind.faint))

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
        design = self.design and self.design.of_curves(curves)
        moments = self.moments.of_curves(curves)
        long_run = None if self.long_run is None else self.long_run[curves]
        steady = self.steady_design and self.steady_design.of_curves(curves)
        own = replace(self.of_curves(curves), steady_design=steady)
        return replace(own, moments=moments, units=units, design=design, long_run=long_run)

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
