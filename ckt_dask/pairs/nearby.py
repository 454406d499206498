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
from ckt_dask.pairs.pairing import LISTED_PAIRS, Pairing, TilePlan, show_lag, show_widths
from ckt_dask.pairs.tally import Counter, Tile
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

_BATCH_PAIRS = 1 << 19


class NearbyPairing(Pairing):
    def __init__(self, mode: NearbyPairs, rows: PreparedRows) -> None:
        super().__init__(rows)
        periods = rows.periods
        level_rows = float(rows.support.rows @ (rows.support.rows / rows.n_rows))
        k = int(np.clip(round(0.6 * level_rows**0.5), 4, 32)) if mode.k == "auto" else int(mode.k)
        self.key: int | HilbertKey = HilbertKey.of(rows.survey, k) if len(periods) > 1 else 0
        if mode.max_distance is None:
            reach = np.full(len(periods), np.inf)
        elif isinstance(mode.max_distance, str):
            reach = self._automatic_reach(k, level_rows)
        else:
            reach = rows.covariates.per_axis("max_distance", mode.max_distance)
        # Under half a period, so that no pair is found both ways round.
        reach = np.where(periods > 0, np.minimum(reach, 0.499999 * periods), reach)
        self.nearness = Nearness(k, reach, int(mode.min_lag), periods)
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

    def _automatic_reach(self, k: int, n_rows: float) -> Array:
        """About Scott's bandwidth, and never less than the side of a box with k rows in it."""
        if not isinstance(self.key, HilbertKey):
            return self.rows.survey.scott()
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
        if nearness.period and rows.level is not None:
            order = np.argsort(rows.level, kind="stable")
            rows, in_crowd, self.owned = rows.take(order), in_crowd[order], self.owned[order]
        # Rows pair within a stratum: a crowded value, or else the rest of their level.
        self.stratum = rows.levels
        if in_crowd.any():
            starts = run_starts(rows.levels, rows.keys(0))
            self.stratum = np.where(
                in_crowd, -1 - np.repeat(starts[:-1], np.diff(starts)), self.stratum
            )
        self.nearness = nearness
        shared = np.flatnonzero(
            ~self.owned | _among(rows.position, halo.shared_with_earlier_blocks)
        )
        super().__init__(rows, nearness.periods, [shared])

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        rows, near = self.rows, self.nearness
        group, next_group = np.empty(0, np.uint64), np.empty(0, np.int64)
        if rows.group is not None:
            starts = run_starts(rows.levels, rows.group)
            group, next_group = rows.group, np.repeat(starts[1:], np.diff(starts))
        barred = (rows.position, near.min_lag, group, next_group)
        owners, k = np.flatnonzero(self.owned), min(near.k, len(rows))
        step = max(_BATCH_PAIRS // max(k, 1), 1)
        for start in range(0, len(owners), step):
            some = owners[start : start + step]
            first, second = list_nearby(rows.z, near.reach, self.stratum, *barred, some, k)
            yield first, second, np.ones(len(first))

    def count(self, counter: Counter) -> None:
        rows, near = self.rows, self.nearness
        if (
            near.k > bitmasks.MAX_K
            or near.min_lag
            or rows.weight is not None
            or rows.group is not None
        ):
            return super().count(counter)
        columns = np.ascontiguousarray(rows.z.T)
        masks, steps = bitmasks.compare_ahead(
            columns, near.reach, self.stratum, rows.x1, rows.x2, self.owned, near.k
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


def _crowded(rows: Rows, halo: Halo, k: int) -> Array:
    """Whether more than k rows, in this block or any other, share each row's value."""
    level, key = rows.levels, rows.keys(0)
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
