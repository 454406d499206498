"""Every row's exact sums over all the other rows, wherever they are held: for a plain measure.

Each variable is cut into ranges, and a value at a cut is a class of its own. A table of the classes
settles the pairs that differ in both. The others are counted within a range of the first variable,
and then of the second. Rows at a cut are tied there, so no block has to hold all of a common value.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled.sums import WIDTH
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import COUNT, N_SUMS, SIGNED, SQUARE, TOTAL, UNTIED, UNTIED1, UNTIED2
from ckt_dask.measures.definitions import MEASURES, Labels
from ckt_dask.pairs.pairing import Pairing, Reach
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.sorting.shuffle import shuffle
from ckt_dask.pairs.tally import Counter, Request, Tally
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

_STAGE = "Counting pairs"
# A row's effect on the others' ranks is taken in so many bins of its own.
_RANK_BINS = 1024


class _Everyone(Pairing):
    description, reach = "all", Reach()


class EveryPair(CountedPairs):
    """All the pairs of rows that have no covariate, those within a group or a time included."""

    def __init__(self, rows: PreparedRows, rule: str) -> None:
        super().__init__(_Everyone(rows), rule, 1, labels=Labels(MEASURES[rule].graded))

    def _tallies(self, request: Request) -> list[Delayed]:
        rows, runner, graded = self.rows, self.runner, self.labels.graded
        n_blocks, blocks = ceil(rows.n_rows / runner.block_rows(rows.n_rows)), rows.reading.blocks
        classes = _Classes(runner.call(_STAGE, _cuts, rows.sample(), n_blocks=n_blocks), n_blocks)
        n_stretches = request.n_stretches
        each = [task(_totals, own, classes=classes, n_stretches=n_stretches) for own in blocks]
        (totals,) = runner.compute(_STAGE, [combine(_add, each)])
        for variable in range(2):
            route = partial(classes.route, variable=variable)
            finish = partial(_within, classes=classes, variable=variable, graded=graded)
            blocks = shuffle(runner, blocks, rows.n_rows, n_blocks, route, finish)[0]
        table, squares, by_stretch = totals
        whole = _Whole(classes, table, float(squares), rows.n_rows, by_stretch)
        if graded:
            (binned,) = runner.compute(_STAGE, [combine(sum, [task(whole.bin, b) for b in blocks])])
            whole = replace(whole, binned=binned)
        return [task(whole.tally, block, request=request) for block in blocks]


@dataclass(frozen=True)
class _Classes:
    """Class 2 i lies between a variable's cuts i - 1 and i, and class 2 i + 1 is cut i itself."""

    cuts: tuple[Array, ...]
    n_blocks: int

    def of(self, rows: Rows, variable: int) -> Array:
        cuts, y = self.cuts[variable], rows.y[:, variable]
        return np.searchsorted(cuts, y, "left") + np.searchsorted(cuts, y, "right")

    def route(self, rows: Rows, bounds: Array, variable: int) -> Array:
        own = self.of(rows, variable)
        block = np.where(own % 2, rows.position % self.n_blocks, own // 2)
        return np.searchsorted(bounds, block, "right")


def _cuts(sample: Rows, n_blocks: int) -> tuple[Array, ...]:
    at = np.arange(1, n_blocks) * len(sample) // n_blocks
    return tuple(np.unique(np.sort(y)[at]) for y in sample.y.T)


def _totals(rows: Rows, classes: _Classes, n_stretches: int) -> list[Array]:
    """The weight by the two classes, its sum of squares, and the weight by stretch of time."""
    (n_first, n_second), weight = (2 * len(cuts) + 1 for cuts in classes.cuts), rows.weights
    cell = classes.of(rows, 0) * n_second + classes.of(rows, 1)
    table = np.bincount(cell, weight, n_first * n_second).reshape(n_first, n_second)
    timed = np.zeros(0) if rows.stretch is None else np.bincount(rows.stretch, weight, n_stretches)
    return [1.0 * table, weight @ weight, 1.0 * timed]


def _add(parts: list[list[Array]]) -> list[Array]:
    return [np.sum(own, axis=0) for own in zip(*parts, strict=True)]


def _within(pieces: list[Rows], classes: _Classes, variable: int, graded: bool) -> Rows:
    """The rows, with their sums within this variable's range added to their `marks`.

    Those are the channels, or for ranks, the weight below less the weight above in each variable.
    """
    rows = concatenate(pieces)
    marks = np.zeros((len(rows), 2 if graded else N_SUMS)) if rows.marks is None else rows.marks
    marks, inside = marks.copy(), np.flatnonzero(classes.of(rows, variable) % 2 == 0)
    some = rows.take(inside)
    if graded:
        marks[inside, variable] = balance(some.y[:, variable], some.weights)
    elif len(some) > 1:
        # The pairs within a range of the first variable have been counted already.
        first = 1.0 * classes.of(some, 0) if variable else some.x1
        whole, only = Pieces.arrange(first, some.x2, np.array([0, len(some)])), np.zeros(1, int)
        sums = whole.row_sums(some.weights, only, only, np.ones(1))[0]
        for channel in (SIGNED, UNTIED, (UNTIED1, UNTIED2)[variable]):
            marks[inside, channel] += sums[:, channel]
    return replace(rows, marks=marks)


def balance(values: Array, weight: Array) -> Array:
    """For each value, the weight of the lower ones less that of the higher ones."""
    same = np.unique(values, return_inverse=True)[1]
    return _balances(np.bincount(same, weight))[same]


def _balances(weight: Array, axis: int = 0) -> Array:
    return 2 * np.cumsum(weight, axis) - weight - weight.sum(axis, keepdims=True)


@dataclass(frozen=True)
class _Whole:
    """What a block needs of all the rows. `binned` is as `bin` gives it, and only for ranks."""

    classes: _Classes
    table: Array
    squares: float
    n_rows: int
    by_stretch: Array
    binned: Array | None = None

    def tally(self, rows: Rows, request: Request) -> Tally:
        if not len(rows):
            return Tally()
        weight, counter = rows.weights, Counter(request, rows, ())
        sums = self._of_signs(rows) if self.binned is None else self._of_ranks(rows, self.binned)
        # A copy that stands for many rows is a partner of all but one of them.
        itself = weight if rows.multiplicity is None else weight / rows.multiplicity
        sums[:, TOTAL] = weight * (self.table.sum() - itself)
        sums[:, SQUARE] = weight**2 * np.maximum(self.squares - weight**2, 0)
        counter.sums[0, 0, :N_SUMS] = sums[:, :N_SUMS].sum(axis=0) / 2
        counter.sums[0, 0, COUNT] = len(rows) * (self.n_rows - 1) / 2
        counter.place[0, 0] = counter.sums[0, 0, TOTAL]
        if counter.lags.size:
            lags = np.correlate(self.by_stretch, self.by_stretch, "full")[-len(self.by_stretch) :]
            counter.lags[0] = np.append(lags[0] / 2, lags[1:])
        counter.close_rows(0, sums)
        return counter.tally()

    def _of_signs(self, rows: Rows) -> Array:
        table, at = self.table, (self.classes.of(rows, 0), self.classes.of(rows, 1))
        one, other = (table.sum() - table.sum(axis, keepdims=True) for axis in (1, 0))
        between = {
            SIGNED: _balances(_balances(table), 1),
            UNTIED: one + other - table.sum() + table,
            UNTIED1: one + 0 * table,
            UNTIED2: other + 0 * table,
        }
        sums = np.zeros((len(rows), SQUARE + 1))
        sums[:, :N_SUMS] = rows.marks
        for channel, own in between.items():
            sums[:, channel] += rows.weights * own[at]
        return sums

    def _ranks(self, rows: Rows) -> tuple[Array, Array]:
        """By (variable, row): the midranks, from -1 to 1, and their bins."""
        assert rows.marks is not None
        between = [_balances(self.table.sum(1 - v))[self.classes.of(rows, v)] for v in range(2)]
        ranks = (between + rows.marks.T) / self.table.sum()
        return ranks, ((ranks + 1) / 2 * _RANK_BINS).astype(np.int64).clip(0, _RANK_BINS - 1)

    def bin(self, rows: Rows) -> Array:
        """By (variable, sum, bin of its rank): the weight times 1, each rank and their products."""
        ranks, bins = self._ranks(rows)
        each = rows.weights * [np.ones(len(rows)), *ranks, *ranks**2, ranks[0] * ranks[1]]
        return 1.0 * np.array([[np.bincount(own, x, _RANK_BINS) for x in each] for own in bins])

    def _of_ranks(self, rows: Rows, binned: Array) -> Array:
        """A row counts through its own ranks, and through what it does to all the others'.

        Each channel is written so that its mean is the sum over the pairs, and a row's departure
        from that mean is the row's influence.
        """
        (ranks, bins), total = self._ranks(rows), self.table.sum()
        # By (variable, whose rank, bin): the mean of that rank times the sign against the bin.
        pulls = -_balances(binned[:, 1:3], 2) / total
        means = np.sum(pulls * binned[:, :1], axis=2) / total
        sums = np.zeros((len(rows), WIDTH))
        for channel, (a, b) in {SIGNED: (0, 1), UNTIED1: (0, 0), UNTIED2: (1, 1)}.items():
            moved = pulls[a, b, bins[a]] + pulls[b, a, bins[b]] - means[a, b] - means[b, a]
            moved += binned[0, 3 + a if a == b else 5].sum() / total
            sums[:, channel] = 3 / 2 * rows.weights * total * (ranks[a] * ranks[b] + moved)
        return sums
