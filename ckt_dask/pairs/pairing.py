"""What every pair mode does: settle its automatic choices, order the rows, and plan its tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Any

from dask.delayed import Delayed

from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.sorting.keys import HilbertKey
from ckt_dask.pairs.sorting.order import sort_rows
from ckt_dask.pairs.tally import Tile
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

# The most pairs that one task should write down.
LISTED_PAIRS = 2e6


@dataclass(frozen=True)
class TilePlan:
    """`build(*inputs)` makes the tile. Each set of its shared rows is added up by its owner.

    For a plain request, `build_plain` may make a quicker one, which cannot list its pairs.
    """

    build: Callable[..., Tile]
    inputs: tuple[Delayed, ...]
    owners: tuple[int, ...] = ()
    build_plain: Callable[..., Tile] | None = None


@dataclass(frozen=True)
class Reach:
    """How near paired rows are: within these `widths` by axis, or else among the nearest `k`.

    The nearest are found after each row's rank has moved by up to `jitter`.
    """

    widths: Array | None = None
    k: int = 32
    jitter: float = 0.0


class Pairing:
    """A pair mode, applied to some rows. `n_pairs` is a guess, known before any row moves."""

    description: str
    n_pairs: float
    reach: Reach

    def __init__(self, rows: PreparedRows) -> None:
        self.rows, self.blocks = rows, list[Delayed]()

    @property
    def remedy(self) -> str:
        """What a user can do to get more pairs."""
        return "pass more rows"

    def arrange(self, listed: bool) -> None:
        """Move the rows into order. `listed` says that the pairs will be written down."""

    def tiles(self, pooled: bool) -> list[TilePlan]:
        raise NotImplementedError

    def release(self) -> None:
        """Let go of the ordered rows, after the last use of their tiles."""
        self.blocks.clear()

    def _sort(
        self,
        key: int | HilbertKey,
        n_tasks: float,
        describe: Callable[[Rows], Any],
        slab_starts: Callable[[Array], Array] | None = None,
    ) -> tuple[list[Delayed], list[Delayed]]:
        rows = self.rows
        size = rows.runner.block_rows(rows.n_rows, most=max(rows.n_rows / max(n_tasks, 1), 1000))
        how = key, ceil(rows.n_rows / size), salt_for(rows.seed, "order"), describe, slab_starts
        return sort_rows(rows.runner, rows.reading.blocks, rows.survey, *how)


def show_widths(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def show_lag(min_lag: int) -> str:
    return f", over {min_lag} rows apart" if min_lag else ""
