"""Loops that add listed pairs into cells, and rows' sums into the makings of a variance.

Every sum over pairs has the same channels. Each is a sum of the pair's weight V times:

    TOTAL     1
    SIGNED    the label W: 1 concordant, -1 discordant, 0 tied
    UNTIED    |W|
    UNTIED1   1 unless the pair is tied in X1
    UNTIED2   1 unless the pair is tied in X2

A sixth channel holds the number of pairs (COUNT) in a cell, and the sum of V^2 (SQUARE) in a row.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.hashing import mix

TOTAL, SIGNED, UNTIED, UNTIED1, UNTIED2, COUNT = range(6)
SQUARE = COUNT
N_SUMS = 5

# A pair's outcome is 3 (s1 + 1) + (s2 + 1), for the signs s1 and s2 of its two differences.
OUTCOMES = np.array(
    [[1, a * b, abs(a * b), abs(a), abs(b)] for a in (-1, 0, 1) for b in (-1, 0, 1)], float
)

# Groups, and pairs of groups, are hashed into buckets with a random sign. The buckets' sums of
# squares are unbiased for the groups' own, at a size that does not grow with the data.
GROUP_BUCKETS, LINK_BUCKETS = 256, 128


@compiled
def outcomes(x1: Array, x2: Array, first: Array, second: Array) -> Array:
    out = np.empty(len(first), np.int8)
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        sign1 = np.int64(x1[j] > x1[i]) - np.int64(x1[j] < x1[i])
        sign2 = np.int64(x2[j] > x2[i]) - np.int64(x2[j] < x2[i])
        out[pair] = 3 * sign1 + sign2 + 4
    return out


@compiled
def add_to_cells(
    sums: Array,
    member: Array,
    first: Array,
    second: Array,
    cell: Array,
    outcome: Array,
    weight: Array,
) -> None:
    """Add the pairs whose two rows are both members to their cells."""
    chosen, n_chosen = np.empty(len(first) + 1, np.int64), 0
    for pair in range(len(first)):
        chosen[n_chosen] = pair
        n_chosen += member[first[pair]] & member[second[pair]]
    for pair in chosen[:n_chosen]:
        for channel in range(N_SUMS):
            sums[cell[pair], channel] += weight[pair] * OUTCOMES[outcome[pair], channel]
        sums[cell[pair], COUNT] += 1


@compiled
def add_to_rows(row_sums: Array, row: Array, outcome: Array, weight: Array) -> None:
    for pair in range(len(row)):
        for channel in range(N_SUMS):
            row_sums[row[pair], channel] += weight[pair] * OUTCOMES[outcome[pair], channel]
        row_sums[row[pair], SQUARE] += weight[pair] * weight[pair]


@compiled
def add_to_sketch(
    sketch: Array, one: Array, other: Array, cell: Array, outcome: Array, weight: Array
) -> None:
    """Add each pair to the buckets of its two groups, and to the bucket of the two together."""
    for pair in range(len(cell)):
        link = mix(one[pair] + other[pair])
        for hashed, offset, size in (
            (one[pair], 0, GROUP_BUCKETS),
            (other[pair], 0, GROUP_BUCKETS),
            (link, GROUP_BUCKETS, LINK_BUCKETS),
        ):
            bucket = offset + np.int64(hashed >> np.uint64(8)) % size
            signed = weight[pair] * (2.0 * np.int64(hashed & np.uint64(1)) - 1)
            for channel in range(N_SUMS):
                sketch[cell[pair], bucket, channel] += signed * OUTCOMES[outcome[pair], channel]


@compiled
def add_by_stretch(sums: Array, cell: Array, stretch: Array, row_sums: Array) -> None:
    """Add each row's sums to its own cell and stretch of time."""
    for i in range(len(cell)):
        for channel in range(N_SUMS):
            sums[cell[i], stretch[i], channel] += row_sums[i, channel]


@compiled
def add_moments(moments: Array, load: Array, z: Array, cell: Array, row_sums: Array) -> None:
    """Add each row's S S' minus half its pairs' s s' to its cell; S sums the pairs' channels s.

    `load` takes the row's total weight B, B^2, its sum of V^2, and B z.
    """
    for i in range(len(cell)):
        total, c = row_sums[i, TOTAL], cell[i]
        if total <= 0:
            continue
        half = row_sums[i, SQUARE] / total / 2
        for a in range(N_SUMS):
            for b in range(a, N_SUMS):
                moments[c, a, b] += (
                    row_sums[i, a] * row_sums[i, b] - half * row_sums[i, _PRODUCT[a, b]]
                )
        load[c, 0] += total
        load[c, 1] += total * total
        load[c, 2] += row_sums[i, SQUARE]
        for a in range(z.shape[1]):
            load[c, 3 + a] += total * z[i, a]


# The product of two channels of one pair is again one of its channels.
_PRODUCT = np.array(
    [
        [TOTAL, SIGNED, UNTIED, UNTIED1, UNTIED2],
        [SIGNED, UNTIED, SIGNED, SIGNED, SIGNED],
        [UNTIED, SIGNED, UNTIED, UNTIED, UNTIED],
        [UNTIED1, SIGNED, UNTIED, UNTIED1, UNTIED],
        [UNTIED2, SIGNED, UNTIED, UNTIED, UNTIED2],
    ]
)
