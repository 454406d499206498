"""Nearby pairs: each sorted block borrows the few rows that follow it."""

from collections import Counter as Counts
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task, unpack
from ckt_dask.loops import bitmasks
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import list_nearby
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.pairs.order import run_starts
from ckt_dask.pairs.tally import Counter, Tile
from ckt_dask.rows.tables import Rows, concatenate

_BATCH_PAIRS = 1 << 19

Value = tuple[int, float]


@dataclass(frozen=True)
class Nearness:
    k: int
    reach: Array
    min_lag: int
    periods: Array

    @property
    def turn(self) -> float:
        """The period, if the order itself wraps around."""
        return float(self.periods[0]) if len(self.periods) == 1 else 0.0

    def thin(self, rows: Rows) -> Rows:
        """Of rows in order, the first few: enough for any earlier row to find its k among them."""
        enough = self.k + 2 * self.min_lag
        if rows.group is None:
            return rows.take(np.arange(min(enough, len(rows))))
        length = 4 * enough
        while True:
            _, label = np.unique(rows.group[:length], return_inverse=True)
            order, starts = counting_sort(label, len(label))
            kept = np.sort(order[np.arange(len(label)) - starts[label[order]] < enough])
            if len(kept) >= 2 * enough or length >= len(rows):
                return rows.take(kept[: 2 * enough])
            length *= 8


@dataclass(frozen=True)
class _Edge:
    """A block's first rows by level, and how many rows have the values there and at its end."""

    heads: dict[int, Rows]
    counts: dict[Value, int]
    levels: list[int]


@dataclass(frozen=True)
class Halo:
    """The rows that follow a block, its own that others borrow, and values with over k rows."""

    rows: list[Rows]
    turned: list[bool]
    lent: Array
    crowded: list[Value]


def find_halos(runner: Runner, edges: list[Delayed], nearness: Nearness) -> list[Delayed]:
    halos = task(_halos, edges, nearness=nearness)
    return runner.persist("Linking blocks", unpack(halos, len(edges)))


def edge_of(rows: Rows, nearness: Nearness) -> _Edge:
    if not len(rows):
        return _Edge({}, {}, [])
    level, key = rows.levels, rows.keys(0)
    starts = np.unique(np.searchsorted(level, np.arange(level[0], level[-1] + 2)))
    spans = {int(level[low]): slice(low, high) for low, high in pairwise(starts)}
    wanted = list(spans) if nearness.turn else [int(level[0])]
    heads = {at: nearness.thin(rows.take(spans[at])) for at in wanted}
    counts: dict[Value, int] = {}
    for at, values in [*((at, heads[at].keys(0)) for at in heads), (int(level[-1]), key[-1:])]:
        own = key[spans[at]]
        sizes = np.searchsorted(own, values, "right") - np.searchsorted(own, values, "left")
        counts |= {(at, v): n for v, n in zip(values.tolist(), sizes.tolist(), strict=True)}
    return _Edge(heads, counts, list(spans))


def _halos(edges: list[_Edge], nearness: Nearness) -> list[Halo]:
    counts: Counts[Value] = Counts()
    for edge in edges:
        counts.update(edge.counts)

    def prepend(following: dict[int, Rows], edge: _Edge) -> None:
        for level, head in edge.heads.items():
            rest = [following[level]] if level in following else []
            following[level] = nearness.thin(concatenate([head, *rest]))

    first: dict[int, Rows] = {}
    for edge in reversed(edges if nearness.turn else []):
        prepend(first, edge)
    following: dict[int, Rows] = {}
    halos = []
    for edge in reversed(edges):
        rows, turns, values = [], [], set(edge.counts)
        for level in edge.levels:
            for source, turned in ((following, False), (first, True)):
                if level in source:
                    rows.append(source[level])
                    turns.append(turned)
                    values |= {(level, value) for value in source[level].keys(0).tolist()}
        lent = np.concatenate([np.empty(0, np.int64), *(h.position for h in edge.heads.values())])
        halos.append(Halo(rows, turns, lent, [v for v in values if counts[v] > nearness.k]))
        prepend(following, edge)
    return halos[::-1]


class NearbyTile(Tile):
    """The pairs whose earlier row is in one block."""

    def __init__(self, block: Rows, halo: Halo, nearness: Nearness) -> None:
        parts, crowded = [block], [_crowded(block, halo, nearness.k)]
        for part, turned in zip(halo.rows, halo.turned, strict=True):
            parts.append(part.shifted(0, nearness.turn) if turned else part)
            crowded.append(_crowded(part, halo, nearness.k))
        rows, in_crowd = concatenate(parts), np.concatenate(crowded)
        self.owned = np.arange(len(rows)) < len(block)
        if nearness.turn and rows.level is not None:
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
        shared = np.flatnonzero(~self.owned | _among(rows.position, halo.lent))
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
    found = possible[values & 0xFFFF]
    found[found] = np.isin(values[found], few)
    return found
