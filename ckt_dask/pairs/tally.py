"""Count one tile's pairs into cells, and add up the tiles.

A tile is the share of the pairs that one task owns. Each pair mode has its own kind.
"""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.loops import pooling
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled.sums import add_moments as add_labelled_moments
from ckt_dask.loops.listing import midpoints
from ckt_dask.loops.pooling import COUNT, GROUP_BUCKETS, N_SUMS
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.counts.moments import add_copy_moments
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.subsets import EVERYONE, Subset
from ckt_dask.rows.tables import Arrays, Rows, concatenate


@dataclass(frozen=True)
class Request:
    """What to count: the subsets' sums per cell and, with `variance`, the moments of the first.

    A row's sums have so many columns in `width`: more under the labels of `loops.labelled`. A
    survey's `sampling` design takes the place of the groups.
    """

    cells: Cells
    periods: Array
    span: int
    subsets: Sequence[Subset]
    variance: bool
    n_stretches: int = 0
    width: int = COUNT + 1
    sampling: SamplingDesign | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it asks for the signs of all the rows, with their moments, and nothing else."""
        return self.variance and self.width == COUNT + 1 and list(self.subsets) == [EVERYONE]

    def locate(self, level: Array, z: Array) -> tuple[Array, Array]:
        """Each point's cell, and the point with its cyclic covariates wrapped."""
        z = wrap(z, self.periods)
        return self.cells.locate(level, z), z


@dataclass
class Tally:
    """Arrays whose first axis is the cells from `start` on: a tile touches only a few of them.

    "sums" is by (cell, subset, channel). "place" sums the weight, and then the weighted midpoints,
    of all pairs, in a subset or not. "moments", "load", "groups" and "stretches" are as in
    `loops.pooling`. "lags" sums the pairs' weights by how many stretches lie between their rows.
    "copies" is as in `add_copy_moments`.
    """

    start: int = 0
    arrays: dict[str, Array] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def __len__(self) -> int:
        return max(map(len, self.arrays.values()), default=0)

    def trimmed(self, used: Array) -> "Tally":
        if not (cells := np.flatnonzero(used)).size:
            return Tally()
        kept = slice(cells[0], cells[-1] + 1)
        return Tally(int(cells[0]), {name: a[kept].copy("K") for name, a in self.arrays.items()})


def add_tallies(tallies: list[Tally]) -> Tally:
    tallies = [tally for tally in tallies if len(tally)]
    if len(tallies) < 2:
        return tallies[0] if tallies else Tally()
    total = Tally(min(tally.start for tally in tallies))
    length = max(tally.start + len(tally) for tally in tallies) - total.start
    for tally in tallies:
        for name, array in tally.arrays.items():
            if name not in total.arrays:
                total.arrays[name] = np.zeros_like(array, shape=(length, *array.shape[1:]))
            total.arrays[name][tally.start - total.start :][: len(array)] += array
    return total


@dataclass(frozen=True)
class RowSums(Arrays):
    """Rows' sums over some of their pairs."""

    position: Array
    level: Array
    z: Array
    sums: Array
    multiplicity: Array | None = None

    @classmethod
    def of(cls, rows: Rows, sums: Array) -> "RowSums":
        return cls(rows.position, rows.levels, rows.z, sums, rows.multiplicity)


# Indices of the first and second rows, weights, outcomes and midpoints.
Pairs = tuple[Array, Array, Array, Array, Array]


