"""Curves that keep blocks of rows or pairs where they are, and compute each prediction there."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.execution.held import Held
from ckt_dask.execution.runner import task
from ckt_dask.learners.kernel import Smoother, tau_of, window_totals
from ckt_dask.learners.neighbors import merge_nearest, nearest_in_block
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.anchors import Anchored
from ckt_dask.model.curves.shapes import NeighborCurve
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.saving.schema import Part

# The most neighbours that the blocks together hand to one merging task.
_MERGED = 4_000_000


@dataclass(frozen=True)
class BlockSearch:
    """The search over blocks that stay where they are. `grid` is the same over pooled cells."""

    blocks: Held
    grid: NeighborCurve

    @classmethod
    def of(cls, pairs: CountedPairs, grid: NeighborCurve) -> "BlockSearch":
        # Tied pairs count among the neighbours, as they do in a cell.
        blocks = pairs.blocks(weightless=True)
        return cls(Held.of(pairs.runner, pairs.runner.persist("Listing pairs", blocks)), grid)

    def tau(self, points: Points) -> Array:
        wanted, merged = self.grid.wanted(points), []
        step = max(int(_MERGED / len(self.blocks) / wanted.max()), 1)
        for start in range(0, len(points), step):
            some, sizes = points.take(slice(start, start + step)), wanted[start : start + step]
            asked = {"features": self.grid.features, "points": some, "wanted": sizes}
            nearest = self.blocks.map(nearest_in_block, **asked)
            merged.append(task(merge_nearest, nearest, wanted=sizes))
        with self.blocks.runner() as runner:
            return np.concatenate(runner.compute("Searching", merged))


@dataclass(frozen=True)
class ExactKernelCurve:
    """Computes each point from all the rows. `grid` stands in where a window has no pair."""

    rows: Held
    smoother: Smoother
    rule: str
    grid: Anchored

    def tau(self, points: Points) -> Array:
        runs = [points.take(slice(i, i + 64)) for i in range(0, len(points), 64)]
        asked = [
            self.rows.map(window_totals, smoother=self.smoother, points=run)[0] for run in runs
        ]
        with self.rows.runner() as runner:
            tau = tau_of(np.concatenate(runner.compute("Smoothing", asked))[:, 0], self.rule)[0]
        return np.where(np.isnan(tau), self.grid.tau(points), tau)


# These hold rows or pairs, so only a pickle may contain them.
EXACT_PARTS = {
    "block-search": Part(BlockSearch, "blocks grid"),
    "exact-kernel-curve": Part(ExactKernelCurve, "rows smoother rule grid"),
    "held": Part(Held, "blocks=values"),
    "rows": Part(Rows, "z y position level weight group time stratum"),
    "smoother": Part(Smoother, "bandwidth periods"),
}
