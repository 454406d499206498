"""Small cells of covariate space, with about equal numbers of rows, that pairs are pooled into."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ckt_dask.loops.cells import grow_tree, locate
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, Places, places_of
from ckt_dask.rows.tables import Points, distinct


@dataclass(frozen=True)
class Cells:
    """A k-d tree per level, as `loops.cells.grow_tree` lays it out, and each cell's level."""

    axis: Array
    threshold: Array
    child: Array
    level: Array

    def __len__(self) -> int:
        return len(self.level)

    def locate(self, level: Array, z: Array) -> Array:
        return locate(self.axis, self.threshold, self.child, level, np.ascontiguousarray(z))

    def edges(self, level: int, low: float, high: float) -> Array:
        """Along a single axis, the upper end of each of a level's cells that ends in a range."""
        cuts = self.threshold[self.axis >= 0]
        cuts = distinct(cuts[(low <= cuts) & (cuts < high)])
        # A cut of another level leaves the next one in the same cell.
        cell = self.locate(np.full(len(cuts) + 1, level), np.append(cuts, high)[:, None])
        return cuts[np.diff(cell) != 0]


class CellCutter:
    """Sorts a sample's distinct points once, for trees of any size."""

    def __init__(self, sample: Points, level_rows: Array) -> None:
        table = np.column_stack([sample.level, sample.z])
        order = np.argsort(table[:, 1])
        if table[:, 0].any() or (table[order[1:], 1] == table[order[:-1], 1]).any():
            order = np.lexsort(table.T[::-1])
        table = table.take(order, axis=0)
        first = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
        self._sample, self._counts = sample, np.diff(first, append=len(table))
        table = table.take(first, axis=0)
        level, self._z = table[:, 0].astype(np.int64), np.ascontiguousarray(table[:, 1:])
        others = [np.lexsort((column, level)) for column in self._z.T[1:]]
        self._orders = np.array([np.arange(len(level)), *others])
        self._starts = np.searchsorted(level, np.arange(len(level_rows) + 1))
        self._shares = level_rows / level_rows.sum()

    def cut(self, n_cells: float, fewest_per_level: int = 1) -> Cells:
        """Cells to count in. Their cuts lie between single rows, so no fit may keep them."""
        return self._cut(self._z, n_cells, fewest_per_level, 1)

    def cut_coarsely(self, n_cells: float, fewest_per_level: int = 1) -> Cells:
        """Cells that a fit may keep: the cuts lie between `Places`, and leave five rows a side."""
        return self._cut(self._coarse_z, n_cells, fewest_per_level, FEWEST_SHARING)

    @cached_property
    def places(self) -> list[Places]:
        """The sample's, for each axis."""
        return places_of(self._sample)

    @cached_property
    def _coarse_z(self) -> Array:
        both = zip(self.places, self._z.T, strict=True)
        return np.column_stack([places(column) for places, column in both])

    def _cut(self, z: Array, n_cells: float, fewest_per_level: int, fewest_rows: int) -> Cells:
        budgets = np.maximum(n_cells * self._shares, fewest_per_level)
        budgets = np.minimum(budgets, 4 * np.diff(self._starts) + 1).astype(np.int64)
        axis, threshold, child = grow_tree(
            z, self._orders.copy(), self._starts, budgets, self._counts, fewest_rows
        )
        # Each level's cells are numbered in a run that starts at its lowest corner.
        corners = np.full((len(budgets), self._z.shape[1]), -np.inf)
        first = locate(axis, threshold, child, np.arange(len(budgets)), corners)
        level = np.searchsorted(first, np.arange((axis < 0).sum()), "right") - 1
        return Cells(axis, threshold, child, level)