class Counter:
    """The running sums of one tile. `unsettled` gathers the sums of each set of its shared rows."""

    def __init__(self, request: Request, rows: Rows, shared: Sequence[Array]) -> None:
        self.request, self.rows, self._shared = request, rows, shared
        n_cells, n_stretches = len(request.cells), request.n_stretches * request.variance
        self.sums = np.zeros((len(request.subsets), n_cells, COUNT + 1))
        self.place = np.zeros((n_cells, 1 + rows.z.shape[1]))
        n_buckets = GROUP_BUCKETS * (rows.group is not None)
        if request.sampling is not None:
            n_buckets = request.sampling.n_sums
        self._by_group = np.zeros((n_cells, n_buckets * request.variance, N_SUMS))
        self.lags = np.zeros((n_cells, n_stretches))
        self._by_stretch = np.zeros((n_cells, n_stretches, N_SUMS))
        self._moments = _Moments(request, rows.z.shape[1])
        nobody = RowSums.of(rows.take(slice(0)), self.new_row_sums(0))
        self.unsettled = [[nobody] for _ in shared]

    def count_apart(self, tile: "Tile") -> None:
        """Add a tile whose rows have no pairs in any other."""
        own = copy(self)
        own.rows, own._shared = tile.rows, tile.shared
        own.unsettled = [[] for _ in tile.shared]
        tile.count(own)
        if parts := list(chain(*own.unsettled)):
            self._moments.settle(parts, self.request)

    def new_row_sums(self, n_rows: int) -> Array:
        return np.zeros((n_rows * self.request.variance, self.request.width))

    def members(self, rows: Rows) -> list[Array]:
        """For each subset, which of these rows are in it."""
        units = rows.units(self.request.span)
        return [subset.members(units) for subset in self.request.subsets]

    def place_pairs(self, level: Array, midpoint: Array, weight: Array) -> Array:
        """Return the cells of some midpoints, and let those count towards the cells' means."""
        cell, midpoint = self.request.locate(level, midpoint)
        pooling.add_places(self.place, cell, weight, np.ascontiguousarray(midpoint))
        return cell

    def add_pairs(self, rows: Rows, pairs: Pairs, members: list[Array], row_sums: Array) -> None:
        """Count some listed pairs of these rows."""
        first, second, weight, outcome, midpoint = pairs
        level = np.zeros(len(first), np.int64) if rows.level is None else rows.level[first]
        cell = self.place_pairs(level, midpoint, weight)
        for sums, member in zip(self.sums, members, strict=True):
            pooling.add_to_cells(sums, member, first, second, cell, outcome, weight)
        if self.request.variance:
            pooling.add_to_rows(row_sums, first, outcome, weight)
            pooling.add_to_rows(row_sums, second, outcome, weight)
        if self.lags.size and rows.stretch is not None:
            np.add.at(self.lags, (cell, np.abs(rows.stretch[first] - rows.stretch[second])), weight)

    def close_rows(self, start: int, row_sums: Array) -> None:
        """Take the sums of the rows from `start` on, once all their pairs here are counted."""
        if not len(row_sums):
            return
        rows = self.rows.take(slice(start, start + len(row_sums)))
        own = RowSums.of(rows, row_sums)
        cell, z = self.request.locate(own.level, own.z)
        if rows.stretch is not None:
            pooling.add_by_unit(self._by_stretch, cell, rows.stretch, np.ones(len(rows)), row_sums)
        for bucket, factor in bucket_entries(rows.group, self.request.sampling, rows.sampled_as):
            pooling.add_by_unit(self._by_group, cell, bucket, factor, row_sums)
        for index, unsettled in zip(self._shared, self.unsettled, strict=True):
            low, high = np.searchsorted(index, [start, start + len(rows)])
            if low < high:
                unsettled.append(own.take(index[low:high] - start))
                row_sums[index[low:high] - start] = 0
        self._moments.add(cell, z, row_sums, rows.multiplicity)

    def add_moments(self, cell: Array, moments: Array, load: Array) -> None:
        """Take the sums of whole runs of rows, each in one cell. The `moments` are flattened."""
        arrays = self._moments.arrays
        pooling.add_rows(arrays["moments"].reshape(-1, N_SUMS**2), cell, moments)
        pooling.add_rows(arrays["load"], cell, load)
        self._moments.reached[cell] = True

    def tally(self) -> Tally:
        arrays = {"sums": self.sums.transpose(1, 0, 2), "place": self.place}
        if self.request.variance:
            arrays |= self._moments.arrays
        arrays |= {"groups": self._by_group} if self._by_group.size else {}
        arrays |= {"lags": self.lags, "stretches": self._by_stretch} if self.lags.size else {}
        return Tally(0, arrays).trimmed((self.place[:, 0] > 0) | self._moments.reached)


