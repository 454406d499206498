"""Dataclasses of arrays with one entry per row: points, rows of data, and records of pairs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort

# Folds and subsamples take so many neighbouring stretches of time as one.
STRETCHES_PER_UNIT = 3


@dataclass(frozen=True)
class Arrays:
    """Fields that are None are absent in every piece of the same table."""

    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __len__(self) -> int:
        return len(next(iter(self.arrays().values())))

    def __sizeof__(self) -> int:
        # Dask decides from this what to move and what to spill.
        return sum(array.nbytes for array in self.arrays().values())

    def take(self, index: Array | slice) -> Self:
        arrays = self.arrays()
        if isinstance(index, slice):
            return replace(self, **{name: array[index] for name, array in arrays.items()})
        index = np.flatnonzero(index) if index.dtype == bool else index
        return replace(self, **{name: _take(array, index) for name, array in arrays.items()})


def _take(array: Array, index: Array) -> Array:
    # The quicker `take` would first copy a strided array whole.
    return array.take(index, axis=0) if array.flags.c_contiguous else array[index]


def distinct(values: Array) -> Array:
    """As np.unique, whose hash table takes several times as long for many integers."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


def tally(values: Array) -> tuple[Array, Array]:
    """The distinct values in order, and their counts. None may be NaN.

    np.unique takes several times as long for a short column.
    """
    values = np.sort(values)
    is_edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=is_edge[1:-1])
    (edges,) = is_edge.nonzero()
    starts = edges[:-1]
    return values[starts], edges[1:] - starts


def sums_by(unit: Array, values: Array, n_units: int = 0) -> sparse.csr_array:
    """The rows' values by (unit, row)."""
    shape = n_units or unit.max() + 1, len(unit)
    return sparse.csr_array((values, (unit, np.arange(len(unit)))), shape)


def concatenate(tables: Sequence[Any]) -> Any:
    first = tables[0]
    if len(tables) == 1:
        return first
    joined = {name: np.concatenate([vars(t)[name] for t in tables]) for name in first.arrays()}
    return replace(first, **joined)


@dataclass(frozen=True)
class Points(Arrays):
    """Places in covariate space. `level` numbers the combinations of the categorical covariates."""

    level: Array
    z: Array

    def by_level(self) -> list[tuple[int, Array]]:
        """Each level that occurs, with the indices of its points."""
        order, starts = counting_sort(self.level, self.level.max(initial=0) + 1)
        present = np.flatnonzero(np.diff(starts)).tolist()
        return [(at, order[starts[at] : starts[at + 1]]) for at in present]


