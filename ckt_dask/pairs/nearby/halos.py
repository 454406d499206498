"""How sorted blocks share their first rows with the blocks before them, for nearby pairs."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.rows.tables import Matching, Rows, bars_of, concatenate

Value = tuple[int, float]


@dataclass(frozen=True)
class Nearness:
    k: int
    reach: Array
    min_lag: int
    periods: Array
    matching: Matching | None = None

    @property
    def period(self) -> float:
        """The period, if the order itself wraps around."""
        return float(self.periods[0]) if len(self.periods) == 1 else 0.0

    def thin(self, rows: Rows) -> Rows:
        """Of rows in order, the first few: enough for any earlier row to find its k among them."""
        enough = self.k + 2 * self.min_lag
        if not (bars := bars_of(rows, self.matching)):
            return rows.take(np.arange(min(enough, len(rows))))
        length = 4 * enough
        while True:
            labels = [np.unique(bar[:length], return_inverse=True)[1] for bar in bars]
            # Of rows that are barred alike, more than `enough` are never needed.
            alike = np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
            kept = np.flatnonzero(_count_so_far(alike) <= enough)
            barred = sum(np.maximum.accumulate(_count_so_far(label[kept])) for label in labels)
            eligible = np.arange(1, len(kept) + 1) - barred
            if (eligible >= enough).any():
                return rows.take(kept[: np.argmax(eligible >= enough) + 1])
            if length >= len(rows):
                return rows.take(kept)
            length *= 8


def _count_so_far(label: Array) -> Array:
    """How often each small label has come, up to and including its own place."""
    order, starts = counting_sort(label, label.max(initial=0) + 1)
    counts = np.empty(len(label), np.int64)
    counts[order] = np.arange(1, len(label) + 1) - starts[label[order]]
    return counts


@dataclass(frozen=True)
class _Edge:
    """A block's first rows by stratum, and how many rows have the values there and at its end."""

    heads: dict[int, Rows]
    counts: dict[Value, int]
    strata: list[int]


@dataclass(frozen=True)
class Halo:
    """The rows that follow a block, its own that others borrow, and values with over k rows."""

    rows: list[Rows]
    wrapped: list[bool]
    shared_with_earlier_blocks: Array
    crowded: list[Value]


def find_halos(runner: Runner, edges: list[Delayed], nearness: Nearness) -> list[Delayed]:
    halos = unpack(task(_halos, edges, nearness=nearness), len(edges))
    # A lone block's halo costs less to find at each use than a stage of its own does.
    return halos if len(edges) == 1 else runner.persist("Linking blocks", halos)


def own_halo(rows: Rows, nearness: Nearness) -> Halo:
    """That of sorted rows with no other block: their first few again, if the order wraps around."""
    return _halos([edge_of(rows, nearness)], nearness)[0]


def edge_of(rows: Rows, nearness: Nearness) -> _Edge:
    if not len(rows):
        return _Edge({}, {}, [])
    stratum, key, starts = np.zeros(1, np.int64), rows.keys(0), np.array([0, len(rows)])
    if rows.stratified:
        stratum = rows.strata
        starts = np.unique(np.searchsorted(stratum, np.arange(stratum[0], stratum[-1] + 2)))
    spans = {int(stratum[low]): slice(low, high) for low, high in pairwise(starts)}
    wanted = list(spans) if nearness.period else [int(stratum[0])]
    heads = {at: nearness.thin(rows.take(spans[at])) for at in wanted}
    counts: dict[Value, int] = {}
    for at, values in [*((at, heads[at].keys(0)) for at in heads), (int(stratum[-1]), key[-1:])]:
        own = key[spans[at]]
        sizes = np.searchsorted(own, values, "right") - np.searchsorted(own, values, "left")
        counts |= {(at, v): n for v, n in zip(values.tolist(), sizes.tolist(), strict=True)}
    return _Edge(heads, counts, list(spans))


def _halos(edges: list[_Edge], nearness: Nearness) -> list[Halo]:
    counts: dict[Value, int] = defaultdict(int)
    for edge in edges:
        for value, count in edge.counts.items():
            counts[value] += count

    def prepend(following: dict[int, Rows], edge: _Edge) -> None:
        for stratum, head in edge.heads.items():
            rest = [following[stratum]] if stratum in following else []
            following[stratum] = nearness.thin(concatenate([head, *rest]))

    first: dict[int, Rows] = {}
    for edge in reversed(edges if nearness.period else []):
        prepend(first, edge)
    following: dict[int, Rows] = {}
    halos = []
    for edge in reversed(edges):
        rows, wraps, values = [], [], set(edge.counts)
        for stratum in edge.strata:
            for source, wrapped in ((following, False), (first, True)):
                if stratum in source:
                    rows.append(source[stratum])
                    wraps.append(wrapped)
                    values |= {(stratum, value) for value in source[stratum].keys(0).tolist()}
        heads = np.concatenate([np.empty(0, np.int64), *(h.position for h in edge.heads.values())])
        halos.append(Halo(rows, wraps, heads, [v for v in values if counts[v] > nearness.k]))
        prepend(following, edge)
    return halos[::-1]