def bucket_entries(
    group: Array | None, sampling: SamplingDesign | None, sampled_as: Array | None
) -> Iterator[tuple[Array, Array]]:
    """By row, a bucket and its factor there: for a survey's contrasts, or else for any groups."""
    if sampling is not None:
        yield from sampling.entries(sampled_as)
    elif group is not None:
        yield pooling.buckets_of(group)


class _Moments:
    def __init__(self, request: Request, n_axes: int) -> None:
        n_cells = len(request.cells)
        self.reached = np.zeros(n_cells, bool)
        self.arrays = {
            "moments": np.zeros((n_cells, N_SUMS, N_SUMS)),
            "load": np.zeros((n_cells, 3 + n_axes)),
        }

    def add(self, cell: Array, z: Array, row_sums: Array, multiplicity: Array | None) -> None:
        if row_sums.shape[1] > COUNT + 1:
            self.arrays.setdefault("copies", np.zeros(len(self.reached)))
            moments, load, copies = (self.arrays[k] for k in ("moments", "load", "copies"))
            share = np.ones(len(cell)) if multiplicity is None else 1 / multiplicity
            add_labelled_moments(
                moments, load, copies, np.ascontiguousarray(z), cell, row_sums, share
            )
        elif multiplicity is None:
            moments, load = self.arrays["moments"], self.arrays["load"]
            pooling.add_moments(moments, load, np.ascontiguousarray(z), cell, row_sums)
        else:
            self.arrays.setdefault("copies", np.zeros(len(self.reached)))
            add_copy_moments(self.arrays, z, cell, row_sums, multiplicity)
        self.reached[cell] = True

    def settle(self, parts: list[RowSums], request: Request) -> None:
        """Add rows whose sums come in several parts."""
        rows = concatenate(parts)
        _, first, same = np.unique(rows.position, return_index=True, return_inverse=True)
        sums = np.column_stack([np.bincount(same, column, len(first)) for column in rows.sums.T])
        rows = rows.take(first)
        self.add(*request.locate(rows.level, rows.z), sums.astype(float), rows.multiplicity)


class Tile:
    """Some rows, and pairs among them.

    `shared` holds one or two sets of rows that have pairs in other tiles too. Their sums are
    settled later, when they are complete.
    """

    def __init__(self, rows: Rows, periods: Array, shared: Sequence[Array] = ()) -> None:
        self.rows, self.periods, self.shared = rows, periods, shared

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        """The pairs, some at a time: indices of the first and second rows, and kernel weights."""
        raise NotImplementedError

    def pairs(self) -> Iterator[Pairs]:
        """As `batches`, with the rows' own weights counted in, then outcomes and midpoints."""
        return describe_pairs(self.rows, self.periods, self.batches())

    def count(self, counter: Counter) -> None:
        """Count pair by pair. Subclasses know faster ways for some cases."""
        members, row_sums = counter.members(self.rows), counter.new_row_sums(len(self.rows))
        for pairs in self.pairs():
            counter.add_pairs(self.rows, pairs, members, row_sums)
        counter.close_rows(0, row_sums)


def describe_pairs(
    rows: Rows, periods: Array, batches: Iterable[tuple[Array, Array, Array]]
) -> Iterator[Pairs]:
    x1, x2 = rows.x1, rows.x2
    for first, second, weight in batches:
        if rows.weight is not None:
            weight = weight * rows.weight[first] * rows.weight[second]
        outcome = pooling.outcomes(x1, x2, first, second)
        yield first, second, weight, outcome, midpoints(rows.z, periods, first, second)


@reusing_memory()
def count_tile(tile: Tile, request: Request) -> tuple[Tally, list[RowSums]]:
    """The tile's tally, and the sums of its shared rows."""
    counter = Counter(request, tile.rows, tile.shared if request.variance else ())
    if len(tile.rows):
        tile.count(counter)
    return counter.tally(), [concatenate(parts) for parts in counter.unsettled]


def settle(parts: list[RowSums], request: Request) -> Tally:
    """The moments of rows whose pairs were counted in several tiles."""
    moments = _Moments(request, len(request.periods))
    moments.settle(parts, request)
    return Tally(0, moments.arrays).trimmed(moments.reached)
