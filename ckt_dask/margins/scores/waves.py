"""The covariates as waves of their ranks and as cells, which take about a millisecond to make.

Every array is by (column, row), so that each column is one run of memory. The columns are in single
precision, which halves the time of every pass over them.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import add_broken_line, find_segments
from ckt_dask.rows.checks.copies import row_hashes
from ckt_dask.rows.tables import distinct, tally

# A number's ranks are listed at no more values, so that they stay in the processor's cache.
_MOST_VALUES = 4096
# Covariates with few values form cells while those have so many rows on average: the first figure
# for numbers beside a smooth one, and the second otherwise. Cells hold any interaction exactly, and
# each costs one row's worth of power.
_ROWS_PER_CELL, _FEWEST_PER_CELL = 8, 2.4
# A lone number gets so many waves for each cube root of the rows. More follow a quicker curve, and
# cost time. Set on benchmarks/independence.py, as are the next three.
_WAVES_PER_ROOT = 3.2
# The waves may have this share of the rows' degrees of freedom, and so may each block of products.
_SHARE_OF_ROWS = 0.22
_MOST_PRODUCTS, _MOST_TRIPLES, _MOST_SLOPES = 200, 120, 300
# So many of a category's commonest labels enter products, and so many labels or cells may modify
# a dependence.
_CROSSED_LABELS, _MODIFYING_LABELS = 6, 32
# So many waves share a penalty, and the quicker ones another, so that a smooth curve costs few.
_SLOW_WAVES = 3
# The numbers of the blocks of products, among a basis's columns.
PRODUCTS, TRIPLES = 3, 4
# The weights of the slowest waves along which a dependence may change.
_MODIFYING_WAVES = np.array([1.0, 0.8, 0.5], np.float32)[:, None]


class Detail(NamedTuple):
    """The most waves that a lone number gets, and the most cells that covariates may form."""

    waves: int = 40
    cells: int = _MOST_VALUES // 2


def waves_of(shares: Array, count: int) -> Array:
    """The slowest cosines of values between 0 and 1, with a new first axis for their turns."""
    waves = np.empty((count + 1, *shares.shape), np.float32)
    waves[0] = 1
    waves[1:2] = np.cos(np.pi * shares, dtype=np.float32)
    twice_slowest = 2 * waves[min(count, 1)]
    for turn in range(2, count + 1):
        # Chebyshev's recurrence.
        np.multiply(twice_slowest, waves[turn - 1], out=waves[turn])
        waves[turn] -= waves[turn - 2]
    return waves[1:]


@dataclass(frozen=True)
class Spacing:
    """Gives any number its midrank among some `values`, as a share."""

    values: Array
    ranks: Array

    @classmethod
    def with_ranks(cls, x: Array) -> tuple["Spacing", Array]:
        """That of a sample, and the sample's own ranks."""
        values, inverse, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / len(x)
        if len(values) <= _MOST_VALUES:
            return cls(values, ranks), ranks[inverse]
        # More densely in the tails, where the values lie far apart.
        shares = np.sin(np.linspace(0, np.pi / 2, _MOST_VALUES)) ** 2
        kept = np.unique(np.searchsorted(ranks, shares).clip(max=len(values) - 1))
        spacing = cls(values[kept], ranks[kept])
        return spacing, spacing(x)

    def __call__(self, x: Array) -> Array:
        ranks = np.zeros((len(x), 1))
        segments = find_segments(np.ascontiguousarray(x, float), self.values)
        add_broken_line(ranks, *segments, self.ranks[:, None])
        return ranks[:, 0]

    def plain(self, x: Array) -> Array:
        """The values themselves, on a scale of about 1. A heavy tail stays, but no wild value."""
        low, high = np.interp([0.01, 0.99], self.ranks, self.values)
        reach = high - low
        return 4 * (np.clip(x, low - 5 * reach, high + 5 * reach) - low) / (reach or 1.0)


@dataclass(frozen=True)
class Basis:
    """The covariates at some rows.

    Attributes
    ----------
    ranks, normal : each number's ranks, and their normal scores.
    cell : numbers the rows' cells, with one number more for all that the sample lacked.
    columns : those of a regression, in blocks of these `widths`. The blocks are the plain shapes,
        the slow waves, the quick ones, the products of two covariates, those of three, and the
        labels' own slopes.
    modifiers : the columns along which a dependence may change, in sets of `set_sizes`. There is a
        set for each covariate, one for their products, and one for the cells of several.
    """

    ranks: Array
    normal: Array
    cell: Array
    columns: Array
    widths: list[int]
    modifiers: Array
    set_sizes: tuple[int, ...]


