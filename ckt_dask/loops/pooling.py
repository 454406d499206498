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

TOTAL, SIGNED, UNTIED, UNTIED1, UNTIED2, COUNT = range(6)
SQUARE = COUNT
N_SUMS = 5
# The product of two channels of one pair is again one of its channels.
PRODUCT = np.array(
    [
        [TOTAL, SIGNED, UNTIED, UNTIED1, UNTIED2],
        [SIGNED, UNTIED, SIGNED, SIGNED, SIGNED],
        [UNTIED, SIGNED, UNTIED, UNTIED, UNTIED],
        [UNTIED1, SIGNED, UNTIED, UNTIED1, UNTIED],
        [UNTIED2, SIGNED, UNTIED, UNTIED, UNTIED2],
    ]
)

# A pair's outcome is 3 (s1 + 1) + (s2 + 1), for the signs s1 and s2 of its two differences.
OUTCOMES = np.array(
    [[1, a * b, abs(a * b), abs(a), abs(b)] for a in (-1, 0, 1) for b in (-1, 0, 1)], float
)

# Groups are hashed into buckets with a random sign. The buckets' sums of squares are unbiased for
# the groups' own, at a size that does not grow with the data.
GROUP_BUCKETS = 256


def buckets_of(group: Array) -> tuple[Array, Array]:
    """Each hashed group's bucket, and its sign."""
    bits = group.view(np.int64)
    return bits >> 8 & GROUP_BUCKETS - 1, 2.0 * (bits & 1) - 1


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
def add_places(place: Array, cell: Array, weight: Array, midpoint: Array) -> None:
    """Add each weight, and then its products with the midpoint, to its cell."""
    for a in range(midpoint.shape[1]):
        i = 0
        while i < len(cell):
            at, total, moment = cell[i], 0.0, 0.0
            while i < len(cell) and cell[np.uint64(i)] == at:
                own = weight[np.uint64(i)]
                total, moment, i = total + own, moment + own * midpoint[np.uint64(i), a], i + 1
            place[at, 0] += total if a == 0 else 0.0
            place[at, 1 + a] += moment


@compiled
def add_rows(total: Array, cell: Array, values: Array) -> None:
    """As np.add.at, which takes ten times as long."""
    for i in range(len(cell)):
        for j in range(values.shape[1]):
            total[np.uint64(cell[i]), j] += values[i, j]


@compiled
def add_by_unit(sums: Array, cell: Array, unit: Array, sign: Array, row_sums: Array) -> None:
    """Add each row's sums to its own cell and unit: a stretch of time, or a bucket of groups."""
    for i in range(len(cell)):
        at, own, factor = np.uint64(cell[i]), np.uint64(unit[i]), sign[i]
        for channel in range(N_SUMS):
            sums[at, own, channel] += factor * row_sums[i, channel]


@compiled
def add_moments(moments: Array, load: Array, z: Array, cell: Array, row_sums: Array) -> None:
    """Add each row's S S' minus half its pairs' s s' to its cell; S sums the pairs' channels s.

    `load` takes the row's total weight B, B^2, its sum of V^2, and B z.
    """
    start = 0
    while start < len(cell):
        # A run of rows in one cell is summed in registers. Without ties it has two channels.
        c, stop = cell[start], start
        tt = ts = ss = half_t = half_s = totals = squares = tied_tt = 0.0
        while stop < len(cell) and cell[stop] == c:
            i, stop = np.uint64(stop), stop + 1
            total, signed, square = row_sums[i, TOTAL], row_sums[i, SIGNED], row_sums[i, SQUARE]
            if total <= 0:
                continue
            half = square / total / 2
            totals, squares = totals + total, squares + square
            if row_sums[i, UNTIED] == total:
                tt, ts, ss = tt + total * total, ts + total * signed, ss + signed * signed
                half_t, half_s = half_t + half * total, half_s + half * signed
            else:
                tied_tt += total * total
                for a in range(N_SUMS):
                    for b in range(N_SUMS):
                        if a <= b:
                            both = row_sums[i, a] * row_sums[i, b]
                            moments[c, a, b] += both - half * row_sums[i, PRODUCT[a, b]]
        for a in range(N_SUMS):
            for b in range(a, N_SUMS):
                if a == b == SIGNED:
                    moments[c, a, b] += ss - half_t
                else:
                    moments[c, a, b] += ts - half_s if PRODUCT[a, b] == SIGNED else tt - half_t
        load[c, 0] += totals
        load[c, 1] += tt + tied_tt
        load[c, 2] += squares
        for a in range(z.shape[1]):
            weighted = 0.0
            for j in range(start, stop):
                weighted += max(row_sums[np.uint64(j), TOTAL], 0.0) * z[np.uint64(j), a]
            load[c, 3 + a] += weighted
        start = stop
