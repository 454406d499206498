"""All pairs between two sets of rows, counted in O(m log m) with a Fenwick tree.

The rows come cut into pieces by `starts`. Within a piece they are in order of X1; `by_x2` lists
the same rows in order of X2, `place` is a row's rank in that list, and `x2` is sorted likewise.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.listing import kernel_terms
from ckt_dask.loops.pooling import N_SUMS, SIGNED, SQUARE, TOTAL, UNTIED, UNTIED1, UNTIED2


@compiled
def _insert(tree: Array, size: int, rank: int, weight: float) -> None:
    node = rank + 1
    while node <= size:
        tree[np.uint64(node)] += weight
        node += node & -node


@compiled
def _below(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total += tree[np.uint64(rank)]
        rank &= rank - 1
    return total


@compiled
def _balance(tree: Array, low: int, high: int, inserted: float) -> tuple[float, float]:
    """The inserted weight under a value of X2 minus that over it, and the weight at it."""
    under = _below(tree, low)
    up_to = _below(tree, high) if high > low else under
    return under + up_to - inserted, up_to - under


@compiled
def sweep_pieces(
    starts: Array,
    x1: Array,
    x2: Array,
    by_x2: Array,
    place: Array,
    weight: Array,
    own: Array,
    other: Array,
    factor: Array,
    row_sums: Array,
) -> Array:
    """Sum the channels of each row of piece `own[t]` over its partners in piece `other[t]`.

    Returns their totals for each t. Unless it is empty, `row_sums` takes each row's sums times
    `factor[t]`.
    """
    totals = np.zeros((len(own), N_SUMS))
    longest = 0
    for piece in range(len(starts) - 1):
        longest = max(longest, starts[piece + 1] - starts[piece])
    tree, below = np.zeros(longest + 1), np.zeros(longest + 1)
    low, high = np.zeros(longest, np.int64), np.zeros(longest, np.int64)
    before, at_before, sums = np.zeros(longest), np.zeros(longest), np.zeros(N_SUMS)
    for t in range(len(own)):
        a, a_end = starts[own[t]], starts[own[t] + 1]
        b, b_end = starts[other[t]], starts[other[t] + 1]
        size, squares = b_end - b, 0.0
        for rank in range(size):
            tree[rank + 1] = 0.0
            below[rank + 1] = below[rank] + weight[by_x2[b + rank]]
            squares += weight[b + rank] * weight[b + rank]
        under = up_to = b
        for i in range(a, a_end):
            while under < b_end and x2[under] < x2[i]:
                under += 1
            up_to = max(up_to, under)
            while up_to < b_end and x2[up_to] == x2[i]:
                up_to += 1
            low[by_x2[i] - a], high[by_x2[i] - a] = under - b, up_to - b

        whole, inserted, j, i = below[size], 0.0, b, a
        while i < a_end:
            run_end = i + 1
            while run_end < a_end and x1[run_end] == x1[i]:
                run_end += 1
            while j < b_end and x1[j] < x1[i]:
                _insert(tree, size, place[j], weight[j])
                inserted += weight[j]
                j += 1
            for r in range(i - a, run_end - a):
                before[r], at_before[r] = _balance(tree, low[r], high[r], inserted)
            tied1 = 0.0
            while j < b_end and x1[j] == x1[i]:
                _insert(tree, size, place[j], weight[j])
                tied1 += weight[j]
                j += 1
            inserted += tied1
            for r in range(i - a, run_end - a):
                after, at_after = before[r], at_before[r]
                if tied1 > 0:
                    after, at_after = _balance(tree, low[r], high[r], inserted)
                row, tied2 = a + r, below[high[r]] - below[low[r]]
                itself = weight[row] if own[t] == other[t] else 0.0
                sums[TOTAL] = whole - itself
                sums[SIGNED] = before[r] + after - (below[low[r]] + below[high[r]] - whole)
                sums[UNTIED] = whole - tied1 - tied2 + at_after - at_before[r]
                sums[UNTIED1], sums[UNTIED2] = whole - tied1, whole - tied2
                for channel in range(N_SUMS):
                    totals[t, channel] += weight[row] * sums[channel]
                if len(row_sums):
                    scale = factor[t] * weight[row]
                    for channel in range(N_SUMS):
                        row_sums[row, channel] += scale * sums[channel]
                    row_sums[row, SQUARE] += scale * scale * (squares - itself * itself)
            i = run_end
    return totals


@compiled
def mean_kernel(
    starts: Array, z: Array, weight: Array, one: Array, other: Array, bandwidth: float, kernel: int
) -> tuple[Array, Array]:
    """For each two pieces: their pairs' mean kernel weight, and the share within the bandwidth.

    Here rows are in order of z, and `other` is never before `one`. The kernel is expanded to
    second order across the thin piece `other`, which is exact for all but the Gaussian.
    """
    running = np.zeros((len(z) + 1, 3))
    centre = np.empty(len(starts) - 1)
    for piece in range(len(centre)):
        centre[piece] = z[starts[piece]] / 2 + z[starts[piece + 1] - 1] / 2
        for j in range(starts[piece], starts[piece + 1]):
            offset = (z[j] - centre[piece]) / bandwidth
            running[j + 1, 0] = running[j, 0] + weight[j]
            running[j + 1, 1] = running[j, 1] + weight[j] * offset
            running[j + 1, 2] = running[j, 2] + weight[j] * offset * offset
    mean, share = np.zeros(len(one)), np.zeros(len(one))
    for t in range(len(one)):
        stop, end = starts[other[t]], starts[other[t] + 1]
        weighted = whole = within = count = 0.0
        for i in range(starts[one[t]], starts[one[t] + 1]):
            begin = max(starts[other[t]], i + 1)
            stop = max(stop, begin)
            while stop < end and (z[stop] - z[i]) / bandwidth < 1:
                stop += 1
            terms = kernel_terms(kernel, (centre[other[t]] - z[i]) / bandwidth)
            for power in range(3):
                weighted += (
                    weight[i] * terms[power] * (running[stop, power] - running[begin, power])
                )
            whole += weight[i] * (running[end, 0] - running[begin, 0])
            within += stop - begin
            count += end - begin
        if within > 0 and whole > 0:
            mean[t], share[t] = max(weighted / whole, 0.0), within / count
    return mean, share