@dataclass(frozen=True)
class Waves:
    """What a sample has taught of the covariates, by which any rows get their `Basis`.

    Attributes
    ----------
    numbers, labels : by column of the matrix, a number's spacing or the labels from the commonest.
    in_cells : the columns whose combinations are the `cells`, which lists their hashes.
    cell_rows : how many of the sample's rows each has.
    n_spare : the sample's rows, less one for each cell and each label outside them.
    most_waves : those of a lone number.
    means : those of the modifiers.
    """

    numbers: dict[int, Spacing]
    labels: dict[int, Array]
    in_cells: tuple[int, ...]
    cells: Array
    cell_rows: Array
    n_spare: int
    most_waves: int
    means: Array | float = 0.0

    @classmethod
    def with_basis(cls, matrix: Array, is_label: Array, detail: Detail) -> tuple["Waves", Basis]:
        """From a sample by (row, covariate), and with its own basis. A constant is left out."""
        numbers, labels, ranks = {}, {}, []
        for j, x in enumerate(matrix.T):
            if x.min() == x.max():
                continue
            if is_label[j]:
                values, counts = np.unique(x, return_counts=True)
                labels[j] = values[np.argsort(-counts, kind="stable")]
            else:
                numbers[j], own = Spacing.with_ranks(x)
                ranks.append(own)
        n_values = {j: len(own.values) for j, own in numbers.items()}
        in_cells = _choose_cells(matrix, n_values, labels, detail.cells)
        cells, cell_rows = tally(_hashes(matrix, in_cells))
        n_dummies = sum(len(own) for j, own in labels.items() if j not in in_cells)
        n_spare = len(matrix) - len(cells) - n_dummies
        waves = cls(numbers, labels, in_cells, cells, cell_rows, n_spare, detail.waves)

        basis = waves._at_ranks(matrix, np.reshape(ranks, (len(numbers), len(matrix))))
        means = basis.modifiers.mean(axis=1, keepdims=True)
        return replace(waves, means=means), replace(basis, modifiers=basis.modifiers - means)

    def at(self, matrix: Array) -> Basis:
        ranks = [spacing(matrix[:, j]) for j, spacing in self.numbers.items()]
        return self._at_ranks(matrix, np.reshape(ranks, (len(ranks), len(matrix))))

    @property
    def is_smooth(self) -> Array:
        """By number: whether it needs waves, as the cells do not hold it."""
        return np.array([j not in self.in_cells for j in self.numbers], bool)

    def _at_ranks(self, matrix: Array, ranks: Array) -> Basis:
        n_rows = len(matrix)
        normal = special.ndtri(ranks).astype(np.float32)
        slow = waves_of(ranks, len(_MODIFYING_WAVES))
        dummies = {
            j: (matrix[:, j] == own[:, None]).astype(np.float32) for j, own in self._labels_in_use()
        }

        smooth = np.flatnonzero(self.is_smooth)
        outside = [(j, own) for j, own in self.numbers.items() if j not in self.in_cells]
        plain = [spacing.plain(matrix[:, j]) for j, spacing in outside]
        waves = self._own_waves(ranks[smooth], normal[smooth])
        levels = [own / 2 for j, own in dummies.items() if j not in self.in_cells]
        blocks: list[list[Array]] = [
            [normal[smooth], np.reshape(plain, (len(plain), n_rows))],
            [normal[smooth] ** 2 / 2, *waves[:_SLOW_WAVES], *levels],
            list(waves[_SLOW_WAVES:]),
            self._products(normal, slow, dummies),
            self._triples(normal),
            self._slopes(normal, dummies),
        ]
        columns = np.concatenate([part for block in blocks for part in block], dtype=np.float32)
        widths = [sum(map(len, block)) for block in blocks]

        cell = self._cell(matrix)
        sets = self._modifying_sets(slow, list(dummies.values()), cell)
        modifiers = np.concatenate([np.empty((0, n_rows)), *sets], dtype=np.float32) - self.means
        return Basis(ranks, normal, cell, columns, widths, modifiers, tuple(map(len, sets)))

    def _modifying_sets(self, slow: Array, dummies: list[Array], cell: Array) -> list[Array]:
        sets = [own * _MODIFYING_WAVES for own in slow.swapaxes(0, 1)]
        sets += [own[:_MODIFYING_LABELS] for own in dummies]
        # A category enters the products by whether a row has its commonest label.
        leading = np.vstack([slow[0], *(2 * own[0] - 1 for own in dummies)])
        if len(leading) > 1:
            first, second = np.triu_indices(len(leading), 1)
            sets.append(leading[first] * leading[second])
        if len(self.in_cells) > 1:
            commonest = np.argsort(-self.cell_rows, kind="stable")[:_MODIFYING_LABELS]
            sets.append(cell == commonest[:, None])
        return sets

    def _labels_in_use(self) -> list[tuple[int, Array]]:
        """Each category's labels that need a dummy."""
        most = max(_MODIFYING_LABELS, self._n_sloping)
        return [(j, own[:most] if j in self.in_cells else own) for j, own in self.labels.items()]

    @property
    def _n_sloping(self) -> int:
        """So many of each category's commonest labels have a slope of their own in each number."""
        affordable = min(_SHARE_OF_ROWS * self.n_spare, _MOST_SLOPES)
        n_couples = int(self.is_smooth.sum()) * len(self.labels)
        return int(affordable / n_couples) if n_couples else 0

    def _cell(self, matrix: Array) -> Array:
        if not self.in_cells:
            return np.zeros(len(matrix), np.int64)
        hashes = _hashes(matrix, self.in_cells)
        cell = np.searchsorted(self.cells, hashes)
        is_known = self.cells[cell.clip(max=len(self.cells) - 1)] == hashes
        return np.where(is_known, cell, len(self.cells))

    def _own_waves(self, ranks: Array, normal: Array) -> Array:
        """By (turn, number, row).

        They run along a mean of the rank and its normal score, so that a thin tail gets some too.
        """
        n_numbers = max(len(ranks), 1)
        n_spare = max(self.n_spare, 1)
        wanted = min(_WAVES_PER_ROOT * n_spare ** (1 / 3), self.most_waves) / n_numbers**0.25
        count = int(min(wanted, _SHARE_OF_ROWS * n_spare / n_numbers))
        reach = -special.ndtri(0.5 / (n_spare + 1))
        places = (ranks + 0.5 + normal.clip(-reach, reach) / reach / 2) / 2
        waves = waves_of(places, count)
        waves /= np.arange(1, count + 1, dtype=np.float32)[:, None, None]
        return waves

    def _products(self, normal: Array, slow: Array, dummies: dict[int, Array]) -> list[Array]:
        """Of every two covariates, with as many columns of each as the rows afford."""
        affordable = min(_SHARE_OF_ROWS * self.n_spare, _MOST_PRODUCTS)
        order = [*self.numbers, *self.labels]
        couples = [own for own in combinations(order, 2) if not set(own) <= set(self.in_cells)]
        if not couples:
            return []
        shapes = np.stack([normal / 2, slow[1] / 2, slow[0] / 2], axis=1)
        for rank in range(len(slow), 0, -1):
            factors = dict(zip(self.numbers, shapes[:, :rank], strict=True))
            n_labels = _CROSSED_LABELS * rank // len(slow)
            factors |= {j: own[:n_labels] for j, own in dummies.items()}
            if sum(len(factors[a]) * len(factors[b]) for a, b in couples) <= affordable:
                crossed = (factors[a][:, None] * factors[b] for a, b in couples)
                return [own.reshape(-1, own.shape[-1]) for own in crossed]
        return []

    def _slopes(self, normal: Array, dummies: dict[int, Array]) -> list[Array]:
        smooth = normal[self.is_smooth]
        crossed = (own[: self._n_sloping, None] * smooth for own in dummies.values())
        return [own.reshape(-1, normal.shape[1]) for own in crossed]

    def _triples(self, normal: Array) -> list[Array]:
        affordable = min(_SHARE_OF_ROWS * self.n_spare / 2, _MOST_TRIPLES)
        if not self.is_smooth.any() or not 0 < comb(len(normal), 3) <= affordable:
            return []
        first, second, third = np.transpose(list(combinations(range(len(normal)), 3)))
        return [normal[first] * normal[second] * normal[third] / 4]


