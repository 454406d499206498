"""Nearby pairs: each sorted block borrows the few rows that follow it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ckt_dask.loops import bitmasks
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import list_nearby
from ckt_dask.pairs.halos import Halo, Nearness, edge_of, find_halos
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.order import HilbertKey, run_starts
from ckt_dask.pairs.pairing import LISTED_PAIRS, Pairing, Reach, TilePlan, show_lag, show_widths
from ckt_dask.pairs.tally import Counter, Tile
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import Sample
from ckt_dask.rows.tables import Rows, concatenate

_BATCH_PAIRS = 1 << 19
# With this many groups or times at a point, its rows find enough partners there.
_FEWEST_LUMPS = 8


class NearbyPairing(Pairing):
    def __init__(self, mode: NearbyPairs, rows: PreparedRows) -> None:
        super().__init__(rows)
        periods = rows.periods
        self.level_rows = float(rows.support.rows @ (rows.support.rows / rows.n_rows))
        # With no number to be near in, more partners cost no accuracy.
        usual = _automatic_k(self.level_rows if rows.covariates.numeric else np.inf)
        k = usual if mode.k == "auto" else int(mode.k)
        self.key: int | HilbertKey = HilbertKey.of(rows.survey, k) if len(periods) > 1 else 0
        lump = _rows_per_lump(rows.survey.sample)
        n_places = max(rows.survey.stratum_rows / lump, 2)
        if lump > max(k / 2, 2):
            self.key = HilbertKey.mixing(rows.survey.sample, n_places)
        if mode.max_distance is None:
            reach = np.full(len(periods), np.inf)
        elif isinstance(mode.max_distance, str):
            reach = self._automatic_reach(k, n_places)
        else:
            reach = rows.covariates.per_axis("max_distance", mode.max_distance)
        # Under half a period, so that no pair is found both ways round.
        reach = np.where(periods > 0, np.minimum(reach, 0.499999 * periods), reach)
        self.nearness = Nearness(k, reach, int(mode.min_lag), periods)
        self.reach = Reach(k=k, jitter=self.key.jitter if isinstance(self.key, HilbertKey) else 0.0)
        self.n_pairs = rows.n_rows * min(k, rows.n_rows / 2)
        self.description = f"nearby, k = {k}" + show_lag(mode.min_lag)
        self.remedy = f"raise max_distance from {show_widths(reach)}, or set it to None"

    def arrange(self, listed: bool) -> None:
        n_tasks = self.n_pairs / LISTED_PAIRS if listed else 1
        self.blocks, edges = self._sort(self.key, n_tasks, partial(edge_of, nearness=self.nearness))
        self.halos = find_halos(self.rows.runner, edges, self.nearness)

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(NearbyTile, nearness=self.nearness)
        return [
            TilePlan(build, inputs, (0,)) for inputs in zip(self.blocks, self.halos, strict=True)
        ]

    def _automatic_reach(self, k: int, n_places: float) -> Array:
        """About Scott's bandwidth, and never less than the side of a box with k rows in it."""
        if not isinstance(self.key, HilbertKey):
            return self.rows.survey.scott()
        if self.key.jitter:
            return 2 * self.rows.survey.spreads() * n_places ** (-1 / (4 + len(self.key.knots)))
        n_rows = self.rows.survey.stratum_rows
        if n_rows < 0.999 * self.level_rows:
            # Small strata keep the level's k, so that the reach alone limits their pairs.
            k = min(k, _automatic_k(n_rows))
        n_free = max(len(self.key.knots), 1)
        n_rows /= np.prod([len(values) for values in self.key.discrete.values()])
        box = 5 * (k / n_rows) ** (1 / n_free) if n_free > 1 else 0.0
        scott = min(n_free, 1.5) * n_rows ** (-1 / (4 + n_free))
        reach = self.rows.survey.spreads() * max(scott, box)
        reach[list(self.key.discrete)] = 0
        return reach


