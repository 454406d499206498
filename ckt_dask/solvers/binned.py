"""A regression's sums from tables of one or two covariates, for columns that are broken lines.

As in mgcv's `bam(discrete=TRUE)`, a row then costs the same however many columns a covariate has.
Here it is shared between the two knots around it, so no value is rounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.margins import add_at_knots, add_at_two_knots
from ckt_dask.loops.searching import add_broken_line
from ckt_dask.solvers.design import Design


@dataclass(frozen=True)
class Lines:
    """One covariate's columns, which are the broken lines through `heights`, by (knot, column).

    Each row lies a `part` of the way along a `segment`, and every segment has a knot after it.
    """

    segment: Array
    part: Array
    heights: Array

    @staticmethod
    def of_labels(label: Array, n_labels: int) -> "Lines":
        """A dummy for each."""
        return _Dummies(
            label.astype(np.int64), np.zeros(len(label)), np.eye(n_labels + 1, n_labels)
        )

    def at(self, some: slice | Array) -> Array:
        segment = self.segment[some]
        out = np.zeros((len(segment), self.heights.shape[1]))
        add_broken_line(out, segment, self.part[some], self.heights)
        return out

    def crossed(self, values: Array, run: slice = slice(None)) -> Array:
        """By (knot, column of `values`), for a `run` of the rows."""
        sums = np.zeros((len(self.heights), values.shape[1]))
        add_at_knots(sums, self.segment[run], self.part[run], values)
        return sums

    def gram(self, other: "Lines", weight: Array) -> Array:
        sums = np.zeros((len(self.heights), len(other.heights)))
        add_at_two_knots(sums, self.segment, self.part, other.segment, other.part, weight)
        return self.by_column(other.by_column(sums.T).T)

    def by_column(self, sums: Array) -> Array:
        """The columns' sums, from those by knot on a first axis."""
        return self.heights.T @ sums

    def by_knot(self, coef: Array) -> Array:
        """The heights of the columns' sum with these coefficients, by (knot, response)."""
        return self.heights @ coef


class _Dummies(Lines):
    """Each label is a knot, so its heights need not be multiplied."""

    def by_column(self, sums: Array) -> Array:
        return sums[:-1]

    def by_knot(self, coef: Array) -> Array:
        return np.vstack([coef, np.zeros(coef.shape[1])])

    def sparse_at(self, some: slice | Array) -> sparse.csr_array:
        label = self.segment[some]
        entries = np.ones(len(label)), label, np.arange(len(label) + 1)
        return sparse.csr_array(entries, (len(label), len(self.heights)))[:, :-1]


class BinnedDesign:
    """As a `Design`. It has the columns of some `lines` and then the `dense` ones, in any order.

    `places` has the number that each of those columns gets.
    """

    def __init__(self, lines: Sequence[Lines], dense: Design, places: Array) -> None:
        self._lines = lines
        self._dense = dense
        self._order = np.argsort(places)
        *self._of_lines, self._of_dense = np.split(
            places, np.cumsum([own.heights.shape[1] for own in lines], dtype=int)
        )

    def make(self, some: slice | Array) -> Array:
        dense, dummies, places = self.with_sparse_dummies(some)
        return np.hstack([dense, dummies.toarray()]).take(np.argsort(places), axis=1)

    def with_sparse_dummies(self, some: slice | Array) -> tuple[Array, sparse.csr_array, Array]:
        """Some rows' dense columns, their labels' dummies, and the places of both in turn."""
        dense, of_dense = [self._dense.make(some)], [self._of_dense]
        dummies, of_dummies = [sparse.csr_array((len(dense[0]), 0))], []
        for own, columns in zip(self._lines, self._of_lines, strict=True):
            if isinstance(own, _Dummies):
                dummies.append(own.sparse_at(some))
                of_dummies.append(columns)
            else:
                dense.append(own.at(some))
                of_dense.append(columns)
        places = np.concatenate(of_dense + of_dummies)
        return np.ascontiguousarray(np.hstack(dense)), sparse.hstack(dummies, "csr"), places

    def __matmul__(self, coef: Array) -> Array:
        by_response = coef.reshape(len(coef), -1)
        total = np.ascontiguousarray(self._dense @ by_response[self._of_dense])
        for own, columns in zip(self._lines, self._of_lines, strict=True):
            add_broken_line(total, own.segment, own.part, own.by_knot(by_response[columns]))
        return total.reshape(-1, *coef.shape[1:])

    def crossed(self, values: Array) -> Array:
        """`columns.T @ values`, for values by (row, response)."""
        values = np.ascontiguousarray(values)
        parts = [own.by_column(own.crossed(values)) for own in self._lines]
        return np.vstack([*parts, self._dense.crossed(values)])[self._order]

    def gram(self, weight: Array) -> Array:
        gram = np.empty((len(self._order),) * 2)

        def fill(first: Array, second: Array, block: Array) -> None:
            gram[np.ix_(first, second)] = block
            gram[np.ix_(second, first)] = block.T

        each = list(zip(self._lines, self._of_lines, strict=True))
        for (one, first), (other, second) in combinations_with_replacement(each, 2):
            fill(first, second, one.gram(other, weight))
        sums = [np.zeros((len(own.heights), len(self._of_dense))) for own in self._lines]
        for run, columns in self._dense.runs():
            weighted = np.multiply(columns, weight[run, None], order="C")
            for total, own in zip(sums, self._lines, strict=True):
                total += own.crossed(weighted, run)
        for total, (own, columns) in zip(sums, each, strict=True):
            fill(columns, self._of_dense, own.by_column(total))
        fill(self._of_dense, self._of_dense, self._dense.gram(weight))
        return gram
