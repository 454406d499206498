"""Tables of one or two covariates, in whose cells the rows' residuals are added up.

A subgroup's own mean is the curve's mean over it plus its mean residual, so these sums give every
subgroup without any row. A cell has at least five rows, and its edges are those of the histogram.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.scoring import add_to_cells, fill_cells
from ckt_dask.model.histogram import Coding
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, left_out
from ckt_dask.rows.tables import Points

# A side of a table runs along a numeric covariate's axis, or else along the levels.
LEVELS = -1
# A side of a table of two covariates has at most so many parts, and about so many rows in a cell.
_MOST_PARTS = 16
_ROWS_PER_CELL = 20
# The cells of so many points are found at once. More take more memory, and fewer more calls.
_RUN = 40_000


@dataclass(frozen=True)
class Table:
    """The cells of some `covariates`, which are numbered with the numeric ones first.

    Attributes
    ----------
    sides : two of them. Each is an axis, or `LEVELS`.
    parts : for each side, the part that each of the axis's codes, or each level, belongs to.
    cell : by the two parts, the cell's number among those of all tables, or -1 for too few rows.
    """

    covariates: tuple[int, ...]
    sides: tuple[int, int]
    parts: tuple[Array, Array]
    cell: Array

    def locate(self, codes: Mapping[int, Array]) -> Array:
        """The cell of each point, from its `codes` by side."""
        first, second = (own[codes[side]] for side, own in zip(self.sides, self.parts, strict=True))
        return self.cell[first, second]

    def fractions(
        self, rows: Mapping[int, Array], inside: Mapping[int, Array], n_cells: int
    ) -> Array:
        """By cell of all tables: the share of its rows that a subgroup has.

        By side and code: the `rows`, and the share of them that is `inside` the subgroup.
        """
        everyone, members = [], []
        for side, part in zip(self.sides, self.parts, strict=True):
            everyone.append(np.bincount(part, rows[side]))
            members.append(np.bincount(part, rows[side] * inside.get(side, 1.0)))
        if self.sides[0] == self.sides[1]:
            members[1] = everyone[1]
        kept = self.cell >= 0
        # A table's cells are a run of all the tables' cells, which may be far more.
        first = self.cell[kept].min(initial=n_cells)
        cell = self.cell[kept] - first
        whole = np.bincount(cell, np.outer(*everyone)[kept])
        own = np.bincount(cell, np.outer(*members)[kept])
        fractions = np.zeros(n_cells)
        fractions[first : first + len(own)] = own / np.maximum(whole, 1e-300)
        return fractions


@dataclass(frozen=True)
class Tables:
    """All of a fit's tables, with what finds a point's cells. Only the `tables` may be kept.

    `counted` says of each level whether its rows enter the sums. Those of a rare level do not,
    since the whole less the other levels would show them.
    """

    tables: tuple[Table, ...]
    coding: Coding
    counted: Array

    @classmethod
    def of(
        cls, sample: Points, coding: Coding, labels: Array, n_axes: int, most_cells: tuple[int, int]
    ) -> "Tables":
        """`labels` is by (level, category).

        `most_cells` are those of one covariate's table, and those of all the tables of two.
        """
        hidden = left_out(sample.level)
        counted = ~np.isin(np.arange(len(labels)), sample.level[hidden])
        codes = coding(sample.take(~hidden))
        n_tables = max(n_axes * (n_axes - 1) // 2 + n_axes * labels.shape[1], 1)
        affordable = min(len(sample) / _ROWS_PER_CELL, most_cells[1] / n_tables)
        n_parts = int(np.clip(np.sqrt(affordable), 2, _MOST_PARTS))
        fine = [_equal_parts(codes[j], coding.sizes[j], most_cells[0]) for j in range(n_axes)]
        coarse = [_equal_parts(codes[j], coding.sizes[j], n_parts) for j in range(n_axes)]

        tables, n_cells = [], 0
        for covariates, sides, parts in _layouts(labels, fine, coarse):
            place = [own[codes[side]] for side, own in zip(sides, parts, strict=True)]
            shape = [own.max() + 1 for own in parts]
            counts = np.bincount(np.ravel_multi_index(place, shape), minlength=np.prod(shape))
            cell = _merged_cells(counts.reshape(shape))
            tables.append(Table(covariates, sides, parts, np.where(cell < 0, -1, cell + n_cells)))
            n_cells += cell.max() + 1
        return cls(tuple(tables), coding, counted)

    @cached_property
    def n_cells(self) -> int:
        return max(int(table.cell.max()) for table in self.tables) + 1

    def add_up(self, points: Points, values: Array) -> Array:
        """By (..., cell): the sums of `values` by (..., point)."""
        by_point = np.ascontiguousarray(values.reshape(-1, len(points)).T, float)
        sums = np.zeros((self.n_cells + 1, by_point.shape[1]))
        for start in range(0, len(points), _RUN):
            run = slice(start, start + _RUN)
            add_to_cells(sums, self._cells(points.take(run)), by_point[run])
        return sums[:-1].T.reshape(*values.shape[:-1], -1)

    def membership(self, points: Points) -> sparse.csr_array:
        """By (point, cell): 1 where the point lies in the cell."""
        cells = self._cells(points).T
        inside = cells < self.n_cells
        starts = np.append(0, np.cumsum(np.count_nonzero(inside, axis=1))).astype(np.int32)
        entries = np.ones(starts[-1]), cells[inside].astype(np.int32), starts
        return sparse.csr_array(entries, (len(points), self.n_cells))

    def _cells(self, points: Points) -> Array:
        """By (table, point). A point that has no cell gets `n_cells`."""
        by_side = self.coding(points)
        # The levels come last, where the side `LEVELS` finds them.
        codes = np.array([by_side[side] for side in (*range(len(by_side) - 1), LEVELS)], np.uint32)
        cells = np.empty((len(self.tables), len(points)), np.uint32)
        fill_cells(cells, codes, *self._lookup)
        if not self.counted.all():
            cells[:, ~self.counted[points.level]] = self.n_cells
        return cells

    @cached_property
    def _lookup(self) -> tuple[Array, Array, Array]:
        """The tables' sides, starts and lookup, as `fill_cells` takes them."""
        pieces = []
        for table in self.tables:
            first, second = table.parts
            cells = np.where(table.cell < 0, self.n_cells, table.cell)
            pieces += [first * cells.shape[1], second, cells.ravel()]
        starts = np.cumsum([0, *map(len, pieces[:-1])]).reshape(-1, 3)
        sides = np.array([table.sides for table in self.tables])
        return sides, starts, np.concatenate(pieces).astype(np.uint32)


