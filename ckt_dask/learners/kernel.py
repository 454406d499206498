"""The direct kernel estimator's sums, over one lane of the rows.

A lane is a random share of the rows. Its pairs estimate the same tau as all pairs do, and lanes
of LANE_ROWS lose next to nothing, because the noise comes from the rows and each is still used.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import COUNT, GROUP_BUCKETS, N_SUMS, SIGNED
from ckt_dask.pairs.shuffle import shuffle
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.ties import rule_weights
from ckt_dask.rows.subsets import Subset, salt
from ckt_dask.rows.tables import Points, Rows

LANE_ROWS = 65_536


def make_lanes(pairs: PairSet, n_lanes: int) -> list[Delayed]:
    """Persisted lanes, each in order of level and then of the first covariate."""
    blocks = [tile.inputs[0] for tile in pairs.layout.tiles(pooled=True)]
    route = partial(_route, n_lanes=n_lanes, drawn=salt(pairs.seed, "lanes"))
    return shuffle(pairs.runner, blocks, pairs.found.n_rows, n_lanes, route, _in_order)[0]


def _route(rows: Rows, bounds: Array, n_lanes: int, drawn: np.uint64) -> Array:
    return np.searchsorted(
        bounds, n_lanes * uniforms(rows.position.view(np.uint64), drawn), "right"
    )


def _in_order(rows: Rows) -> Rows:
    return rows.take(np.lexsort((rows.position, rows.z[:, 0], rows.levels)))


@dataclass(frozen=True)
class Smoother:
    """An Epanechnikov product kernel with these half-widths."""

    bandwidth: Array
    periods: Array

    def windows(self, lane: Rows, points: Points) -> Iterator["_Window"]:
        level, key = lane.levels, np.ascontiguousarray(lane.z[:, 0])
        reach = np.inf if self.periods[0] else self.bandwidth[0]
        for at, z in zip(points.level, points.z, strict=True):
            low, high = np.searchsorted(level, [at, at + 1])
            low, high = low + np.searchsorted(key[low:high], [z[0] - reach, z[0] + reach])
            near = lane.take(slice(low, high))
            gap = near.z - z
            for axis in np.flatnonzero(self.periods):
                gap[:, axis] -= self.periods[axis] * np.rint(gap[:, axis] / self.periods[axis])
            kernel = (1 - np.minimum(np.abs(gap) / self.bandwidth, 1) ** 2).prod(axis=1)
            yield _Window(near.take(kernel > 0), (kernel * near.weights)[kernel > 0])


class _Window:
    """The rows around one point. Pairs within a group are counted, then taken away."""

    def __init__(self, rows: Rows, weight: Array) -> None:
        self.rows, self.weight = rows, weight
        self.parts = [(1.0, Pieces.arrange(rows.x1, rows.x2, np.array([0, len(rows)])))]
        if rows.group is not None and len(rows):
            order = np.argsort(rows.group, kind="stable")
            starts = np.append(np.unique(rows.group[order], return_index=True)[1], len(rows))
            grouped = Pieces.arrange(rows.x1[order], rows.x2[order], starts)
            grouped = Pieces(starts, order[grouped.order], grouped.by_x2, grouped.x1, grouped.x2)
            self.parts.append((-1.0, grouped))

    def totals(self, subset: Subset | None = None) -> Array:
        member = None if subset is None else subset.members(self.rows.units())
        total = np.zeros(N_SUMS)
        for sign, pieces in self.parts:
            some, each = pieces if member is None else pieces.among(member), _each(pieces)
            total += sign * some.totals(self.weight, each, each).sum(axis=0)
        # What is left after a subtraction can be rounding alone.
        return total * (total[0] > 1e-10 * self.weight.sum() ** 2)

    def row_sums(self) -> Array:
        total = np.zeros((len(self.rows), COUNT + 1))
        for sign, pieces in self.parts:
            each = _each(pieces)
            total += sign * pieces.row_sums(self.weight, each, each, np.ones(len(each)))[0]
        return total[:, :N_SUMS]


def _each(pieces: Pieces) -> Array:
    return np.arange(len(pieces.starts) - 1)


def window_totals(
    block: Rows, smoother: Smoother, points: Points, subsets: Sequence[Subset | None] = (None,)
) -> Array:
    """The channels by (point, subset)."""
    return np.array([[w.totals(s) for s in subsets] for w in smoother.windows(block, points)])


def tau_of(totals: Array, rule: str) -> tuple[Array, Array]:
    """Tau, which is NaN without pairs, and the rule's weight."""
    weight = (totals * rule_weights(rule, totals)).sum(axis=-1)
    empty = np.full(weight.shape, np.nan)
    return np.divide(totals[..., SIGNED], weight, out=empty, where=weight > 0), weight


def influences(block: Rows, smoother: Smoother, points: Points, scores: Array) -> Array:
    """By point: the rows' scores summed into buckets with random signs, then their sum of squares.

    `scores` turns a row's channels into its influence on tau at each point.
    """
    out = np.zeros((len(points), GROUP_BUCKETS + 1))
    for sums, score, window in zip(out, scores, smoother.windows(block, points), strict=True):
        influence, hashed = window.row_sums() @ score, window.rows.group
        if hashed is None:
            hashed = (uniforms(window.rows.units(), np.uint64(0)) * 2**16).astype(np.uint64)
        bucket, sign = (hashed >> np.uint64(8)) % GROUP_BUCKETS, 2.0 * (hashed & np.uint64(1)) - 1
        sums[:-1] = np.bincount(bucket.astype(np.int64), sign * influence, GROUP_BUCKETS)
        sums[-1] = influence @ influence
    return out
