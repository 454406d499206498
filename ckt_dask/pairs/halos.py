"""How sorted blocks share their first rows with the blocks before them, for nearby pairs."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.rows.tables import Rows, concatenate

Value = tuple[int, float]


@dataclass(frozen=True)
class Nearness:
    k: int
    reach: Array
    min_lag: int
    periods: Array

    @property
    def period(self) -> float:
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
    wrapped: list[bool]
    shared_with_earlier_blocks: Array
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
    wanted = list(spans) if nearness.period else [int(level[0])]
    heads = {at: nearness.thin(rows.take(spans[at])) for at in wanted}
    counts: dict[Value, int] = {}
    for at, values in [*((at, heads[at].keys(0)) for at in heads), (int(level[-1]), key[-1:])]:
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
        for level, head in edge.heads.items():
            rest = [following[level]] if level in following else []
            following[level] = nearness.thin(concatenate([head, *rest]))

    first: dict[int, Rows] = {}
    for edge in reversed(edges if nearness.period else []):
        prepend(first, edge)
    following: dict[int, Rows] = {}
    halos = []
    for edge in reversed(edges):
        rows, wraps, values = [], [], set(edge.counts)
        for level in edge.levels:
            for source, wrapped in ((following, False), (first, True)):
                if level in source:
                    rows.append(source[level])
                    wraps.append(wrapped)
                    values |= {(level, value) for value in source[level].keys(0).tolist()}
        heads = np.concatenate([np.empty(0, np.int64), *(h.position for h in edge.heads.values())])
        halos.append(Halo(rows, wraps, heads, [v for v in values if counts[v] > nearness.k]))
        prepend(following, edge)
    return halos[::-1]
