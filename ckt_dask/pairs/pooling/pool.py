"""The pooled pairs, as learners and variances use them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, N_SUMS, SIGNED, TOTAL, UNTIED1, UNTIED2
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.measures.ranks import rank_moments
from ckt_dask.measures.signs import sign_moments
from ckt_dask.measures.ties import TieRule
from ckt_dask.pairs.scores import (
    PooledUnitSums,
    RowMoments,
    Scores,
    Units,
)
from ckt_dask.pairs.tally import Tally
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import ALL, N_FOLDS, fold_names
from ckt_dask.rows.tables import Points, Records

# Rare values make a region's shares of ties noisy, so this much of the overall ones is mixed in.
_OVERALL_TIES = 0.2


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

    Each of `subsets` has one record per cell, even where it has no weight there. `channels` is
    by cell, for all the rows. `scores` is None where no variance was asked for. The labels are
    signs unless they are `graded`.
    """

    subsets: dict[str, Records]
    inflation: Inflation
    channels: Array
    ties: TieRule
    scores: Scores | None
    graded: bool = False

    def __sizeof__(self) -> int:
        sums = 3 * len(self.subsets) * self.cells.weight.nbytes
        units = self.scores.units if self.scores else ()
        return sums + sum(2 * own.weight.nbytes for own in units)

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

    def noise_by_region(self) -> Array:
        """As `ListedScorer.noise`."""
        untied = _channel_shares(self.ties.regions, self.points, self.channels)[1][
            :, [UNTIED1, UNTIED2]
        ]
        if self.graded:
            shared, single, informative = rank_moments(untied, self.cells.mean_tau)
        else:
            shared, single, informative = sign_moments(untied)
        return np.array([shared, single / 2 - shared, informative])

    @property
    def totals(self) -> Array:
        """The channels over all pairs."""
        return self.channels.sum(axis=0)

    def effective(self) -> Records:
        """The cells, reweighted so that a unit of weight is worth one independent pair."""
        return self.cells.scaled(1 / self.inflation.at(self.cells))


def make_pool(
    tally: Tally,
    cells: Cells,
    regions: Cells,
    rule: str,
    names: Sequence[str],
    stretches: Stretches | None,
    n_groups: int,
    doubt: float,
    most_per_copy: float = 1.0,
    closed: bool = False,
    sampling: SamplingDesign | None = None,
) -> Pool:
    """`names` are those of the subsets in the tally, starting with ALL. `doubt` is as in Scores."""
    level, arrays = cells.level[tally.start :][: len(tally)], tally.arrays
    if "sums" not in arrays:
        level = level[:0]
        arrays = {"sums": np.empty((0, len(names), COUNT + 1)), "place": np.empty((0, 2))}
    used = np.flatnonzero(arrays["sums"][:, 0, TOTAL] > 0)
    points = Points(level[used], arrays["place"][used, 1:] / arrays["place"][used, :1])
    sums = arrays["sums"][used]
    ties = TieRule.of(rule, regions, points, sums[:, 0], most_per_copy)
    weight = np.einsum("csk,ck->sc", sums[:, :, :N_SUMS], ties.at(points))
    signed, count = (np.ascontiguousarray(sums[:, :, channel].T) for channel in (SIGNED, COUNT))
    subsets = {
        name: Records(points.level, points.z, weight[i], signed[i], count[i])
        for i, name in enumerate(names)
    }
    pool = Pool(
        subsets,
        Inflation(regions, np.ones(len(regions))),
        sums[:, 0],
        ties,
        None,
        MEASURES[rule].graded,
    )
    if "load" not in arrays or not len(used):
        return pool

    loaded = arrays["load"][:, 0] > 0
    load = arrays["load"][loaded]
    rows = Points(level[loaded], load[:, 3:] / load[:, :1])
    at_pairs, at_rows = ((own, regions.locate(own.level, own.z)) for own in (points, rows))
    shares = _channel_shares(regions, points, sums[:, 0])[:, at_rows[1]]
    copies = arrays["copies"][loaded] if "copies" in arrays else np.zeros(len(load))
    rho = signed[0].sum() / max(weight[0].sum(), 1e-300) if MEASURES[rule].graded else None
    each = _row_moments(load, arrays["moments"][loaded], ties.at(rows), shares, copies, rho)
    units = []
    if "groups" in arrays:
        # Few groups fill only the first buckets.
        filled = np.flatnonzero(arrays["groups"][:, :, TOTAL].any(axis=0)).max(initial=0) + 1
        filled = filled if sampling is None else sampling.n_sums
        by_group = _under_rule(arrays["groups"][loaded, :filled], ties.at(rows))
        units.append(PooledUnitSums(Units.across_rows(n_groups, sampling, closed), *by_group))
    if stretches is not None:
        by_time = _under_rule(arrays["stretches"][loaded], ties.at(rows))
        lags = arrays["lags"].sum(axis=0)
        kind = Units.over_time(len(stretches), stretches.n_frequencies, stretches.faint, lags)
        units.append(PooledUnitSums(kind, *by_time))
    own = signed[:1], weight[:1], count[:1], np.full((1, len(used)), doubt)
    scores = Scores(*at_pairs, *own, RowMoments(*at_rows, *each), len(regions), 2, tuple(units))
    inflation = Inflation(regions, scores.inflation(np.zeros(1))[0])
    return replace(pool, inflation=inflation, scores=scores)


