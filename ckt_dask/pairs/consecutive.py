"""Consecutive pairs: rows 2i and 2i + 1 as they come, with no shuffle."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.modes import ConsecutivePairs
from ckt_dask.pairs.pairing import TilePlan
from ckt_dask.pairs.tally import Tile
from ckt_dask.pairs.window import Window, WindowPairing
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows


class ConsecutivePairing(WindowPairing):
    def __init__(self, mode: ConsecutivePairs, rows: PreparedRows) -> None:
        super().__init__(mode, rows, "consecutive")
        self.n_pairs /= rows.n_rows

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(ConsecutiveTile, window=self.window)
        return [TilePlan(build, (block,)) for block in self.rows.reading.blocks]


class ConsecutiveTile(Tile):
    """Rows at positions 2i and 2i + 1, in a block as it came."""

    def __init__(self, block: Rows, window: Window) -> None:
        position, stratum = block.position, block.strata
        first = np.flatnonzero((position[1:] == position[:-1] ^ 1) & (stratum[1:] == stratum[:-1]))
        first, second, self.weight = window.weigh(block, first, first + 1)
        # Most rows have no partner in reach, so only the others go on.
        super().__init__(block.take(np.column_stack([first, second]).ravel()), window.periods)

    def batches(self) -> Iterator[tuple[Array, Array, Array]]:
        first = np.arange(0, len(self.rows), 2)
        yield first, first + 1, self.weight
