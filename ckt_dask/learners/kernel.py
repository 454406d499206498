"""The direct kernel estimator's sums, over one lane of the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ckt_dask.curves.anchors import Anchored, pick_anchors
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import N_SUMS, SIGNED
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.ties import rule_weights
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Points, Rows

# The loss of a bandwidth whose windows hold no pair. If none does, the widest wins.
_NO_FIT = 1e300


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
    """The rows around one point. Pairs within a group or a time are counted, then taken away."""

    def __init__(self, rows: Rows, weight: Array) -> None:
        self.rows, self.weight = rows, weight
        strata = [] if rows.stratum is None else [rows.stratum]
        self.parts = [
            ((-1.0) ** size, _pieces_alike(rows, [*strata, *bars]))
            for size in range(len(rows.bars) + 1)
            for bars in combinations(rows.bars, size)
        ]

    def totals(self, subset: Subset | None = None) -> Array:
        member = None if subset is None else subset.members(self.rows.units())
        total = np.zeros(N_SUMS)
        for sign, pieces in self.parts:
            some, each = pieces if member is None else pieces.among(member), _each(pieces)
            total += sign * some.totals(self.weight, each, each).sum(axis=0)
        # What is left after a subtraction can be rounding alone.
        return total * (total[0] > 1e-10 * self.weight.sum() ** 2)


def _pieces_alike(rows: Rows, keys: list[Array]) -> Pieces:
    """The rows in pieces that are equal in all the keys."""
    if not (keys and len(rows)):
        return Pieces.arrange(rows.x1, rows.x2, np.array([0, len(rows)]))
    order = np.lexsort(keys)
    changes = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    starts = np.r_[0, np.flatnonzero(changes) + 1, len(rows)]
    pieces = Pieces.arrange(rows.x1[order], rows.x2[order], starts)
    return replace(pieces, order=order[pieces.order])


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


def bandwidth_loss(
    pool: Pool,
    lane: Rows,
    smoother: Smoother,
    blank: Anchored,
    subsets: dict[str, Subset],
    rule: str,
) -> float:
    usable, loss = pool.folds(), 0.0
    anchors = pick_anchors(pool.points, 64 if len(smoother.periods) == 1 else 200)
    if usable:
        totals = window_totals(lane, smoother, anchors, [subsets[train] for train, _ in usable])
        for tau, (_, held) in zip(tau_of(totals, rule)[0].T, usable, strict=True):
            if np.isnan(tau).all():
                return _NO_FIT
            records = pool.records(held)
            loss += float(records.brier(replace(blank, anchors=anchors, values=tau).tau(records)))
    return loss