def _choose_cells(
    matrix: Array, n_values: dict[int, int], labels: dict[int, Array], most: int
) -> tuple[int, ...]:
    """The columns that form cells, at `most` so many. `n_values` is by numeric column.

    Those with the most values come first, since waves and dummies would serve them worst. The
    widest category is always among them.
    """
    sparing, ample = (min(len(matrix) / own, most) for own in (_ROWS_PER_CELL, _FEWEST_PER_CELL))
    coarse = sorted((j for j in n_values if n_values[j] <= sparing), key=lambda j: -n_values[j])
    of_numbers = ample if len(coarse) == len(n_values) else sparing
    chosen, n_cells = tuple[int, ...](), 1
    for j in [*sorted(labels, key=lambda j: -len(labels[j])), *coarse]:
        n_finer = len(distinct(_hashes(matrix, (*chosen, j))))
        affordable = max(ample if j in labels else of_numbers, n_cells)
        if n_finer <= affordable or (j in labels and not chosen):
            chosen, n_cells = (*chosen, j), n_finer
    return chosen


def _hashes(matrix: Array, columns: tuple[int, ...]) -> Array:
    """The same for rows that are equal in these columns."""
    return row_hashes(matrix.T[list(columns)]) if columns else np.zeros(len(matrix), np.uint64)
