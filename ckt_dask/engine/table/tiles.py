"""Cut the couples of many variables into tiles: all those between two runs of the variables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import list_couples

# The variables are cut into at least so many runs, so that a few of them use several cores, and a
# run has at most so many, so that a tile's answers take a few megabytes.
_FEWEST_RUNS = 8
_LONGEST_RUN = 200
# The answers of only so many tiles for each thread wait in memory.
_TILES_PER_THREAD = 16


@dataclass(frozen=True)
class Tile:
    """The couples of a variable in `first` and a later one in `second`, which may be the same."""

    first: range
    second: range

    @property
    def runs(self) -> list[range]:
        return list(dict.fromkeys([self.first, self.second]))

    @property
    def couples(self) -> Array:
        """The variables are numbered as the `runs` list them."""
        if self.first == self.second:
            return list_couples(len(self.first))
        first, second = np.indices((len(self.first), len(self.second))).reshape(2, -1)
        return np.column_stack([first, len(self.first) + second])

    def places(self, n_variables: int) -> Array:
        """Where its couples are in `list_couples` of all the variables."""
        first, second = np.concatenate(self.runs)[self.couples].T
        return first * (2 * n_variables - first - 1) // 2 + second - first - 1


def runs_of(n_variables: int) -> list[range]:
    """They follow from the number alone, so that the workers do not change a result."""
    length = min(-(-n_variables // _FEWEST_RUNS), _LONGEST_RUN)
    return [range(n_variables)[start : start + length] for start in range(0, n_variables, length)]


def over_tiles(
    runner: Runner, stage: str, n_variables: int, build: Callable[[Tile], Delayed]
) -> Iterator[tuple[Array, Any]]:
    """For each tile: the places of its couples, and the value of the task that `build` gives it."""
    tiles = [Tile(*runs) for runs in combinations_with_replacement(runs_of(n_variables), 2)]
    tiles = [tile for tile in tiles if sum(map(len, tile.runs)) > 1]
    step = _TILES_PER_THREAD * runner.n_threads
    for start in range(0, len(tiles), step):
        some = tiles[start : start + step]
        values = runner.compute(stage, runner.spread(build, some))
        for tile, value in zip(some, values, strict=True):
            yield tile.places(n_variables), value
