"""All pairs within a kernel's window: one tile per two sorted blocks that come that close."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import kernel_weights, list_window
from ckt_dask.pairs.slabs import count_slabs
from ckt_dask.pairs.tally import Counter, Tile
from ckt_dask.rows.survey import Sample
from ckt_dask.rows.tables import Rows, concatenate

_BATCH_PAIRS = 1 << 20
# Pairs within blocks this large pin down the tau of one value of z to about 1e-5 of that of all.
_STAND_IN_ROWS = 50_000

# A block's number of rows, and the lowest and highest key of each level in it.
Extent = tuple[int, dict[int, tuple[float, float]]]


@dataclass(frozen=True)
class Window:
    """The rows are sorted by the covariate `axis`. Slabs of it are `slab` wide, from `origin`."""

    bandwidth: Array
    kernel: int
    min_lag: int
    periods: Array
    axis: int = 0
    origin: float = 0.0
    slab: float = 0.0

    @property
    def reach(self) -> float:
        return float(self.bandwidth[self.axis])

    @property
    def turn(self) -> float:
        return float(self.periods[self.axis])

    @property
    def margin(self) -> float:
        """How far from a block its partners' rows are taken: whole slabs, and some for rounding."""
        return 1.001 * (self.reach + self.slab)

    def slabs(self, key: Array) -> Array:
        return np.floor((key - self.origin) / self.slab)

    def slab_starts(self, key: Array) -> Array:
        return self.origin + self.slab * self.slabs(key)

    def weigh(self, rows: Rows, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Those of the candidates that are pairs, with their kernel weights."""
        weight = kernel_weights(rows.z, self.periods, self.bandwidth, self.kernel, first, second)
        keep = weight > 0
        if self.min_lag:
            keep &= np.abs(rows.position[first] - rows.position[second]) > self.min_lag
        if rows.group is not None:
            keep &= rows.group[first] != rows.group[second]
        return first[keep], second[keep], weight[keep]

    def guess_pairs(self, sample: Sample) -> tuple[float, float]:
        """About how many pairs are within reach along the sorted axis, and along every axis."""
        candidates = pairs = 0.0
        for level in np.unique(sample.level):
            own = sample.take(sample.level == level)
            z = own.z[np.argsort(own.z[:, self.axis])]
            key, index = z[:, self.axis], np.arange(len(z))
            later = np.searchsorted(key, key + self.reach, "right") - index - 1
            partner = index + np.ceil(later * (index * 0.618 % 1)).astype(np.int64)
            close = kernel_weights(z, self.periods, self.bandwidth, self.kernel, index, partner) > 0
            candidates += later.sum() * own.stands_for[0] ** 2
            pairs += later[close].sum() * own.stands_for[0] ** 2
        return candidates, pairs


@dataclass(frozen=True)
class Link:
    """Two blocks, the second perhaps one turn later. Its pairs count `scale` times."""

    one: int
    other: int
    turned: bool = False
    scale: float = 1.0

    @property
    def inner(self) -> bool:
        return self.one == self.other and not self.turned


def extent(rows: Rows, axis: int) -> Extent:
    level, key = rows.levels, rows.z[:, axis]
    present = np.unique(level) if rows.level is not None else level[:1]
    ends = zip(
        present, np.searchsorted(level, present), np.searchsorted(level, present + 1), strict=True
    )
    return len(rows), {int(at): (key[low], key[high - 1]) for at, low, high in ends}


def link_blocks(extents: list[Extent], window: Window, stand_ins: bool) -> list[Link]:
    """Every two blocks that can hold a pair.

    Large blocks that all hold one value are random parts of its rows. With `stand_ins`, the pairs
    within each stand for those between them, so that the work stays linear.
    """
    by_level = defaultdict(list)
    alike: dict[int, tuple[int, float]] = {}
    alike_rows: dict[tuple[int, float], int] = defaultdict(int)
    for block, (n_rows, ranges) in enumerate(extents):
        for level, (low, high) in ranges.items():
            by_level[level].append((block, low, high))
            if stand_ins and len(ranges) == 1 and low == high and n_rows >= _STAND_IN_ROWS:
                alike[block] = level, low
                alike_rows[level, low] += n_rows
    links = {Link(0, 0)} if not by_level else set()
    for spans in by_level.values():
        for index, (one, _, high) in enumerate(spans):
            scale = (alike_rows[alike[one]] - 1) / (extents[one][0] - 1) if one in alike else 1.0
            links.add(Link(one, one, scale=scale))
            ways = [(spans[index + 1 :], 0.0), *([(spans, window.turn)] if window.turn else [])]
            for others, shift in ways:
                for other, low, _ in others:
                    if low + shift - high > window.reach:
                        break
                    if one not in alike or alike[one] != alike.get(other):
                        links.add(Link(one, other, turned=shift > 0))
    return sorted(links, key=lambda link: (link.one, link.other, link.turned))


def _near(rows: Rows, ranges: dict[int, tuple[float, float]], axis: int, reach: float) -> Array:
    """Whether each row is within reach of its level's range."""
    bounds = np.full((int(rows.levels.max(initial=0)) + 1, 2), np.nan)
    for level, span in ranges.items():
        bounds[level : level + 1] = span
    low, high = bounds[0] if rows.level is None else bounds[rows.level].T
    return np.maximum(low - rows.z[:, axis], rows.z[:, axis] - high) <= reach


def border(rows: Rows, facing: Extent, window: Window, shift: float) -> Rows:
    """The rows, moved by `shift`, that can pair with another block. Only these have to travel."""
    moved = rows.shifted(window.axis, shift) if shift else rows
    return rows.take(_near(moved, facing[1], window.axis, window.margin))


class WindowTile(Tile):
    """The pairs within one block, or between the borders of two."""

    def __init__(self, *blocks: Rows, window: Window, link: Link) -> None:
        own = blocks[0]
        self.window, self.scale, self.n_own = window, link.scale, len(own)
        self.blocks = blocks
        if link.inner:
            self.first_partner = 0
            super().__init__(own, window.periods, [np.flatnonzero(self._at_the_ends(own))])
            return
        other = blocks[1].shifted(window.axis, window.turn) if link.turned else blocks[1]
        self.first_partner, rows = len(own), concatenate([own, other])
        super().__init__(rows, window.periods, np.split(np.arange(len(rows)), [len(own)]))

    def _at_the_ends(self, rows: Rows) -> Array:
        axis, reach = self.window.axis, self.window.margin
        ranges = extent(rows, axis)[1]
        lows, highs = (
            {at: (span[end], span[end]) for at, span in ranges.items()} for end in (0, 1)
        )
        return _near(rows, lows, axis, reach) | _near(rows, highs, axis, reach)

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        rows, start = self.rows, 0
        order = (rows.levels, rows.keys(self.window.axis), self.window.reach * (1 + 1e-9))
        while start < self.n_own:
            first, second, start = list_window(
                *order, start, self.n_own, self.first_partner, max(_BATCH_PAIRS, len(rows))
            )
            yield self.window.weigh(rows, first, second)

    def count(self, counter: Counter) -> None:
        window = self.window
        if not window.slab:
            return super().count(counter)
        slab = np.concatenate([window.slabs(block.z[:, 0]) for block in self.blocks])
        count_slabs(counter, slab, self.first_partner, window.reach, window.kernel, self.scale)


class ConsecutiveTile(Tile):
    """Rows at positions 2i and 2i + 1, in a block as it came."""

    def __init__(self, block: Rows, window: Window) -> None:
        position, level = block.position, block.levels
        first = np.flatnonzero((position[1:] == position[:-1] ^ 1) & (level[1:] == level[:-1]))
        first, second, self.weight = window.weigh(block, first, first + 1)
        # Most rows have no partner in reach, so only the others go on.
        super().__init__(block.take(np.column_stack([first, second]).ravel()), window.periods)

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        first = np.arange(0, len(self.rows), 2)
        yield first, first + 1, self.weight
