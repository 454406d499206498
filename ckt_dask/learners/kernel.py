"""The direct kernel estimator's sums, over one lane of the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import N_SUMS, SIGNED
from ckt_dask.measures.ties import rule_weights
from ckt_dask.model.curves.anchors import Anchored, pick_anchors
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Matching, Points, Rows, bars_of

# The loss of a bandwidth whose windows hold no pair. If none does, the widest wins.
_NO_FIT = 1e300
# Small windows are counted together, up to about so many rows in all.
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Smoother:
    """An Epanechnikov product kernel with these half-widths."""

    bandwidth: Array
    periods: Array
    matching: Matching | None = None

    def windows(self, lane: Rows, points: Points) -> Iterator["_Windows"]:
        """The points' windows, a few at a time."""
        low, high = self._candidates(lane, points)
        batch = np.cumsum(high - low) // _ROWS_AT_ONCE
        for own in np.split(np.arange(len(points)), np.flatnonzero(np.diff(batch)) + 1):
            sizes = high[own] - low[own]
            window = np.repeat(np.arange(len(own)), sizes)
            index = np.arange(len(window)) + np.repeat(high[own] - np.cumsum(sizes), sizes)
            gap = lane.z.take(index, axis=0) - np.repeat(points.z[own], sizes, axis=0)
            for axis in np.flatnonzero(self.periods):
                gap[:, axis] -= self.periods[axis] * np.rint(gap[:, axis] / self.periods[axis])
            kernel = (1 - np.minimum(np.abs(gap) / self.bandwidth, 1) ** 2).prod(axis=1)
            near = lane.take(index[inside := kernel > 0])
            yield _Windows(
                near, kernel[inside] * near.weights, window[inside], len(own), self.matching
            )

    def _candidates(self, lane: Rows, points: Points) -> Array:
        """The ends of each point's run of rows: those of its level that are near on one axis."""
        levels, key = lane.levels, np.ascontiguousarray(lane.z[:, 0])
        reach = np.inf if self.periods[0] else self.bandwidth[0]
        ends = np.empty((2, len(points)), np.int64)
        for level, own in points.by_level():
            low, high = np.searchsorted(levels, [level, level + 1])
            z = points.z[own, 0]
            ends[:, own] = low + np.searchsorted(key[low:high], [z - reach, z + reach])
        return ends


class _Windows:
    """The rows around some points. Pairs within a group or a time are counted, then taken away."""

    def __init__(
        self, rows: Rows, weight: Array, window: Array, n_windows: int, matching: Matching | None
    ) -> None:
        self.rows, self.weight, self.n_windows = rows, weight, n_windows
        self.noise = 1e-10 * np.bincount(window, weight, n_windows) ** 2
        strata = [own for own in (rows.stratum, rows.match) if own is not None]
        barring = bars_of(rows, matching)
        self.parts = [
            ((-1.0) ** size, *_pieces_alike(rows, window, [*strata, *bars]))
            for size in range(len(barring) + 1)
            for bars in combinations(barring, size)
            if len(rows)
        ]

    def totals(self, subset: Subset | None = None) -> Array:
        """The channels, by window."""
        member = None if subset is None else subset.members(self.rows.units())
        total = np.zeros((self.n_windows, N_SUMS))
        for sign, pieces, window in self.parts:
            some, each = pieces if member is None else pieces.among(member), np.arange(len(window))
            for channel, sums in enumerate(some.totals(self.weight, each, each).T):
                total[:, channel] += sign * np.bincount(window, sums, self.n_windows)
        # What is left after a subtraction can be rounding alone.
        return total * (total[:, :1] > self.noise[:, None])


def _pieces_alike(rows: Rows, window: Array, keys: list[Array]) -> tuple[Pieces, Array]:
    """The rows in pieces that are equal in their window and all the keys, and those windows."""
    order = np.lexsort([*keys, window]) if keys else np.arange(len(rows))
    changes = np.any([np.diff(key[order]) != 0 for key in (*keys, window)], axis=0)
    starts = np.r_[0, np.flatnonzero(changes) + 1, len(rows)]
    pieces = Pieces.arrange(rows.x1[order], rows.x2[order], starts)
    return replace(pieces, order=order[pieces.order]), window[order[starts[:-1]]]


def window_totals(
    block: Rows, smoother: Smoother, points: Points, subsets: Sequence[Subset | None] = (None,)
) -> Array:
    """The channels by (point, subset)."""
    windows = smoother.windows(block, points)
    return np.concatenate([np.stack([w.totals(s) for s in subsets], axis=1) for w in windows])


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