class NearbyTile(Tile):
    """The pairs whose earlier row is in one block."""

    def __init__(self, block: Rows, halo: Halo, nearness: Nearness) -> None:
        parts, crowded = [block], [_crowded(block, halo, nearness.k)]
        for part, wrapped in zip(halo.rows, halo.wrapped, strict=True):
            parts.append(part.shifted(0, nearness.period) if wrapped else part)
            crowded.append(_crowded(part, halo, nearness.k))
        rows, in_crowd = concatenate(parts), np.concatenate(crowded)
        self.owned = np.arange(len(rows)) < len(block)
        if nearness.period and rows.stratified:
            order = np.argsort(rows.strata, kind="stable")
            rows, in_crowd, self.owned = rows.take(order), in_crowd[order], self.owned[order]
        # Rows pair within a part: a crowded value, or else the rest of their stratum.
        self.part = rows.strata
        if in_crowd.any():
            starts = run_starts(rows.strata, rows.keys(0))
            self.part = np.where(in_crowd, -1 - np.repeat(starts[:-1], np.diff(starts)), self.part)
        self.nearness = nearness
        shared = np.flatnonzero(
            ~self.owned | _among(rows.position, halo.shared_with_earlier_blocks)
        )
        super().__init__(rows, nearness.periods, [shared])

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        rows, near = self.rows, self.nearness
        # Each bar's values as integers, and the first row after each that has another value.
        bars, after = np.empty((2, len(rows.bars), len(rows)), np.int64)
        for j, bar in enumerate(rows.bars):
            starts = run_starts(rows.strata, bar)
            bars[j], after[j] = (bar + 0).view(np.int64), np.repeat(starts[1:], np.diff(starts))
        barred = (rows.position, near.min_lag, bars, after)
        owners, k = np.flatnonzero(self.owned), min(near.k, len(rows))
        step = max(_BATCH_PAIRS // max(k, 1), 1)
        for start in range(0, len(owners), step):
            some = owners[start : start + step]
            first, second = list_nearby(rows.z, near.reach, self.part, *barred, some, k)
            yield first, second, np.ones(len(first))

    def count(self, counter: Counter) -> None:
        rows, near = self.rows, self.nearness
        if near.k > bitmasks.MAX_K or near.min_lag or rows.weight is not None or rows.bars:
            return super().count(counter)
        columns = np.ascontiguousarray(rows.z.T)
        masks, steps = bitmasks.compare_ahead(
            columns, near.reach, self.part, rows.x1, rows.x2, self.owned, near.k
        )
        # All of a row's pairs go to the cell of their mean midpoint.
        partners = bitmasks.partner_counts(masks)
        steps /= 2 * np.maximum(partners, 1)
        steps += columns
        cell = counter.place_pairs(rows.levels, steps.T, partners)
        del columns, steps, partners
        for sums, member in counter.members():
            bitmasks.count_members(sums, masks, member, cell)
        if counter.request.variance:
            counter.row_sums = bitmasks.sum_by_row(masks, near.k)


def _automatic_k(n_rows: float) -> int:
    return round(float(np.clip(0.6 * n_rows**0.5, 4, 32)))


def _rows_per_lump(sample: Sample) -> float:
    """How many rows share a typical row's point and its group or time, where few others do."""
    point, most = np.column_stack([sample.strata, sample.z]), 0.0
    for bar in (sample.group, sample.time):
        if bar is not None:
            place = np.unique(point, axis=0, return_inverse=True)[1].ravel()
            label = np.unique(bar, return_inverse=True)[1]
            _, lump, sizes = np.unique(place * len(bar) + label, False, True, True)
            same, here = sizes[lump] - 1, np.bincount(place)[place] - 1
            partners = np.where(_FEWEST_LUMPS * same > here, same, 0) * sample.stands_for
            most = max(most, float(np.average(partners, weights=sample.stands_for)))
    return 1 + most


def _crowded(rows: Rows, halo: Halo, k: int) -> Array:
    """Whether more than k rows, in this block or any other, share each row's value."""
    level, key = rows.strata, rows.keys(0)
    crowded = np.zeros(len(rows), bool)
    if len(rows) > k and (key[k:] == key[:-k]).any():
        sizes = np.diff(run_starts(level, key))
        crowded = np.repeat(sizes > k, sizes)
    for at, value in halo.crowded:
        low, high = np.searchsorted(level, [at, at + 1])
        own = key[low:high]
        crowded[low:high][np.searchsorted(own, value) : np.searchsorted(own, value, "right")] = True
    return crowded


def _among(values: Array, few: Array) -> Array:
    """np.isin for many values and a few candidates, through a filter on the low bits."""
    possible = np.zeros(1 << 16, bool)
    possible[few & 0xFFFF] = True
    among = possible[values & 0xFFFF]
    among[among] = np.isin(values[among], few)
    return among
