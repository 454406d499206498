"""Move rows to their blocks in stages, so that the graph stays nearly linear in the blocks."""

from collections.abc import Callable
from itertools import pairwise
from math import ceil, log
from operator import getitem

import numpy as np
from dask.delayed import Delayed

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.pairs.runner import Runner, task
from ckt_dask.pairs.tables import Rows, concatenate

_FAN_OUT = 16

# Given increasing block numbers, a router counts for each row those at or below its own block.
Router = Callable[[Rows, Array], Array]


def shuffle(
    runner: Runner,
    blocks: list[Delayed],
    n_blocks: int,
    route: Router,
    finish: Callable[[Rows], Rows],
) -> list[Delayed]:
    """Return `n_blocks` persisted blocks, each passed through `finish`. Empties `blocks`."""
    n_stages = ceil(log(n_blocks, _FAN_OUT) - 1e-9)
    ranges = [(0, n_blocks, blocks[:])]
    # With no reference left here, Dask frees each stage's input as soon as it has been split.
    blocks.clear()
    for stage in range(n_stages):
        ranges = [part for whole in ranges for part in _divide(*whole, n_stages - stage, route)]
    tasks = [task(_finish_block, chunks, finish=finish) for _, _, chunks in ranges]
    del ranges
    return runner.persist("Sorting", tasks)


def _divide(
    low: int, high: int, chunks: list[Delayed], stages_left: int, route: Router
) -> list[tuple[int, int, list[Delayed]]]:
    fan = min(ceil((high - low) ** (1 / stages_left) - 1e-9), high - low)
    if fan == 1:
        return [(low, high, chunks)]
    bounds = low + np.arange(fan + 1) * (high - low) // fan
    split = [task(_split_block, chunk, route=route, bounds=bounds[1:-1]) for chunk in chunks]
    parts = []
    for index, (start, stop) in enumerate(pairwise(bounds.tolist())):
        pieces = [task(getitem, pieces, index) for pieces in split]
        if stages_left > 1:
            pieces = [task(concatenate, pieces[i : i + fan]) for i in range(0, len(pieces), fan)]
        parts.append((start, stop, pieces))
    return parts


def _split_block(rows: Rows, route: Router, bounds: Array) -> list[Rows]:
    order, starts = counting_sort(route(rows, bounds), len(bounds) + 1)
    return [rows.take(order[low:high]) for low, high in pairwise(starts)]


def _finish_block(pieces: list[Rows], finish: Callable[[Rows], Rows]) -> Rows:
    return finish(concatenate(pieces))
