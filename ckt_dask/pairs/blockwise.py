"""Blockwise pairs: nearby pairs within fixed runs of the input, with no shuffle."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.modes import BlockwisePairs, NearbyPairs
from ckt_dask.pairs.nearby.halos import Nearness, own_halo
from ckt_dask.pairs.nearby.neighbours import NearbyTile
from ckt_dask.pairs.nearby.pairing import NearbyPairing
from ckt_dask.pairs.pairing import TilePlan
from ckt_dask.pairs.sorting.keys import HilbertKey, add_key
from ckt_dask.pairs.sorting.order import sort_block
from ckt_dask.pairs.tally import Counter, Tile
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

# To compare the runs, each sampled row meets so many neighbours in z on either side.
_NEIGHBOURS = 8
# Runs are compared one by one, and in so many long parts of the input by so many regions of z.
_PARTS, _REGIONS = 12, 8
# They differ if they explain this share of a score's variance, and chance would seldom do so. That
# share is a shift of 0.03 standard deviations in a variable, or of about 0.025 in tau.
_NOTABLE, _SELDOM = 0.001, 1e-4


class BlockwisePairing(NearbyPairing):
    def __init__(self, mode: BlockwisePairs, rows: PreparedRows) -> None:
        self.ends = np.unique(np.concatenate(rows.reading.runs))
        n_runs = len(self.ends) - 1
        super().__init__(NearbyPairs(mode.k, mode.max_distance), rows, n_runs)
        self.description = f"blockwise, k = {self.k}, in {n_runs:,} run(s)"
        self.order = partial(_in_order, key=self.key, salt=salt_for(rows.seed, "order"))

    def arrange(self, listed: bool) -> None:
        if len(self.ends) < 3:
            return
        rows = self.rows
        known = {"order": self.order, "ends": self.ends, "variables": rows.reading.variables}
        if found := rows.runner.call("Comparing runs", compare_runs, rows.sample(), **known):
            raise InputError(
                f"The input's runs of {self.ends[1]:,} rows differ in {' and in '.join(found)}, "
                "given the covariates. Blockwise pairs stay within a run, so their tau would not "
                "be that of all the rows together. Use pairs='nearby' (--pairs "
                "nearby), shuffle the rows, or add what changes along the input as a covariate.",
            )

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(RunsTile, order=self.order, nearness=self.nearness)
        return [
            TilePlan(partial(build, ends=some), (block,))
            for block, ends in zip(self.rows.reading.blocks, self.rows.reading.runs, strict=True)
            # Listed pairs take far more room than their rows.
            for some in ([ends] if pooled else map(np.array, pairwise(ends)))
        ]


class RunsTile(Tile):
    """The pairs within some runs of a block as it came, which begin and end at these positions."""

    def __init__(self, block: Rows, ends: Array, order: partial[Rows], nearness: Nearness) -> None:
        self.order, self.nearness = order, nearness
        starts = np.searchsorted(block.position, ends)
        self.starts = starts - starts[0]
        super().__init__(block.take(slice(starts[0], starts[-1])), nearness.periods)

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        for run in self._runs():
            place = np.searchsorted(self.rows.position, run.rows.position)
            for first, second, weight in run.batches():
                yield place[first], place[second], weight

    def count(self, counter: Counter) -> None:
        for run in self._runs(counter.request.is_plain):
            counter.count_apart(run)

    def _runs(self, plain: bool = False) -> Iterator[NearbyTile]:
        for low, high in pairwise(self.starts):
            if low < high:
                run = self.order(self.rows.take(slice(low, high)))
                yield NearbyTile(run, own_halo(run, self.nearness), self.nearness, plain)


def _in_order(rows: Rows, key: int | HilbertKey, salt: np.uint64) -> Rows:
    return sort_block([add_key(rows, key) if isinstance(key, HilbertKey) else rows], 0, salt)


def compare_runs(
    sample: Rows, order: partial[Rows], ends: Array, variables: tuple[str, ...]
) -> list[str]:
    """What differs between the runs, in words.

    Each sampled row is scored against its neighbours in z, whatever their run. So an input that
    is sorted by a covariate passes, as it should.
    """
    rows = order(sample)
    if len(rows) < 4 * _NEIGHBOURS:
        return []
    sums, counts = np.zeros((3, len(rows))), np.zeros(len(rows))
    for ahead, behind, paired in _neighbours(rows):
        later, earlier = rows.y[ahead].T, rows.y[behind].T
        signs = paired * (1.0 * (later > earlier) - (later < earlier))
        sums[:, ahead] += [*signs, signs[0] * signs[1]]
        sums[:, behind] += [*-signs, signs[0] * signs[1]]
        counts[ahead] += paired
        counts[behind] += paired
    first, second, concordance = sums / np.maximum(counts, 1)

    run, n_runs = np.searchsorted(ends, rows.position, "right") - 1, len(ends) - 1
    part, region = run * _PARTS // n_runs, np.arange(len(rows)) * _REGIONS // len(rows)
    labelings = run, part, part * _REGIONS + region
    scores = {"tau": [_beside_neighbours(concordance, rows, counts)]}
    for name, rank in zip(variables, (first, second), strict=True):
        spread = _beside_neighbours(rank**2, rows, counts)
        scores[f"the distribution of {name!r}"] = [rank, spread]
    return [
        what
        for what, own in scores.items()
        if any(_differs(score, label) for score in own for label in labelings)
    ]


def _neighbours(rows: Rows) -> Iterator[tuple[slice, slice, Array]]:
    for lag in range(1, _NEIGHBOURS + 1):
        yield slice(lag, None), slice(-lag), rows.strata[lag:] == rows.strata[:-lag]


def _beside_neighbours(score: Array, rows: Rows, counts: Array) -> Array:
    """Each row's score less the mean of its neighbours'."""
    total = np.zeros(len(score))
    for ahead, behind, paired in _neighbours(rows):
        step = paired * (score[ahead] - score[behind])
        total[ahead] += step
        total[behind] -= step
    return total / np.maximum(counts, 1)


def _differs(score: Array, label: Array) -> bool:
    """A one-way analysis of variance."""
    sizes, score = np.bincount(label), score - score.mean()
    freedom, total = np.count_nonzero(sizes) - 1, score @ score
    if not (freedom and total):
        return False
    share = np.sum(np.bincount(label, score) ** 2 / np.maximum(sizes, 1)) / total
    unlikely = special.chdtrc(freedom, share * len(score)) < _SELDOM
    return bool(unlikely and share - freedom / len(score) > _NOTABLE)
