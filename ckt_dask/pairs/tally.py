"""Count one tile's pairs into cells, and add up the tiles.

A tile is the share of the pairs that one task owns. Each pair mode has its own kind.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ckt_dask.loops import pooling
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import midpoints
from ckt_dask.loops.pooling import COUNT, GROUP_BUCKETS, LINK_BUCKETS, N_SUMS, TOTAL
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Arrays, Rows, concatenate


@dataclass(frozen=True)
class Request:
    """What to count: the subsets' sums per cell and, with `variance`, the moments of the first."""

    cells: Cells
    periods: Array
    span: int
    subsets: Sequence[Subset]
    variance: bool
    n_stretches: int = 0

    def locate(self, level: Array, z: Array) -> tuple[Array, Array]:
        """Each point's cell, and the point with its cyclic covariates wrapped."""
        z = wrap(z, self.periods)
        return self.cells.locate(level, z), z


@dataclass
class Tally:
    """Arrays whose first axis is the cells from `start` on: a tile touches only a few of them.

    "sums" is by (cell, subset, channel). "place" sums the weight, and then the weighted midpoints,
    of all pairs, in a subset or not. "moments", "load", "sketch" and "stretches" are as in
    `loops.pooling`. "lags" sums the pairs' weights by how many stretches lie between their rows.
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
        return Tally(int(cells[0]), {name: a[kept].copy() for name, a in self.arrays.items()})


def add_tallies(tallies: list[Tally]) -> Tally:
    tallies = [tally for tally in tallies if len(tally)]
    if len(tallies) < 2:
        return tallies[0] if tallies else Tally()
    total = Tally(min(tally.start for tally in tallies))
    length = max(tally.start + len(tally) for tally in tallies) - total.start
    for tally in tallies:
        for name, array in tally.arrays.items():
            if name not in total.arrays:
                total.arrays[name] = np.zeros((length, *array.shape[1:]))
            total.arrays[name][tally.start - total.start :][: len(array)] += array
    return total


@dataclass(frozen=True)
class RowSums(Arrays):
    """Rows' sums over some of their pairs."""

    position: Array
    level: Array
    z: Array
    sums: Array


class Counter:
    """The running sums of one tile."""

    def __init__(self, request: Request, rows: Rows) -> None:
        self.request, self.rows = request, rows
        self.sums = np.zeros((len(request.subsets), len(request.cells), COUNT + 1))
        self.place = np.zeros((len(request.cells), 1 + rows.z.shape[1]))
        self.row_sums = np.zeros((len(rows) if request.variance else 0, COUNT + 1))
        self.sketch: Array | None = None
        if request.variance and rows.group is not None:
            self.sketch = np.zeros((len(request.cells), GROUP_BUCKETS + LINK_BUCKETS, N_SUMS))
        self.lags = np.zeros((len(request.cells), request.n_stretches * request.variance))

    def members(self) -> Iterator[tuple[Array, Array]]:
        """Each subset's sums, with which rows are in it."""
        units = self.rows.units(self.request.span)
        for sums, subset in zip(self.sums, self.request.subsets, strict=True):
            yield sums, subset.members(units)

    def place_pairs(self, level: Array, midpoint: Array, weight: Array) -> Array:
        """Return the cells of some midpoints, and let those count towards the cells' means."""
        cell, midpoint = self.request.locate(level, midpoint)
        self.place[:, 0] += np.bincount(cell, weight, len(self.place))
        for axis, column in enumerate(midpoint.T, start=1):
            self.place[:, axis] += np.bincount(cell, weight * column, len(self.place))
        return cell

    def tally(self) -> Tally:
        arrays = {"sums": self.sums.transpose(1, 0, 2), "place": self.place}
        arrays |= {} if self.sketch is None else {"sketch": self.sketch}
        arrays |= {"lags": self.lags} if self.lags.size else {}
        return Tally(0, arrays).trimmed(self.place[:, 0] > 0)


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

    def pairs(self) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """As `batches`, with the rows' own weights counted in, then outcomes and midpoints."""
        rows = self.rows
        x1, x2 = rows.x1, rows.x2
        for first, second, weight in self.batches():
            if rows.weight is not None:
                weight = weight * rows.weight[first] * rows.weight[second]
            outcome = pooling.outcomes(x1, x2, first, second)
            yield first, second, weight, outcome, midpoints(rows.z, self.periods, first, second)

    def count(self, counter: Counter) -> None:
        """Count pair by pair. Subclasses know faster ways for some cases."""
        level, group, members = self.rows.levels, self.rows.group, list(counter.members())
        for first, second, weight, outcome, midpoint in self.pairs():
            cell = counter.place_pairs(level[first], midpoint, weight)
            for sums, member in members:
                pooling.add_to_cells(sums, member, first, second, cell, outcome, weight)
            if counter.request.variance:
                pooling.add_to_rows(counter.row_sums, first, outcome, weight)
                pooling.add_to_rows(counter.row_sums, second, outcome, weight)
            if counter.lags.size and (stretch := self.rows.stretch) is not None:
                np.add.at(counter.lags, (cell, np.abs(stretch[first] - stretch[second])), weight)
            if counter.sketch is not None and group is not None:
                ends = group[first], group[second]
                pooling.add_to_sketch(counter.sketch, *ends, cell, outcome, weight)


def count_tile(tile: Tile, request: Request) -> tuple[Tally, list[RowSums]]:
    """The tile's tally, and the sums of its shared rows."""
    rows, counter = tile.rows, Counter(request, tile.rows)
    if len(rows):
        tile.count(counter)
    if not request.variance:
        return counter.tally(), []
    tallies = [counter.tally()]
    if rows.stretch is not None:
        tallies.append(_by_stretch(rows, counter.row_sums, request))
    everyone = RowSums(rows.position, rows.levels, rows.z, counter.row_sums)
    unsettled = [everyone.take(index) for index in tile.shared]
    for index in tile.shared:
        everyone.sums[index] = 0
    return add_tallies([*tallies, _moments(everyone, request)]), unsettled


def settle(parts: list[RowSums], request: Request) -> Tally:
    """The moments of rows whose pairs were counted in several tiles."""
    rows = concatenate(parts)
    _, first, same = np.unique(rows.position, return_index=True, return_inverse=True)
    sums = np.column_stack([np.bincount(same, column, len(first)) for column in rows.sums.T])
    return _moments(RowSums(first, rows.level[first], rows.z[first], sums.astype(float)), request)


def _by_stretch(rows: Rows, row_sums: Array, request: Request) -> Tally:
    assert rows.stretch is not None
    sums = np.zeros((len(request.cells), request.n_stretches, N_SUMS))
    pooling.add_by_stretch(sums, request.locate(rows.levels, rows.z)[0], rows.stretch, row_sums)
    return Tally(0, {"stretches": sums}).trimmed(sums[:, :, TOTAL].sum(axis=1) > 0)


def _moments(rows: RowSums, request: Request) -> Tally:
    cell, z = request.locate(rows.level, rows.z)
    moments = np.zeros((len(request.cells), N_SUMS, N_SUMS))
    load = np.zeros((len(request.cells), 3 + z.shape[1]))
    pooling.add_moments(moments, load, np.ascontiguousarray(z), cell, rows.sums)
    return Tally(0, {"moments": moments, "load": load}).trimmed(load[:, 0] > 0)
