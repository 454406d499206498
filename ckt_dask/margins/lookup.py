"""A fitted sum of the margins' terms, read from tables: it is wanted at every row of the input.

Each number's terms become one broken line. It is exact at the sampled values, which lie densely
wherever there are other rows.
"""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import add_broken_line, find_segments
from ckt_dask.margins.basis import MarginBasis, Smooth

_GRID = np.linspace(0, 1, 513)

# By column of a matrix: the segment that each value lies in, and how far along it.
Segments = dict[int, tuple[Array, Array]]


@dataclass(frozen=True)
class Lookup:
    """`basis.columns(matrix) @ coef`. Each term has its knots, or None for labels, and values."""

    basis: MarginBasis
    intercept: Array
    tables: tuple[tuple[Array | None, Array], ...]
    further: Array

    @classmethod
    def of(cls, basis: MarginBasis, coef: Array) -> "Lookup":
        """`coef` is by (column, curve)."""
        tables, start = list[tuple[Array | None, Array]](), 1
        for term in basis.terms:
            own = coef[start : start + term.roughness().shape[1]]
            start += len(own)
            if isinstance(term, Smooth):
                knots = np.unique(np.r_[term.values, term.fence, term.scaling.invert(_GRID)])
                tables.append((knots, term.times(knots, own)))
            else:
                tables.append((None, own))
        return cls(basis, coef[0], tuple(tables), coef[start:])

    def __call__(self, matrix: Array, known: Segments | None = None) -> Array:
        """Bases of the same sampled columns have the same knots, and can share what is `known`."""
        total, known = np.tile(self.intercept, (len(matrix), 1)), {} if known is None else known
        for j, (knots, values) in enumerate(self.tables):
            if knots is None:
                total += values[matrix[:, j].astype(np.int64)]
                continue
            if j not in known:
                known[j] = find_segments(np.ascontiguousarray(matrix[:, j]), knots)
            add_broken_line(total, *known[j], values)
        if len(self.further):
            total += np.hstack(self.basis.further(matrix)) @ self.further
        return total