@dataclass(frozen=True)
class Rows(Arrays):
    """Rows of the input. `z` is one column of zeros if no covariate is numeric.

    `y` has a column for each variable. Pairs are counted for its first two, X1 and X2. `group` is
    a hash, and `stretch` numbers the row's stretch of `time`. `nuisance` has the columns that are
    only adjusted for. A `stratum` is a part of a level, and rows pair only within one. So
    they do within a `match`, the hash of a label, which samples take a `lot` at a time.

    Where counts are too large to expand, a row is a copy that stands for `multiplicity` rows. That
    over its bound is the copy's `share`, which is a factor of its `weight`.

    `marks` has what else a pair's labels need: as read, whether each variable's time was seen.

    `gaps` has a bit for each covariate that the row came without: the numeric ones, the
    categorical ones, and then the `nuisance`.

    `sampled_as` is the row's place in a survey's `SamplingDesign`.

    Later stages may add the fitted `locations` of the tied variables, or a regression's `terms`.
    """

    z: Array
    y: Array
    position: Array
    level: Array | None = None
    weight: Array | None = None
    group: Array | None = None
    key: Array | None = None
    time: Array | None = None
    stretch: Array | None = None
    nuisance: Array | None = None
    stratum: Array | None = None
    match: Array | None = None
    lot: Array | None = None
    multiplicity: Array | None = None
    share: Array | None = None
    marks: Array | None = None
    gaps: Array | None = None
    locations: Array | None = None
    terms: Array | None = None
    sampled_as: Array | None = None

    @property
    def x1(self) -> Array:
        return np.ascontiguousarray(self.y[:, 0])

    @property
    def x2(self) -> Array:
        return np.ascontiguousarray(self.y[:, 1])

    @property
    def levels(self) -> Array:
        return np.zeros(len(self), np.int64) if self.level is None else self.level

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def complete(self) -> Array:
        """Which rows have all their covariates, as users' later rows may not."""
        nuisance = [] if self.nuisance is None else [self.nuisance]
        return (self.levels >= 0) & ~np.isnan(np.hstack([self.z, *nuisance])).any(axis=1)

    @property
    def strata(self) -> Array:
        return self.levels if self.stratum is None else self.stratum

    @property
    def stratified(self) -> bool:
        return self.level is not None or self.stratum is not None

    @property
    def bars(self) -> list[Array]:
        """Two rows that are equal in one of these never pair: their common shock would cancel."""
        return [column for column in (self.group, self.time) if column is not None]

    def units(self, span: int = 1) -> Array:
        """What folds and subsamples take as one: a run of time, a group, or `span` positions."""
        if self.stretch is not None:
            return (self.stretch // STRETCHES_PER_UNIT).view(np.uint64)
        if self.group is not None:
            return self.group
        return (self.position // span if span > 1 else self.position).view(np.uint64)

    def has_gaps(self, covariates: Iterable[int]) -> Array:
        """By (row, covariate), for the covariates with these numbers among the bits of `gaps`."""
        gaps = np.zeros(len(self), np.int64) if self.gaps is None else self.gaps
        bits = 1 << np.array(list(covariates), np.int64)
        return (gaps[:, None] & bits) != 0

    def keys(self, axis: int) -> Array:
        """What the rows are sorted by: the stored key, or else one covariate."""
        return np.ascontiguousarray(self.z[:, axis]) if self.key is None else self.key

    def shifted(self, axis: int, period: float) -> "Rows":
        """The same rows, one period of a cyclic covariate later."""
        return replace(self, z=self.z + period * (np.arange(self.z.shape[1]) == axis))


@dataclass(frozen=True)
class Matching:
    """Rows pair only within a label of the column `name`. A typical row's label has `size` rows.

    Each label may lie `in_group` or `in_time`: within one, which then bars no pair. `gaps` has, by
    axis, a short step from one of a label's rows to the next. In a survey, each label may lie
    `in_unit`: within one that was sampled.
    """

    name: str
    size: float
    in_group: bool
    in_time: bool
    gaps: Array
    in_unit: bool = False


def bars_of(rows: Rows, matching: Matching | None) -> list[Array]:
    if matching is None:
        return rows.bars
    both = (rows.group, matching.in_group), (rows.time, matching.in_time)
    return [column for column, lifted in both if column is not None and not lifted]


@dataclass(frozen=True)
class Records(Points):
    """What a learner sees: cells of pairs, or single pairs, under the chosen rule for ties.

    `signed / weight` is the record's tau and `count` its number of pairs. Single pairs can carry
    the `units` of their two rows, from which subsamples are drawn.
    """

    weight: Array
    signed: Array
    count: Array
    units: Array | None = None

    @property
    def tau(self) -> Array:
        return np.clip(self.signed / self.weight, -1, 1)

    @property
    def mean_tau(self) -> float:
        return float(self.signed.sum() / self.weight.sum())

    def scaled(self, factor: Array | float) -> Self:
        """The same taus, on `factor` times the weight."""
        return replace(self, weight=factor * self.weight, signed=factor * self.signed)

    def brier(self, tau: Array) -> Array:
        """The weighted squared error of predictions (last axis: records), up to a constant."""
        return (tau * tau) @ self.weight - 2 * tau @ self.signed
