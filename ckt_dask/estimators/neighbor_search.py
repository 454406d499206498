"""Find the pairs nearest to a point: among records at hand, or block by block on the workers."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.curves.features import Features
from ckt_dask.execution.held import Held
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import nearest_tau, nearest_taus, squared_distances
from ckt_dask.pooling.counting import PairSet
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points, Records

# The most neighbours that the blocks together hand to one merging task.
_MERGED = 4_000_000


@dataclass(frozen=True)
class NeighborCurve:
    """`sizes` holds the number of neighbours in each of the `parts`."""

    features: Features
    records: Records
    parts: Cells
    sizes: Array

    def tau(self, points: Points) -> Array:
        return self.search(points, self.wanted(points)[:, None])[:, 0]

    def wanted(self, points: Points) -> Array:
        return self.sizes[self.parts.locate(points.level, points.z)]

    def search(self, points: Points, wanted: Array) -> Array:
        """Tau at each point, for each entry in its row of `wanted`."""
        out = np.zeros(wanted.shape)
        for level, own in points.by_level():
            records = self.records.take(self.records.level == level)
            columns = np.ascontiguousarray(self.features.numeric(records.z).T)
            queries = np.ascontiguousarray(self.features.numeric(points.z[own]))
            sums = records.count, records.weight, records.signed
            out[own] = nearest_taus(columns, *sums, queries, wanted[own])
        return out


@dataclass(frozen=True)
class BlockSearch:
    """The search over blocks that stay where they are. `grid` is the same over pooled cells."""

    blocks: Held
    grid: NeighborCurve

    @classmethod
    def of(cls, pairs: PairSet, grid: NeighborCurve) -> "BlockSearch":
        # Tied pairs count among the neighbours, as they do in a cell.
        blocks = pairs.blocks(weightless=True)
        return cls(Held(pairs.runner.persist("Listing pairs", blocks)), grid)

    def tau(self, points: Points) -> Array:
        wanted, merged = self.grid.wanted(points), []
        step = max(int(_MERGED / len(self.blocks) / wanted.max()), 1)
        for start in range(0, len(points), step):
            some, sizes = points.take(slice(start, start + step)), wanted[start : start + step]
            asked = {"features": self.grid.features, "points": some, "wanted": sizes}
            nearest = self.blocks.map(_nearest, **asked)
            merged.append(task(_merge, nearest, wanted=sizes))
        with Runner() as runner:
            return np.concatenate(runner.compute("Searching", merged))


def _nearest(block: Records, features: Features, points: Points, wanted: Array) -> list[Array]:
    """For each point: distance, count, weight and signed of the records that could be among its."""
    out = [np.empty((4, 0))] * len(points)
    for level, own in points.by_level():
        some = block.take(block.level == level)
        columns = np.ascontiguousarray(features.numeric(some.z).T)
        for index, query in zip(
            own, np.ascontiguousarray(features.numeric(points.z[own])), strict=True
        ):
            distance = squared_distances(columns, query)
            kept: Array | slice = slice(None)
            # Only a record that holds under one pair could make more of them necessary.
            if (size := int(np.ceil(wanted[index]))) < len(some) and some.count.min() >= 1:
                kept = np.flatnonzero(distance <= np.partition(distance, size)[size])
            out[index] = np.array(
                [x[kept] for x in (distance, some.count, some.weight, some.signed)]
            )
    return out


def _merge(nearest: list[list[Array]], wanted: Array) -> Array:
    each = zip(zip(*nearest, strict=True), wanted, strict=True)
    merged = ((np.hstack(parts), size) for parts, size in each)
    return np.array([nearest_tau(near[0], near[1], near[2], near[3], n) for near, n in merged])