def _channel_shares(regions: Cells, points: Points, sums: Array) -> Array:
    """Each channel's share of the total weight, by region: as it is, and steadied."""
    totals = np.zeros((len(regions), N_SUMS))
    np.add.at(totals, regions.locate(points.level, points.z), sums[:, :N_SUMS])
    overall = totals.sum(axis=0) / totals[:, TOTAL].sum()
    own = np.where(totals[:, [TOTAL]] > 0, totals / np.maximum(totals[:, [TOTAL]], 1e-300), overall)
    return np.maximum([own, own + _OVERALL_TIES * (overall - own)], 1e-6)


def _row_moments(
    load: Array, upper: Array, rule: Array, shares: Array, copies: Array, rho: float | None
) -> Array:
    """The sums of `RowMoments`, for a batch of one. `copies` is as in a Tally.

    Labels that are differences of ranks come with their overall `rho`.
    """
    full = upper + np.triu(upper, 1).transpose(0, 2, 1)
    mixed = np.einsum("cab,cb->ca", full, rule)
    squares = full[:, SIGNED, SIGNED], mixed[:, SIGNED], (mixed * rule).sum(axis=1)
    own, steadied = shares[:, :, [UNTIED1, UNTIED2]]
    # Among very many rows a share can be tiny. Its root already allows for any dependence.
    steadied = np.where(copies[:, None] > 0, np.minimum(steadied, own**0.5), steadied)
    shared, single, informative = (
        sign_moments(steadied) if rho is None else rank_moments(steadied, rho)
    )
    # Rare rows are copied in full, so each of them tells of the variance.
    informative = np.where(copies > 0, np.maximum(informative, own.min(axis=1) / 4), informative)
    expected = shared * load[:, 1], (single / 2 - shared) * (load[:, 2] + copies / single)
    # Each pair has two rows, and the rule counts only some of its weight.
    counted = (rule * shares[0]).sum(axis=1) / 2
    loads = counted * load[:, 0], counted**2 * load[:, 1]
    return np.array([*squares, *expected, *loads, informative])[:, None]


def _under_rule(channels: Array, rule: Array) -> tuple[Array, Array]:
    """The signed sums and the weights, by (curve, unit, cell), from channels by (cell, unit)."""
    return channels[:, :, SIGNED].T.copy()[None], np.einsum("cuk,ck->uc", channels, rule)[None]
