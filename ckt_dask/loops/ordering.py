"""Loops behind the order of the rows."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled


@compiled
def find_blocks(
    level: Array, key: Array, tie: Array, cut_level: Array, cut_key: Array, cut_tie: Array
) -> Array:
    """For each row, count the cuts that are at or before it in (level, key, tie) order."""
    block = np.zeros(len(key), np.int64)
    for c in range(len(cut_key)):
        at_level, at_key, at_tie = cut_level[c], cut_key[c], cut_tie[c]
        for i in range(len(key)):
            past = (key[i] > at_key) | ((key[i] == at_key) & (tie[i] >= at_tie))
            block[i] += (level[i] > at_level) | ((level[i] == at_level) & past)
    return block


@compiled
def counting_sort(label: Array, n_labels: int) -> tuple[Array, Array]:
    """The stable order of small integer labels, and where each label starts in it."""
    starts = np.zeros(n_labels + 1, np.int64)
    for value in label:
        starts[value + 1] += 1
    for value in range(n_labels):
        starts[value + 1] += starts[value]
    free = starts.copy()
    order = np.empty(len(label), np.int64)
    for i in range(len(label)):
        order[free[label[i]]] = i
        free[label[i]] += 1
    return order, starts


@compiled
def ranks_between(values: Array, knots: Array, ranks: Array) -> Array:
    """Interpolate `ranks` over increasing `knots`, whose number is a power of two plus one."""
    out = np.empty(len(values))
    for i in range(len(values)):
        value = min(max(values[i], knots[0]), knots[-1])
        low, step = 0, len(knots) - 1
        while step > 1:
            step //= 2
            low += step * (knots[low + step] <= value)
        span = knots[low + 1] - knots[low]
        part = (value - knots[low]) / span if span > 0 else 0.0
        out[i] = ranks[low] + part * (ranks[low + 1] - ranks[low])
    return out


@compiled
def hilbert_keys(grid: Array, bits: int) -> Array:
    """Position along a Hilbert curve of each column of `grid`, which is overwritten.

    Skilling's transform (AIP Conference Proceedings 707, 2004), one axis at a time over all the
    points, so that it vectorises.
    """
    n_axes, n_points = grid.shape
    key = np.zeros(n_points, np.int64)
    for start in range(0, n_points, 1024):
        stop = min(start + 1024, n_points)
        lead, out = grid[0, start:stop], key[start:stop]
        for bit in range(bits - 1, -1, -1):
            lower = (1 << bit) - 1
            for i in range(len(lead)):
                out[i] = (out[i] << 1) | ((lead[i] >> bit) & 1)
                lead[i] ^= lower & -((lead[i] >> bit) & 1)
            for axis in range(1, n_axes):
                other = grid[axis, start:stop]
                for i in range(len(lead)):
                    high = (other[i] >> bit) & 1
                    out[i] = (out[i] << 1) | high
                    swap = (lead[i] ^ other[i]) & lower & (high - 1)
                    lead[i] ^= swap | (lower & -high)
                    other[i] ^= swap
        for shift in (1, 2, 4, 8, 16, 32):
            for i in range(len(out)):
                out[i] ^= out[i] >> shift
    return key
