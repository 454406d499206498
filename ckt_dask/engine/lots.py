"""Deal a table into lots of rows that are each other's partners. A small table is one lot.

A row's lot follows from its position, so blocks and workers cannot change it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.sizes import SMALL_TABLE, is_small
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.pairs.blockwise import BlockwisePairing
from ckt_dask.pairs.modes import BlockwisePairs, Mode
from ckt_dask.pairs.sorting.shuffle import shuffle
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows, concatenate

# The rows of a lot stay in the processor's cache, and the noise of its pairs is negligible.
_LOT_ROWS = 32_768
# A level is dealt into lots of its own, about so many of its rows to each.
_LEVEL_ROWS_PER_LOT = 4096
# A sample has at least about so many rows of each level.
_SAMPLED_PER_LEVEL = 32
# A pilot brings the sample's curves so near the table's that one pass is enough. It has this share
# of the rows, within these bounds on its rows and values. A larger one serves a rougher tau, and
# takes one task longer.
_PILOT_SHARE = 1 / 16
_PILOT_ROWS = 3 * SMALL_TABLE, 250_000
_MOST_PILOT_VALUES = 3_000_000
# Under so many rows, the sample alone comes near enough.
_PILOTED_ROWS = 400_000


@dataclass(frozen=True)
class Dealer:
    """Numbers each row's lot: by the runs of positions that end at `ends`, or else by a hash.

    It also picks the sample, and a pilot of about `pilot_rows` that holds the sample.
    """

    n_lots: int
    level_rows: Array
    seed: int
    pilot_rows: int = 0
    ends: Array | None = None

    def __call__(self, rows: Rows) -> Array:
        if self.ends is not None:
            return np.searchsorted(self.ends, rows.position, "right") - 1
        spread = np.clip(self.level_rows // _LEVEL_ROWS_PER_LOT, 1, self.n_lots)
        first = np.cumsum(spread) - spread
        draw = uniforms(rows.position.view(np.uint64), salt_for(self.seed, "lots of partners"))
        level = rows.levels
        return (first[level] + (draw * spread[level]).astype(np.int64)) % self.n_lots

    def lots(self, block: Rows) -> Iterator[Rows]:
        order, starts = counting_sort(self(block), self.n_lots)
        for lot in np.flatnonzero(np.diff(starts)):
            yield block.take(order[starts[lot] : starts[lot + 1]])

    @property
    def sampling_rates(self) -> Array:
        """By level. Rare levels are sampled more densely."""
        return self._rates(SMALL_TABLE)

    @property
    def pilot_rates(self) -> Array:
        return self._rates(self.pilot_rows)

    def of_pilot(self) -> "Dealer":
        """The dealer of the pilot's own lots."""
        level_rows = np.rint(self.level_rows * self.pilot_rates).astype(np.int64)
        return Dealer(ceil(self.pilot_rows / _LOT_ROWS), level_rows, self.seed)

    def sampled(self, block: Rows, rates: Array) -> Rows:
        """At these `rates` by level. Higher ones keep all the rows that lower ones do."""
        draw = uniforms(block.position.view(np.uint64), salt_for(self.seed, "carrying rows"))
        return block.take(draw < rates[block.levels])

    def _rates(self, n_rows: int) -> Array:
        rate = n_rows / self.level_rows.sum()
        return np.clip(_SAMPLED_PER_LEVEL / np.maximum(self.level_rows, 1), min(rate, 1), 1)


@dataclass(frozen=True)
class Lots:
    """`blocks` that each hold whole lots, and a `sample` of their rows: all, for a small table.

    A very large table also has a `pilot`, which is a larger sample.
    """

    dealer: Dealer
    blocks: list[Delayed]
    sample: Delayed
    pilot: Delayed | None = None

    @classmethod
    def of(cls, rows: PreparedRows, mode: Mode, change: Callable[[Rows], Rows]) -> "Lots":
        """The rows after a `change`, such as their margins' removal. They lose their blocks."""
        runner = rows.runner
        n_lots = 1 if is_small(rows) else ceil(rows.n_rows / _LOT_ROWS)
        dealer = Dealer(n_lots, rows.support.rows, rows.seed, _pilot_rows(rows))
        blocks = [task(change, block) for block in rows.reading.blocks]
        if n_lots == 1:
            blocks = runner.persist("Removing margins", [task(_in_order, blocks)])
        elif isinstance(mode, BlockwisePairs):
            # The runs of the input serve as lots, so they must be alike.
            pairing = BlockwisePairing(mode, rows)
            pairing.arrange(listed=False)
            dealer = replace(dealer, n_lots=len(pairing.ends) - 1, ends=pairing.ends)
            if rows.reading.held:
                blocks = runner.persist("Removing margins", blocks)
        else:
            rows.reading.blocks.clear()
            n_blocks = min(ceil(rows.n_rows / runner.block_rows(rows.n_rows)), n_lots)

            def route(block: Rows, bounds: Array) -> Array:
                block_of_lot = np.arange(n_lots) * n_blocks // n_lots
                return np.searchsorted(bounds, block_of_lot, "right")[dealer(block)]

            blocks = shuffle(runner, blocks, rows.n_rows, n_blocks, route, concatenate)[0]
        if is_small(rows):
            return cls(dealer, blocks, blocks[0])
        rates = dealer.pilot_rates if dealer.pilot_rows else dealer.sampling_rates
        picked = task(_in_order, [task(dealer.sampled, block, rates=rates) for block in blocks])
        if not dealer.pilot_rows:
            return cls(dealer, blocks, *runner.persist("Surveying", [picked]))
        sample = task(dealer.sampled, picked, rates=dealer.sampling_rates)
        return cls(dealer, blocks, *runner.persist("Surveying", [sample, picked]))


def _pilot_rows(rows: PreparedRows) -> int:
    """0 for a table that has no pilot."""
    n_rows = int(np.clip(_PILOT_SHARE * rows.n_rows, *_PILOT_ROWS))
    n_columns = len(rows.covariates.columns) + len(rows.reading.variables)
    n_rows = min(n_rows, _MOST_PILOT_VALUES // n_columns)
    return n_rows if rows.n_rows >= _PILOTED_ROWS and n_rows >= _PILOT_ROWS[0] else 0


def _in_order(blocks: list[Rows]) -> Rows:
    rows = concatenate(blocks)
    return rows.take(np.argsort(rows.position))
