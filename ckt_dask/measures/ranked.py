"""The rows' scores for any number of couples, from variables that are each sorted once.

These are the jackknife's pseudo-values, as in `row_scores`, but of the measure's numerator and its
denominator apart. So they can be taken around any tau that is to be tested.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ckt_dask.loops import ranked
from ckt_dask.loops.compiled import Array
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.measures.ranks import rank_moments
from ckt_dask.measures.signs import sign_moments
from ckt_dask.rows.tables import Arrays

_RULES = {"b": ranked.TAU_B, "a": ranked.TAU_A, "drop": ranked.GAMMA, "spearman": ranked.RHO}


class CoupleScores(NamedTuple):
    """The measure over some rows is the sum of their `signed` over the sum of their `counted`.

    Attributes
    ----------
    signed, counted : by (couple, row). A row that lacks a variable, or a partner, has 0s.
    sums : by (quantity, couple, cell). The quantities are `signed` and `counted`, their three
        products, the rows that have both variables, and the two parts of the variance of the sum
        of `signed` if the variables were independent. Those parts are as in `RowMoments`.
    """

    signed: Array
    counted: Array
    sums: Array


@dataclass(frozen=True)
class Ranked(Arrays):
    """Each array is by (variable, row). Two rows pair if they share a piece in both variables.

    Attributes
    ----------
    box : numbers the parts in which the variable has the same margin. It is -1 for a gap.
    piece : numbers the combinations of a box and one of the parts that all variables share.
    order : the rows by their pieces, and within those by their values.
    rank : how many different values of its piece are below the row's.
    """

    box: Array
    piece: Array
    order: Array
    rank: Array

    @classmethod
    def of(cls, y: Array, part: Array, box: Array) -> "Ranked":
        """`y` and `box` are by (variable, row), and `part` is by row. Both number from 0."""
        box = np.where(np.isnan(y), -1, box)
        piece = part * (box.max() + 2) + box + 1
        order = np.lexsort((y, piece))
        values, pieces = (np.take_along_axis(own, order, axis=1) for own in (y, piece))

        steps = np.zeros(y.shape, np.int32)
        np.cumsum(values[:, 1:] != values[:, :-1], axis=1, out=steps[:, 1:])
        opens_piece = np.diff(pieces, axis=1, prepend=-1) != 0
        at_opening = np.maximum.accumulate(steps * opens_piece, axis=1)
        rank = np.empty(y.shape, np.uint32)
        np.put_along_axis(rank, order, steps - at_opening, axis=1)
        return cls(box.astype(np.int32), piece.astype(np.int32), order.astype(np.uint32), rank)

    def scores(self, couples: Array, cell: Array, weight: Array, rule: str) -> CoupleScores:
        """`cell` numbers the rows' cells, each of which holds whole parts."""
        signed, counted = np.zeros((2, len(couples), len(weight)))
        sums = np.zeros((len(couples), cell.max() + 1, ranked.N_CELL_SUMS))
        variables = self.order, self.piece, self.box, self.rank
        ranked.score_couples(signed, counted, sums, couples, *variables, cell, weight, _RULES[rule])

        untied = sums[..., [ranked.UNTIED1, ranked.UNTIED2]]
        shares = np.maximum(untied / np.maximum(sums[..., [ranked.TOTAL]], 1e-300), 1e-12)
        moments = rank_moments(shares, 0.0) if MEASURES[rule].graded else sign_moments(shares)
        of_pairs = sums[..., ranked.PAIR_SQUARES]
        shared = 4 * moments[0] * (sums[..., ranked.ROW_SQUARES] - of_pairs)
        single = 2 * moments[1] * of_pairs
        of_rows = np.moveaxis(sums[..., : ranked.TOTAL], 2, 0)
        return CoupleScores(signed, counted, np.array([*of_rows, shared, single]))
