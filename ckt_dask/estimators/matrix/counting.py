"""The pairs of a fit of many variables: sorted and compared once, then counted for any couples."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy.fft import dct

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.tally import Tile, add_tallies
from ckt_dask.pooling.comparisons import Layout, compare_tile, count_pieces, join_shared
from ckt_dask.pooling.couples import CouplePool, Grid
from ckt_dask.rows.cells import CellCutter
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points

# Each couple's sums by (cell, stretch) cost time, and a t law with this many is all but normal.
_MOST_FREQUENCIES = 80
_ROWS_PER_CELL, _ROWS_PER_REGION, _MOST_REGIONS = 4, 100, 32


class ComparedPairs:
    """`pieces` are the masks, on the workers. The `tied` variables are as in `Layout`."""

    def __init__(self, pairing: Pairing, rule: str, max_cells: Any, tied: Array) -> None:
        self.pairing, self.rows, self.runner = pairing, pairing.rows, pairing.rows.runner
        rows, stretches = self.rows, self.rows.stretches
        cutter = CellCutter(rows.survey.sample, rows.support.rows)
        cells = cutter.cut(max_cells) if isinstance(max_cells, int) else cutter.cut(_cells(rows), 8)
        self.regions = cutter.cut(
            min(rows.n_rows / _ROWS_PER_REGION, _MOST_REGIONS, len(cells) / 3)
        )
        merged = ceil(stretches.n_frequencies / _MOST_FREQUENCIES) if stretches else 1
        self.n_frequencies = stretches.n_frequencies // merged if stretches else 0
        # As `margins.strata` has it, but no narrower than leaves a row some of its shared partners.
        reach = 0.7 * float(np.clip(2 * rows.n_rows**-0.25, 0.2, 0.6))
        units = _buckets(rows), ceil(len(stretches or ()) / merged)
        self.layout = Layout(cells, rows.periods, rule, tied, reach, *units, merged)
        totals = self._compare()
        self.grid = self._grid(totals)
        self.roots = self._roots(totals.get("untied"))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance from all the rows."""
        return min(self.rows.freedom, self.n_frequencies or 1e9)

    @property
    def bias(self) -> float:
        """The tau that two tied variables' like locations can still invent within their reach."""
        return self.layout.reach**2 / 10 if len(self.layout.tied) > 1 else 0.0

    def pool(self, couples: Array, *means: Array, doubt: Array | None = None) -> Delayed:
        """The CouplePool of some couples, or of `means` over them, with arrays by used cell."""
        wide = [*means[:1], *(self._on_all_cells(x) for x in means[1:])]
        # One copy of these goes to the cluster, and not one with each block's task.
        asked = task(dict, couples=couples, means=wide, roots=self.roots, layout=self.layout)
        tallies = [task(_count, pieces, asked) for pieces in self.pieces]
        return task(CouplePool.of, combine(add_tallies, tallies), grid=self.grid, doubt=doubt)

    def _on_all_cells(self, values: Array) -> Array:
        out = np.zeros((len(values), len(self.layout.cells)), np.float32)
        out[:, self.grid.used] = values
        return out

    def _compare(self) -> dict[str, Array]:
        self.pairing.arrange(listed=True)
        tiles = [
            unpack(task(_compare, *tile.inputs, build=tile.build, layout=self.layout), 3)
            for tile in self.pairing.tiles(pooled=True)
        ]
        pieces, shared, totals = (list(own) for own in zip(*tiles, strict=True))
        joined = task(join_shared, shared, layout=self.layout)
        *self.pieces, total = self.runner.persist(
            "Comparing rows", [*pieces, joined, combine(_add_totals, totals)]
        )
        return self.runner.compute("Comparing rows", [total])[0]

    def _grid(self, totals: dict[str, Array]) -> Grid:
        layout, used = self.layout, np.flatnonzero(totals["place"][:, 1] > 0)
        if not len(used):
            raise InputError(
                f"There are no pairs ({self.pairing.description}): no two rows that may pair are "
                f"close enough. To get some, {self.pairing.remedy}; merge levels that have a "
                "single row; and check that there are several groups or times."
            )
        place = totals["place"][used]
        points = Points(
            layout.cells.level[used], wrap(place[:, 3:] / place[:, [1]], layout.periods)
        )
        region = self.regions.locate(points.level, points.z)
        regions = 1.0 * (region[:, None] == np.arange(len(self.regions)))
        sums = place[:, 1] / 2, place[:, 0] / 2, place[:, 2] / place[:, 1]
        return Grid(
            used, points, *sums, regions, layout.n_buckets, *self._waves(totals.get("lags"))
        )

    def _waves(self, lags: Array | None) -> tuple[Array, Array]:
        """As `pooling.scores.over_time` has them, on the merged stretches."""
        if lags is None:
            return np.empty((0, 0)), np.empty(0)
        waves = dct(np.eye(len(lags)), norm="ortho", axis=0)[: self.n_frequencies + 1]
        angles = np.outer(np.arange(len(waves)), np.arange(len(lags))) * np.pi / len(lags)
        gain = np.maximum(1 + np.cos(angles) @ lags / lags.sum(), 0.6)
        return waves, np.sqrt(len(lags) / len(waves)) / gain

    def _roots(self, untied: Array | None) -> Array:
        """For tau-b, by (variable, cell): the root of the share of untied pairs around the cell."""
        if untied is None:
            return np.ones((1, len(self.layout.cells)))
        grid = self.grid
        own = untied[:, :, grid.used]
        # A cell with few rows leans on its region, and one with many may be a value of its own.
        lean = 1000 / (grid.n_pairs @ grid.regions @ grid.regions.T)
        sums = own + np.minimum(lean, 1) * (own @ grid.regions @ grid.regions.T)
        roots = np.ones(untied.shape[1:])
        roots[:, grid.used] = np.sqrt(sums[0] / np.maximum(sums[1], 1e-300) + 1e-6)
        return roots


def _buckets(rows: PreparedRows) -> int:
    """Few groups fill only the first buckets, as a sample that has them all shows."""
    if (group := rows.survey.sample.group) is None:
        return 0
    if len(np.unique(group)) < rows.n_groups:
        return GROUP_BUCKETS
    return int(((group >> np.uint64(8)) % GROUP_BUCKETS).max()) + 1


def _cells(rows: PreparedRows) -> float:
    """Far fewer than for two variables, because every couple holds them: a few for each column."""
    n_axes = len(rows.periods)
    wanted = {1: 96, 2: 320}.get(n_axes, 768) * np.clip((rows.n_rows / 20_000) ** 0.2, 1, 3)
    return min(wanted * np.sqrt(len(rows.support.rows)), rows.n_rows / _ROWS_PER_CELL)


def _compare(*inputs: Any, build: Callable[..., Tile], layout: Layout) -> tuple[Any, ...]:
    return compare_tile(build(*inputs), layout)


def _count(pieces: Any, asked: dict[str, Any]) -> Any:
    shared = {"layout": asked["layout"], "roots": asked["roots"]}
    return count_pieces(pieces, asked["couples"], *asked["means"], **shared)


def _add_totals(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
