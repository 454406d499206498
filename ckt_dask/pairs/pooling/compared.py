"""The pairs of a fit of many variables: sorted and compared once, then counted for any couples."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS, buckets_of
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.comparisons import Layout, compare_tile, count_pieces, join_shared
from ckt_dask.pairs.pooling.couples import CouplePool, Grid
from ckt_dask.pairs.tally import Tile, add_tallies
from ckt_dask.rows.cells import CellCutter, Cells
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points

# Each couple's sums by (cell, stretch) cost time, and a t law with this many is all but normal.
_MOST_FREQUENCIES = 80
_ROWS_PER_REGION, _MOST_REGIONS = 100, 32


class ComparedPairs:
    """`pieces` are the masks, on the workers. The `tied` variables are as in `Layout`."""

    def __init__(self, pairing: Pairing, rule: str, n_cells: float, tied: Array) -> None:
        self.pairing, self.rows, self.runner = pairing, pairing.rows, pairing.rows.runner
        rows, stretches = self.rows, self.rows.stretches
        cutter = CellCutter(rows.survey.sample, rows.support.rows)
        cells = cutter.cut(n_cells, 1 if isinstance(n_cells, int) else 8)
        n_regions = min(rows.n_rows / _ROWS_PER_REGION, _MOST_REGIONS, len(cells) / 3)
        regions = cutter.cut_coarsely(n_regions)
        merged = ceil(stretches.n_frequencies / _MOST_FREQUENCIES) if stretches else 1
        n_waves = stretches.n_frequencies // merged if stretches else 0
        # As `margins.strata` has it, but no narrower than leaves a row some of its shared partners.
        reach = 0.7 * float(np.clip(2 * rows.n_rows**-0.25, 0.2, 0.6))
        units = _buckets(rows), ceil(len(stretches or ()) / merged)
        self.layout = Layout(cells, rows.periods, rule, tied, reach, *units, merged, rows.sampling)
        totals = self._compare()
        self.grid = self._grid(totals, regions, n_waves)
        self.roots = self._roots(totals.get("untied"))

    def pool(self, couples: Array, *means: Array, doubt: Array | float = 0.0) -> Delayed:
        """The CouplePool of some couples, or of `means` over them, with arrays by used cell."""
        wide = [*means[:1], *(self._on_all_cells(x) for x in means[1:])]
        # One copy of these goes to the cluster, and not one with each block's task.
        asked = task(dict, couples=couples, means=wide, roots=self.roots, layout=self.layout)
        tallies = [task(_count, pieces, asked) for pieces in self.pieces]
        about = {"grid": self.grid, "doubt": doubt, "means": bool(means)}
        return task(CouplePool.of, combine(add_tallies, tallies), **about)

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

    def _grid(self, totals: dict[str, Array], regions: Cells, n_waves: int) -> Grid:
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
        return Grid(
            used,
            points,
            load=place[:, 1] / 2,
            n_pairs=place[:, 0] / 2,
            pair_weight=place[:, 2] / place[:, 1],
            regions=regions,
            region=regions.locate(points.level, points.z),
            n_groups=self.rows.n_groups,
            n_buckets=layout.n_buckets,
            n_waves=n_waves,
            lags=totals.get("lags"),
            closed=self.rows.in_groups,
            faint=self.rows.stretches is not None and self.rows.stretches.faint,
            sampling=self.rows.sampling,
        )

    def _roots(self, untied: Array | None) -> Array:
        """For tau-b, by (variable, cell): the root of the share of untied pairs around the cell."""
        if untied is None:
            return np.ones((1, len(self.layout.cells)))
        grid = self.grid
        own = untied[:, :, grid.used]
        # A cell with few rows leans on its region, and one with many may be a value of its own.
        member = 1.0 * (grid.region[:, None] == np.arange(len(grid.regions)))
        lean = 1000 / (grid.n_pairs @ member @ member.T)
        sums = own + np.minimum(lean, 1) * (own @ member @ member.T)
        roots = np.ones(untied.shape[1:])
        roots[:, grid.used] = np.sqrt(sums[0] / np.maximum(sums[1], 1e-300) + 1e-6)
        return roots


def _buckets(rows: PreparedRows) -> int:
    """Few groups fill only the first buckets, as a sample that has them all shows."""
    if rows.sampling is not None:
        return rows.sampling.n_sums
    if (group := rows.survey.sample.group) is None:
        return 0
    if len(np.unique(group)) < rows.n_groups:
        return GROUP_BUCKETS
    return int(buckets_of(group)[0].max()) + 1


def _compare(*inputs: Any, build: Callable[..., Tile], layout: Layout) -> tuple[Any, ...]:
    return compare_tile(build(*inputs), layout)


def _count(pieces: Any, asked: dict[str, Any]) -> Any:
    shared = {"layout": asked["layout"], "roots": asked["roots"]}
    return count_pieces(pieces, asked["couples"], *asked["means"], **shared)


def _add_totals(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
