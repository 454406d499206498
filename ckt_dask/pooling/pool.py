"""The pooled pairs, as learners and variances use them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, N_SUMS, SIGNED, TOTAL
from ckt_dask.pairs.tally import Tally
from ckt_dask.pooling.ties import TieRule
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.subsets import ALL, N_FOLDS, fold_names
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
class Inflation:
    """How many times noisier a unit of weight is than an independent pair, in each region.

    Pairs share rows, so a row's many pairs are worth only a few independent ones.
    """

    regions: Cells
    factors: Array

    def at(self, points: Points) -> Array:
        return self.factors[self.regions.locate(points.level, points.z)]


@dataclass(frozen=True)
class Pool:
    """Cells of pairs, counted for named subsets of the rows. Learners need nothing else.

    Each of `subsets` has one record per cell, even where it has no weight there. `totals` holds
    the channels over all pairs. `sketch` is by (cell, bucket, signed or weight), if there are
    groups.
    """

    subsets: dict[str, Records]
    inflation: Inflation
    totals: Array
    ties: TieRule
    moments: RowMoments | None
    sketch: Array | None

    def __sizeof__(self) -> int:
        sums = 3 * len(self.subsets) * self.cells.weight.nbytes
        return sums + (0 if self.sketch is None else self.sketch.nbytes)

    @property
    def cells(self) -> Records:
        """The pairs of all the rows, cell by cell."""
        return self.subsets[ALL]

    @property
    def points(self) -> Points:
        return Points(self.cells.level, self.cells.z)

    def records(self, subset: str = ALL) -> Records:
        """The cells in which a subset has pairs."""
        return self.subsets[subset].take(self.subsets[subset].weight > 0)

    def folds(self) -> list[tuple[str, str]]:
        """The names of the (training, held-out) subsets of each fold that has pairs in both."""
        both = map(fold_names, range(N_FOLDS))
        return [fold for fold in both if all(self.subsets[name].weight.any() for name in fold)]

    def effective(self) -> Records:
        """The cells, reweighted so that a unit of weight is worth one independent pair."""
        return self.cells.scaled(1 / self.inflation.at(self.cells))

    def given(self, tau: Array) -> "Pool":
        """With the inflation that suits this tau at each cell.

        A sign's variance falls as 1 - tau^2, and the part that pairs share through their rows
        about as its square. So strong dependence is known better than a logit would assume.
        """
        cells, regions, factors = self.cells, self.inflation.regions, self.inflation.factors
        region = regions.locate(cells.level, cells.z)
        squares, weights, counts = (
            np.bincount(region, x, len(regions))
            for x in (cells.weight * tau * tau, cells.weight, cells.count)
        )
        shared = np.clip(1 - weights / factors / np.maximum(counts, 1), 0, _MOST_SHARED)
        lower = 1 - shared * squares / np.maximum(weights, 1e-300)
        return replace(self, inflation=Inflation(regions, factors * lower))

    def of_levels(self, levels: Sequence[int] | Array) -> "Pool":
        own, moments = np.isin(self.cells.level, levels), self.moments
        return replace(
            self,
            subsets={name: records.take(own) for name, records in self.subsets.items()},
            moments=None if moments is None else moments.take(np.isin(moments.level, levels)),
            sketch=None if self.sketch is None else self.sketch[own],
        )


def make_pool(tally: Tally, cells: Cells, regions: Cells, rule: str, names: Sequence[str]) -> Pool:
    """`names` are those of the subsets in the tally, starting with ALL."""
    level, arrays = cells.level[tally.start :][: len(tally)], tally.arrays
    if "sums" not in arrays:
        level = level[:0]
        arrays = {"sums": np.empty((0, len(names), COUNT + 1)), "place": np.empty((0, 2))}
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
    subsets = {
        name: Records(points.level, points.z, weight[i], signed[i], count[i])
        for i, name in enumerate(names)
    }
    return Pool(subsets, Inflation(regions, inflation), sums[:, 0].sum(0), ties, moments, sketch)


def _inflation(regions: Cells, rows: Points, load: Array) -> Array:
    """From the weights alone, so that it cannot follow the noise in the signs."""
    region = regions.locate(rows.level, rows.z)
    variance = _SHARED * load[:, 1] + (0.5 - _SHARED) * load[:, 2]
    noise, weight = (np.bincount(region, x, len(regions)) for x in (variance, load[:, 0] / 2))
    overall = np.full(len(regions), noise.sum() / weight.sum())
    return np.divide(noise, weight, out=overall, where=weight > 0)
