"""The pooled pairs of many couples of variables, on the same cells."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.couples import PAIRS, ROWS, SS, SW, UNTIED_PAIRS, WW, S, W
from ckt_dask.measures.signs import sign_moments
from ckt_dask.pairs.scores import TINY, PooledUnitSums, RowMoments, Scores, Units
from ckt_dask.pairs.tally import Tally
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.tables import Points


@dataclass(frozen=True)
class Grid:
    """The cells that have pairs, which are `used` among all, with their sums over all the pairs.

    `pair_weight` is a typical pair's, and `region` numbers each cell's among the `regions`. The
    `n_groups` have the first `n_buckets` units. The others are stretches of time, with their
    `n_waves` and `lags` as in `Units.over_time`. `closed`, `faint` and `sampling` are as in Units.
    """

    used: Array
    points: Points
    load: Array
    n_pairs: Array
    pair_weight: Array
    regions: Cells
    region: Array
    n_groups: int
    n_buckets: int
    n_waves: int
    lags: Array | None
    closed: bool
    faint: bool
    sampling: SamplingDesign | None


@dataclass(frozen=True)
class CouplePool:
    """A curve is a couple's, or a mean of some. `rows` is by (curve, region): those with a pair."""

    scores: Scores
    rows: Array
    n_untied: Array

    @classmethod
    def of(cls, tally: Tally, grid: Grid, doubt: Array | float, means: bool) -> "CouplePool":
        """The tally's sums are over rows, so that each pair counts twice."""
        sums, by_unit = (tally.arrays[k][grid.used - tally.start] for k in ("moments", "by_unit"))
        sums, by_unit = sums.transpose(2, 1, 0).copy(), by_unit.transpose(3, 1, 2, 0).copy()
        if means:
            # A mean over couples has no counts of its own, and is taken as a couple without ties.
            sums[[PAIRS, UNTIED_PAIRS]] = 2 * grid.n_pairs
            sums[ROWS] = sums[W] ** 2 / np.maximum(sums[WW], TINY)
        at, units = (grid.points, grid.region), []
        groups, time = np.split(by_unit, [grid.n_buckets], axis=2)
        if grid.n_buckets:
            kind = Units.across_rows(grid.n_groups, grid.sampling, grid.closed)
            units.append(PooledUnitSums(kind, *groups))
        if grid.n_waves:
            kind = Units.over_time(time.shape[2], grid.n_waves, grid.faint, grid.lags)
            units.append(PooledUnitSums(kind, *time))
        signed, weight, count = sums[[S, W, PAIRS]] / 2
        moments, doubts = _row_moments(sums, grid, means), np.zeros(weight.shape) + doubt
        scores = Scores(
            *at, signed, weight, count, doubts, moments, len(grid.regions), 2, tuple(units)
        )
        return cls(
            scores, scores.by_region(sums[ROWS], len(grid.regions)), sums[UNTIED_PAIRS].sum(1) / 2
        )


def _row_moments(sums: Array, grid: Grid, means: bool) -> RowMoments:
    """The ties are taken as alike in all cells and in both variables."""
    signed, weight = sums[[S, W]] / 2
    pairs, untied = sums[[PAIRS, UNTIED_PAIRS]].sum(axis=2)[:, :, None]
    share = np.maximum(untied / pairs.clip(1), 1e-12)
    shared, single, informative = sign_moments(np.sqrt(share)[:, :, None].repeat(2, axis=2))
    # The weight of all of a couple's pairs, over that which the rule for ties counts.
    total = sums[PAIRS] @ (grid.load / grid.n_pairs) / np.maximum(sums[W].sum(axis=1), TINY)
    total = np.maximum(total, 1)[:, None]
    # Both of a pair's rows have counted its square. A mean's is smaller, and stays in.
    twice = grid.pair_weight * (not means)
    return RowMoments(
        grid.points,
        grid.region,
        sums[SS] - share * total * weight * twice,
        sums[SW] - signed * twice,
        sums[WW] - weight * twice,
        shared * total**2 * sums[WW],
        (single - 2 * shared) * total * weight * grid.pair_weight,
        weight,
        sums[WW] / 4,
        np.broadcast_to(informative, weight.shape),
    )
