"""Of the first so many rows in order of X1, how many are under a rank in X2?

A tree of running sums answers that for any weights. For a piece of equal weights that is not too
long, a table answers ten times sooner. `place` is each row's rank in X2.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.vectors import RADIX, WIDTH, add_beyond, below, popcount

MOST_TABULATED = 2**15 - 1
_DIGIT = RADIX.bit_length() - 1


@compiled
def tree_size(size: int) -> int:
    return size + size // (RADIX - 1) + 16 * RADIX


@compiled
def new_tree(longest: int) -> Array:
    tree = np.empty(tree_size(longest) + 8)
    # A node that straddles two cache lines is slow to read back.
    return tree[-(np.int64(tree.ctypes.data) // 8) % 8 :]


@compiled
def insert(tree: Array, size: int, rank: int, weight: float) -> None:
    """Each tier of the tree has, for a digit of the rank, the weight under the lower digits."""
    start = 0
    while size:
        add_beyond(tree, start + (rank & -RADIX), rank & RADIX - 1, weight)
        start, size, rank = start + (size | RADIX - 1) + 1, size >> _DIGIT, rank >> _DIGIT


@compiled
def weight_under(tree: Array, size: int, rank: int) -> float:
    total, start = 0.0, 0
    while size:
        total += tree[np.uint64(start + rank)]
        start, size, rank = start + (size | RADIX - 1) + 1, size >> _DIGIT, rank >> _DIGIT
    return total


@compiled
def weigh_balances(
    out: Array, tree: Array, first: Array, low: Array, high: Array, place: Array, weight: Array
) -> None:
    """Weigh each row's `first` so many partners: under its X2 less over it, at it, and in all."""
    size, inserted, j = len(place), 0.0, 0
    tree[: tree_size(size)] = 0
    for i in range(len(low)):
        while j < first[i]:
            insert(tree, size, place[np.uint64(j)], weight[np.uint64(j)])
            inserted += weight[np.uint64(j)]
            j += 1
        under = weight_under(tree, size, low[i])
        up_to = weight_under(tree, size, high[i]) if high[i] > low[i] else under
        out[i, 0], out[i, 1], out[i, 2] = under + up_to - inserted, up_to - under, inserted


@compiled
def tabulate(place: Array) -> tuple[Array, Array]:
    """The places in 16 bits, and a table for the first 0, WIDTH, 2 WIDTH, ... rows.

    Its entry for 48 ranks has a bit for each that is taken, and above them how many lower ones are.
    """
    short = np.zeros(len(place) + WIDTH, np.int16)
    table = np.empty((len(place) // WIDTH + 1, len(place) // 48 + 1), np.int64)
    bits = np.zeros(table.shape[1], np.int64)
    for step in range(len(table)):
        lower = 0
        for word in range(len(bits)):
            table[step, word], lower = bits[word] | lower << 48, lower + popcount(bits[word])
        for j in range(step * WIDTH, min((step + 1) * WIDTH, len(place))):
            short[j] = place[j]
            bits[place[j] // 48] |= 1 << place[j] % 48
    return short, table


@compiled
def _count_under(short: Array, table: Array, first: np.uint32, rank: np.uint32) -> int:
    step, rest = np.uint32(first // np.uint32(WIDTH)), np.int64(first % np.uint32(WIDTH))
    entry = table[step, np.uint32(rank // np.uint32(48))]
    tabulated = (entry >> 48) + popcount(entry & (1 << np.int64(rank % np.uint32(48))) - 1)
    return tabulated + popcount(below(short, step * WIDTH, np.int16(rank)) & (1 << rest) - 1)


@compiled
def count_balances(
    out: Array, short: Array, table: Array, first: Array, low: Array, high: Array, weight: float
) -> None:
    """As `weigh_balances`, for rows that all have this weight."""
    for i in range(len(low)):
        seen = np.uint32(first[i])
        under = up_to = _count_under(short, table, seen, np.uint32(low[i]))
        if high[i] > low[i]:
            up_to = _count_under(short, table, seen, np.uint32(high[i]))
        out[i, 0] = weight * (under + up_to - first[i])
        out[i, 1], out[i, 2] = weight * (up_to - under), weight * first[i]
