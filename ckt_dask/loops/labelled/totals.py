"""Add labelled pairs into the totals of both their rows."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.pooling import TOTAL, UNTIED, UNTIED1, UNTIED2

# A pair has a signed weight s, a counted weight w and a full one v. These sum s, w and v, four of
# their products, the partners' own weights and their number.
S, W, V, SS, SW, WW, VV, PARTNERS, COUNT = range(9)
N_TOTALS = 9


@compiled
def add_to_totals(
    totals: Array,
    values: Array,
    own_weight: Array,
    rule: Array,
    first: Array,
    second: Array,
    labels: Array,
    weight: Array,
) -> None:
    """`rule` has the channels' weights by row. The last `totals` sum w times partners' `values`."""
    for pair in range(len(first)):
        i, j = np.uint64(first[pair]), np.uint64(second[pair])
        a, b, v = labels[0, pair], labels[1, pair], weight[pair]
        s = v * a * b
        w = rule[i, TOTAL] + rule[i, UNTIED] * (a * b) ** 2
        w = v * (w + rule[i, UNTIED1] * a * a + rule[i, UNTIED2] * b * b)
        for row, partner in ((i, j), (j, i)):
            sums = s, w, v, s * s, s * w, w * w, v * v, own_weight[partner], 1.0
            for total in range(N_TOTALS):
                totals[row, total] += sums[total]
            for column in range(values.shape[1]):
                totals[row, N_TOTALS + column] += w * values[partner, column]
