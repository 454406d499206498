"""A fitted sum of the margins' terms, read from tables: it is wanted at every row of the input.

Each number's terms become one broken line. It is exact at the sampled values, which lie densely
wherever there are other rows.
"""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import add_broken_line, find_segments
from ckt_dask.margins.basis import MarginBasis, Smooth

# By the identity of some knots and a matrix's column: each value's segment, and how far along it.
Segments = dict[tuple[int, int], tuple[Array, Array]]


@dataclass(frozen=True)
class Lookup:
    """`basis.columns(matrix, hidden) @ coef`, in the precision of those coefficients.

    Attributes
    ----------
    tables : for each term, its knots or None for labels, and the values there.
    crossed : the couples' coefficients, by (curve, factor, other factor).
    of_steps, of_hidden : those of the steps, and of a network's columns.
    """

    basis: MarginBasis
    intercept: Array
    tables: tuple[tuple[Array | None, Array], ...]
    crossed: Array
    of_steps: Array
    of_hidden: Array

    @classmethod
    def of(cls, basis: MarginBasis, coef: Array) -> "Lookup":
        """`coef` is by (column, curve)."""
        intercept, rest = coef[0], coef[1:]
        tables = list[tuple[Array | None, Array]]()
        for term in basis.terms:
            own, rest = np.split(rest, [term.roughness().shape[1]])
            if isinstance(term, Smooth):
                tables.append((term.knots, term.times(term.knots, own).astype(coef.dtype)))
            else:
                tables.append((None, own))

        used = set().union(*basis.couples)
        sizes = [len(term.turns(basis.rank)) * (j in used) for j, term in enumerate(basis.terms)]
        starts = np.cumsum([0, *sizes])
        crossed = np.zeros((coef.shape[1], starts[-1], starts[-1]))
        for a, b in basis.couples:
            own, rest = np.split(rest, [sizes[a] * sizes[b]])
            block = crossed[:, starts[a] : starts[a + 1], starts[b] : starts[b + 1]]
            block[:] = own.T.reshape(block.shape)
        return cls(basis, intercept, tuple(tables), crossed, *np.split(rest, [len(basis.steps)]))

    def __call__(
        self, matrix: Array, known: Segments | None = None, hidden: Array | None = None
    ) -> Array:
        """Terms with the same sampled values have the same knots, and share what is `known`."""
        known = {} if known is None else known
        total = np.repeat(self.intercept[None], len(matrix), axis=0)
        for j, (term, (knots, values)) in enumerate(
            zip(self.basis.terms, self.tables, strict=True)
        ):
            if knots is None:
                total += values[matrix[:, j].astype(np.int64)]
                continue
            assert isinstance(term, Smooth)
            if (key := (id(term.values), j)) not in known:
                known[key] = find_segments(np.ascontiguousarray(matrix[:, j]), knots)
            segment, part = known[key]
            add_broken_line(total, segment, part.astype(total.dtype, copy=False), values)
        if self.basis.couples:
            factors = np.vstack(list(self.basis.slowest(matrix).values()))
            for curve, table in zip(total.T, self.crossed, strict=True):
                curve += np.einsum("ij,ij->j", table @ factors, factors)
        if self.basis.steps:
            total += self.basis.beyond(matrix) @ self.of_steps
        if len(self.of_hidden):
            assert hidden is not None
            total += hidden @ self.of_hidden.astype(hidden.dtype)
        return total
