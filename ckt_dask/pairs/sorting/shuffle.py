"""Move rows to their blocks in stages, so that the graph stays nearly linear in the blocks."""

from collections.abc import Callable
from itertools import chain, pairwise
from math import ceil, log
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, handed_over, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.sorting.dealing import split
from ckt_dask.rows.tables import Rows

_FEWEST_PIECES = 16
# A task costs about as much as moving this many rows, so smaller pieces do not pay.
_PIECE_ROWS = 32_000

# Given increasing block numbers, a router counts for each row those at or below its own block.
Router = Callable[[Rows, Array], Array]


def count_stages(n_rows: int, n_blocks: int) -> int:
    """Each stage moves every row once more, so a block is cut into as many pieces as pay."""
    return ceil(log(n_blocks, max(n_rows / n_blocks / _PIECE_ROWS, _FEWEST_PIECES)) - 1e-9)


def shuffle(
    runner: Runner,
    blocks: list[Delayed],
    n_rows: int,
    n_blocks: int,
    route: Router,
    finish: Callable[[list[Rows]], Rows],
    describe: Callable[[Rows], Any] = len,
) -> tuple[list[Delayed], list[Delayed]]:
    """Persist `n_blocks` blocks, each made by `finish` from its pieces, and a description of each.

    Empties `blocks`.
    """
    n_stages = count_stages(n_rows, n_blocks)
    ranges = [(0, n_blocks, [[block] for block in blocks])]
    # With no reference left here, Dask frees each stage's input as soon as it has been split.
    blocks.clear()
    for stage in range(n_stages):
        ranges = [part for whole in ranges for part in _divide(*whole, n_stages - stage, route)]
    tasks = [task(finish, list(chain(*chunks))) for _, _, chunks in ranges]
    del ranges
    return runner.persist_and_describe("Sorting", handed_over(tasks), [describe] * len(tasks))


def _divide(
    low: int, high: int, chunks: list[list[Delayed]], stages_left: int, route: Router
) -> list[tuple[int, int, list[list[Delayed]]]]:
    """Share a range of blocks out into smaller ranges. A chunk's pieces make up about a block."""
    fan = min(ceil((high - low) ** (1 / stages_left) - 1e-9), high - low)
    if fan == 1:
        return [(low, high, chunks)]
    bounds = low + np.arange(fan + 1) * (high - low) // fan
    shares = [
        unpack(task(_split_block, chunk, route=route, bounds=bounds[1:-1]), fan) for chunk in chunks
    ]
    parts = []
    for index, (start, stop) in enumerate(pairwise(bounds.tolist())):
        pieces = [pieces[index] for pieces in shares]
        parts.append((start, stop, [pieces[i : i + fan] for i in range(0, len(pieces), fan)]))
    return parts


def _split_block(pieces: list[Rows], route: Router, bounds: Array) -> list[Rows]:
    return split(pieces, [route(piece, bounds) for piece in pieces], len(bounds) + 1)
