"""All pairs between two sets of rows, counted in O(m log m) with a tree of running sums.

The rows come cut into pieces by `starts`. Within a piece they are in order of X1; `by_x2` lists
the same rows in order of X2, `place` is a row's rank in that list, and `x2` is sorted likewise.
`x1` and `x2` are padded with WIDTH more values.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.listing import kernel_terms
from ckt_dask.loops.pooling import N_SUMS, SQUARE
from ckt_dask.loops.vectors import RADIX, WIDTH, above, add_beyond, below, popcount

_DIGIT = RADIX.bit_length() - 1
# A search starts from the answer for so many values back, so that searches overlap in time.
_STRIDE = 4

Span = tuple[int, int]


@compiled
def _search(found: Array, values: Array, own: Span, among: Span, right: bool) -> None:
    """np.searchsorted for one sorted piece of the values in another, with hardly a branch."""
    first, end = among
    for i in range(own[1] - own[0]):
        x = values[np.uint64(own[0] + i)]
        at = first + (found[np.uint64(i - _STRIDE)] if i >= _STRIDE else 0)
        while True:
            before = ~above(values, at, x) if right else below(values, at, x)
            step = popcount(before & (1 << min(end - at, WIDTH)) - 1)
            at += step
            if step < WIDTH:
                break
        found[i] = at - first


@compiled
def _bounds(low: Array, high: Array, values: Array, own: Span, among: Span) -> bool:
    """Count those below each value. If any are equal, also count those up to it, and say so."""
    _search(low, values, own, among, False)
    equal = False
    for i in range(own[1] - own[0]):
        at = among[0] + low[i]
        equal |= (at < among[1]) & (values[np.uint64(at)] == values[np.uint64(own[0] + i)])
    if equal:
        _search(high, values, own, among, True)
    return equal


@compiled
def _insert(tree: Array, size: int, rank: int, weight: float) -> None:
    """Each tier of the tree has, for a digit of the rank, the weight under the lower digits."""
    start = 0
    while size:
        add_beyond(tree, start + (rank & -RADIX), rank & RADIX - 1, weight)
        start, size, rank = start + (size | RADIX - 1) + 1, size >> _DIGIT, rank >> _DIGIT


@compiled
def _under(tree: Array, size: int, rank: int) -> float:
    total, start = 0.0, 0
    while size:
        total += tree[np.uint64(start + rank)]
        start, size, rank = start + (size | RADIX - 1) + 1, size >> _DIGIT, rank >> _DIGIT
    return total


@compiled
def _balances(
    out: Array, tree: Array, first: Array, low: Array, high: Array, place: Array, weight: Array
) -> None:
    """Weigh each row's `first` so many partners: under its X2 less over it, at it, and in all."""
    size, inserted, j = len(place), 0.0, 0
    tree[: size + size // (RADIX - 1) + 16 * RADIX] = 0
    for i in range(len(low)):
        while j < first[i]:
            _insert(tree, size, place[np.uint64(j)], weight[np.uint64(j)])
            inserted += weight[np.uint64(j)]
            j += 1
        under = _under(tree, size, low[i])
        up_to = _under(tree, size, high[i]) if high[i] > low[i] else under
        out[i, 0], out[i, 1], out[i, 2] = under + up_to - inserted, up_to - under, inserted


@compiled
def sweep_pieces(
    starts: Array,
    x1: Array,
    x2: Array,
    by_x2: Array,
    place: Array,
    weight: Array,
    label: Array,
    own: Array,
    other: Array,
    factor: Array,
    totals: Array,
    row_sums: Array,
) -> None:
    """Sum the channels of each row of piece `own[t]` over its partners in piece `other[t]`.

    They are added to `totals[t, l]`, for the row's `label` l. Unless it is empty, `row_sums` takes
    each row's sums times `factor[t]`.
    """
    longest, squares = 0, np.zeros(len(starts) - 1)
    running = np.zeros(len(weight) + len(starts))
    for piece in range(len(starts) - 1):
        longest = max(longest, starts[piece + 1] - starts[piece])
        for j in range(starts[piece], starts[piece + 1]):
            running[j + piece + 1] = running[j + piece] + weight[by_x2[j]]
            squares[piece] += weight[j] * weight[j]
    tree = np.empty(longest + longest // (RADIX - 1) + 17 * RADIX)
    # A node that straddles two cache lines is slow to read back.
    tree = tree[-(np.int64(tree.ctypes.data) // 8) % 8 :]
    ranks, balances = np.empty((4, longest), np.int64), np.empty((2, longest, 3))
    for t in range(len(own)):
        a, b = (starts[own[t]], starts[own[t] + 1]), (starts[other[t]], starts[other[t] + 1])
        if a[0] == a[1] or b[0] == b[1]:
            continue
        low, high = ranks[0, : a[1] - a[0]], ranks[1, : a[1] - a[0]]
        tied = _bounds(ranks[2], ranks[3], x2, a, b)
        for i in range(len(low)):
            rank = np.uint64(place[np.uint64(a[0] + i)])
            low[i], high[i] = ranks[2, rank], ranks[2 + tied, rank]
        tied = _bounds(ranks[2], ranks[3], x1, a, b)
        for side in range(1 + tied):
            partners = place[b[0] : b[1]], weight[b[0] : b[1]]
            _balances(balances[side], tree, ranks[2 + side], low, high, *partners)

        before, after = balances[0], balances[0 + tied]
        by_rank = running[b[0] + other[t] : b[1] + other[t] + 1]
        whole, same, into = by_rank[-1], own[t] == other[t], totals[t]
        share, square = factor[t], squares[other[t]]
        for i in range(len(low)):
            row = np.uint64(a[0] + i)
            under, at_most = by_rank[np.uint64(low[i])], by_rank[np.uint64(high[i])]
            tied1, tied2 = after[i, 2] - before[i, 2], at_most - under
            size, kind = weight[row], np.uint64(label[row])
            itself = size if same else 0.0
            sums = (
                whole - itself,
                before[i, 0] + after[i, 0] - (under + at_most - whole),
                whole - tied1 - tied2 + after[i, 1] - before[i, 1],
                whole - tied1,
                whole - tied2,
            )
            for channel in range(N_SUMS):
                into[kind, channel] += size * sums[channel]
            if len(row_sums):
                size *= share
                for channel in range(N_SUMS):
                    row_sums[row, channel] += size * sums[channel]
                row_sums[row, SQUARE] += size * size * (square - itself * itself)


@compiled
def places_in_pieces(starts: Array, by_x2: Array) -> Array:
    place = np.empty(len(by_x2), np.int64)
    for piece in range(len(starts) - 1):
        for j in range(starts[piece], starts[piece + 1]):
            place[by_x2[j]] = j - starts[piece]
    return place


@compiled
def put_rows(target: Array, index: Array, source: Array) -> None:
    for i in range(len(index)):
        for j in range(source.shape[1]):
            target[index[i], j] = source[i, j]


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