def smallest_table(tables: Collection[Table], asked: Collection[int]) -> Table | None:
    """The one with the fewest covariates among those that have all the `asked` ones."""
    serving = [table for table in tables if set(asked) <= set(table.covariates)]
    return min(serving, key=lambda table: len(table.covariates), default=None)


def _layouts(
    labels: Array, fine: list[Array], coarse: list[Array]
) -> Iterator[tuple[tuple[int, ...], tuple[int, int], tuple[Array, Array]]]:
    """The covariates, sides and parts of each table.

    There is one for no covariate, each one and each two, and for all the categories together, with
    or without a numeric covariate. An axis has `fine` parts by itself, and else `coarse` ones.
    """
    n_axes = len(fine)
    categories = range(labels.shape[1])
    everyone = np.zeros(len(labels), np.int64)
    sets = [(), *combinations(categories, 1), *combinations(categories, 2), tuple(categories)]
    for some in dict.fromkeys(sets):
        numbers = tuple(n_axes + category for category in some)
        part = (
            np.unique(labels[:, list(some)], axis=0, return_inverse=True)[1] if some else everyone
        )
        yield numbers, (LEVELS, LEVELS), (part, everyone)
        if len(some) < 2 or len(some) == len(categories):
            for axis, along in enumerate(coarse if some else fine):
                yield (axis, *numbers), (LEVELS, axis), (part, along)
    for first, second in combinations(range(n_axes), 2):
        yield (first, second), (first, second), (coarse[first], coarse[second])


def _equal_parts(codes: Array, n_codes: int, n_parts: int) -> Array:
    """By code: runs of codes with about equal numbers of rows. Few values each stay apart."""
    counts = np.bincount(codes, minlength=n_codes)
    if np.count_nonzero(counts) <= n_parts:
        part = np.maximum(np.cumsum(counts > 0) - 1, 0)
    else:
        part = np.minimum((np.cumsum(counts) - counts / 2) * n_parts // len(codes), n_parts - 1)
    return np.unique(part, return_inverse=True)[1]


def _merged_cells(counts: Array) -> Array:
    """By (first part, second part): cells that run along the second until they have five rows."""
    left = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
    starts = np.zeros(counts.shape, bool)
    gathered = np.full(len(counts), FEWEST_SHARING)
    for part in range(counts.shape[1]):
        starts[:, part] = np.minimum(gathered, left[:, part]) >= FEWEST_SHARING
        gathered = counts[:, part] + np.where(starts[:, part], 0, gathered)
    cell = np.cumsum(starts).reshape(counts.shape) - 1
    return np.where(starts[:, :1], cell, -1)
