"""Count a tile's pairs under labels other than plain signs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ckt_dask.loops.labelled import sums
from ckt_dask.measures.definitions import Labels
from ckt_dask.pairs.tally import Counter, Tile


class LabelledTile(Tile):
    """The pairs of the tile that `build` makes. A row's go to the cell of their mean midpoint."""

    def __init__(self, *inputs: Any, build: Callable[..., Tile], labels: Labels) -> None:
        self.tile, self.labels = build(*inputs), labels
        super().__init__(self.tile.rows, self.tile.periods, self.tile.shared)

    def count(self, counter: Counter) -> None:
        rows = self.rows
        members, row_sums = counter.members(rows), counter.new_row_sums(len(rows))
        for first, second, kernel in self.tile.batches():
            if not len(first):
                continue
            labels, weight = self.labels(rows, first, second, kernel)
            runs = sums.find_runs(first), first, second
            places, owners = sums.place_runs(rows.z, *runs, weight), first[runs[0][:-1]]
            level = np.zeros(len(owners), np.int64) if rows.level is None else rows.level[owners]
            cell = counter.place_pairs(level, places[:, 1:], places[:, 0].copy())
            for own, member in zip(counter.sums, members, strict=True):
                sums.pool_runs(own, cell, member, *runs, labels, weight)
            if counter.request.variance:
                sums.sum_runs(row_sums, *runs, labels, weight)
            if counter.lags.size and rows.stretch is not None:
                # Only their total is used, so any cell with pairs may hold them.
                held = counter.lags[cell[places[:, 0].argmax()]]
                sums.add_lags(held, rows.stretch, first, second, weight)
        counter.close_rows(0, row_sums)
