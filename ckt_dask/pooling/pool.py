"""The pooled pairs, as learners and variances use them."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, N_SUMS, SIGNED, TOTAL
from ckt_dask.pairs.tally import Tally
from ckt_dask.pooling.ties import TieRule
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points, Records

# Under independence a sign has variance 1, and two signs that share a row have covariance 1/9.
_SHARED = 1 / 9
# Keeps the weight of a region with perfect concordance finite.
_MOST_SHARED = 0.9


@dataclass(frozen=True)
class RowMoments(Points):
    """Rows pooled by their own z: the variances and covariance of their signed and weight sums."""

    signed_signed: Array
    signed_weight: Array
    weight_weight: Array


@dataclass(frozen=True)
class Pool:
    """Cells of pairs. `weight`, `signed` and `count` are by (subset, cell); subset 0 is all rows.

    `inflation` is how many times noisier a unit of a region's weight is than an independent pair,
    because pairs share rows. `sketch` is by (cell, bucket, signed or weight), if there are groups.
    """

    points: Points
    weight: Array
    signed: Array
    count: Array
    inflation: Array
    totals: Array
    ties: TieRule
    moments: RowMoments | None
    sketch: Array | None

    def __sizeof__(self) -> int:
        return 3 * self.weight.nbytes + (0 if self.sketch is None else self.sketch.nbytes)

    def aligned(self, subset: int = 0) -> Records:
        """One record per cell of the pool, even where the subset has no weight."""
        sums = self.weight[subset], self.signed[subset], self.count[subset]
        return Records(self.points.level, self.points.z, *sums)

    def records(self, subset: int = 0) -> Records:
        return self.aligned(subset).take(self.weight[subset] > 0)

    def folds(self, n_folds: int) -> list[tuple[int, int]]:
        """The (training, held-out) subsets that have pairs, if the folds were asked for first."""
        both = [(1 + 2 * fold, 2 + 2 * fold) for fold in range(n_folds)]
        return [fold for fold in both if all(self.weight[subset].any() for subset in fold)]

    def effective(self, subset: int = 0) -> Records:
        """Aligned records, reweighted so that a unit of weight is worth one independent pair."""
        own, inflation = self.aligned(subset), self.inflation_at(self.points)
        return replace(own, weight=own.weight / inflation, signed=own.signed / inflation)

    def inflation_at(self, points: Points) -> Array:
        return self.inflation[self.ties.regions.locate(points.level, points.z)]

    def given(self, tau: Array) -> "Pool":
        """With the inflation that suits this tau at each cell.

        A sign's variance falls as 1 - tau^2, and the part that pairs share through their rows
        about as its square. So strong dependence is known better than a logit would assume.
        """
        region, weight = self.ties.regions.locate(self.points.level, self.points.z), self.weight[0]
        squares, weights, counts = (
            np.bincount(region, x, len(self.inflation))
            for x in (weight * tau * tau, weight, self.count[0])
        )
        shared = np.clip(1 - weights / self.inflation / np.maximum(counts, 1), 0, _MOST_SHARED)
        factor = 1 - shared * squares / np.maximum(weights, 1e-300)
        return replace(self, inflation=self.inflation * factor)

    def of_level(self, level: int) -> "Pool":
        own, moments = self.points.level == level, self.moments
        return Pool(
            self.points.take(own),
            self.weight[:, own],
            self.signed[:, own],
            self.count[:, own],
            self.inflation,
            self.totals,
            self.ties,
            None if moments is None else moments.take(moments.level == level),
            None if self.sketch is None else self.sketch[own],
        )


def make_pool(tally: Tally, cells: Cells, regions: Cells, rule: str, n_subsets: int) -> Pool:
    level, arrays = cells.level[tally.start :][: len(tally)], tally.arrays
    if "sums" not in arrays:
        level = level[:0]
        arrays = {"sums": np.empty((0, n_subsets, COUNT + 1)), "place": np.empty((0, 2))}
    used = np.flatnonzero(arrays["sums"][:, 0, TOTAL] > 0)
    points = Points(level[used], arrays["place"][used, 1:] / arrays["place"][used, :1])
    ties = TieRule.of(rule, regions, points, arrays["sums"][used, 0])
    channels, sums = ties.at(points), arrays["sums"][used]
    weight = np.einsum("csk,ck->sc", sums[:, :, :N_SUMS], channels)

    moments, sketch, inflation = None, None, np.ones(len(regions))
    if "load" in arrays:
        loaded = arrays["load"][:, 0] > 0
        load, upper = arrays["load"][loaded], arrays["moments"][loaded]
        rows = Points(level[loaded], load[:, 3:] / load[:, :1])
        full, own = upper + np.triu(upper, 1).transpose(0, 2, 1), ties.at(rows)
        mixed = np.einsum("cab,cb->ca", full, own)
        squares = full[:, SIGNED, SIGNED], mixed[:, SIGNED], (mixed * own).sum(axis=1)
        moments = RowMoments(rows.level, rows.z, *squares)
        inflation = _inflation(regions, rows, load)
    if "sketch" in arrays:
        buckets = arrays["sketch"][used]
        sketch = np.stack([buckets[:, :, SIGNED], np.einsum("cbk,ck->cb", buckets, channels)], -1)
    signed, count = (np.ascontiguousarray(sums[:, :, channel].T) for channel in (SIGNED, COUNT))
    return Pool(points, weight, signed, count, inflation, sums[:, 0].sum(0), ties, moments, sketch)


def _inflation(regions: Cells, rows: Points, load: Array) -> Array:
    """From the weights alone, so that it cannot follow the noise in the signs."""
    region = regions.locate(rows.level, rows.z)
    variance = _SHARED * load[:, 1] + (0.5 - _SHARED) * load[:, 2]
    noise, weight = (np.bincount(region, x, len(regions)) for x in (variance, load[:, 0] / 2))
    overall = np.full(len(regions), noise.sum() / weight.sum())
    return np.divide(noise, weight, out=overall, where=weight > 0)
