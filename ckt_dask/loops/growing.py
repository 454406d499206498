"""Grow a weighted regression tree, best split first, on columns that were sorted once.

Each row of `order` lists the records by one of the numeric `columns`, and a node is the same run of
every row. The dummies are given as `marks`: for each record, the numbers of those that are 1. So a
category with many labels costs no more than one column.
"""

import numpy as np

from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array, compiled

# The columns of a node's `links`, and of its `values`.
START, STOP, FEATURE, CHILD = range(4)
MEAN, THRESHOLD, GAIN = range(3)
# Values that are no further apart count as equal.
_APART = 1e-7
_GRID = 2.0**16
# A call returns after about so many steps, a fraction of a second, so that it can be interrupted.
_STEPS_AT_ONCE = 30_000_000


@compiled
def sums_on_grids(weight: Array, signed: Array) -> Array:
    """Each record's weight, and that times its tau, both rounded so that all their sums are exact.

    Rounding then cannot decide between equal splits.
    """
    sums, most = np.zeros((len(weight), 2)), 0.0
    for value in weight:
        most = max(most, value)
    for i in range(len(weight)):
        if weight[i] > 0:
            tau = min(max(signed[i] / weight[i], -1.0), 1.0)
            sums[i, 0] = max(np.ceil(weight[i] / most * _GRID - OFF_GRID), 1.0)
            sums[i, 1] = sums[i, 0] * np.rint(tau * _GRID + (0.5 - OFF_GRID)) / _GRID
    return sums


@compiled
def keep_weighted(order: Array, rows: Array, weight: Array) -> Array:
    """Some `rows` of the order, with only the records that have weight, and a spare place."""
    n_kept = 0
    for value in weight:
        n_kept += value > 0
    kept = np.empty((len(rows), n_kept + 1), order.dtype)
    for row in range(len(rows)):
        at = 0
        for record in order[rows[row]]:
            kept[row, at] = record
            at += weight[record] > 0
    return kept


@compiled
def _find_split(
    columns: Array,
    marks: Array,
    order: Array,
    sums: Array,
    by_mark: Array,
    links: Array,
    values: Array,
) -> None:
    """Fill in one node. `sums` has each record's weight, and that times its value."""
    start, stop, weight, total = links[START], links[STOP], 0.0, 0.0
    by_mark[:] = 0.0
    for record in order[0, start:stop]:
        weight += sums[record, 0]
        total += sums[record, 1]
        for k in range(marks.shape[1]):
            by_mark[marks[record, k], 0] += sums[record, 0]
            by_mark[marks[record, k], 1] += sums[record, 1]
    unsplit = total * total / weight
    best = unsplit + 1e-14 * weight
    for j in range(len(columns)):
        column, run, left, part = columns[j], order[j, start:stop], 0.0, 0.0
        for i in range(len(run) - 1):
            left += sums[np.uint64(run[i]), 0]
            part += sums[np.uint64(run[i]), 1]
            score = part * part / left + (total - part) * (total - part) / (weight - left)
            if score > best and column[run[i + 1]] > column[run[i]] + _APART:
                best, links[FEATURE] = score, j
                values[THRESHOLD] = column[run[i]] / 2 + column[run[i + 1]] / 2
    # The last is for the padding of the marks.
    for j in range(len(by_mark) - 1):
        left, part = by_mark[j, 0], by_mark[j, 1]
        if 0 < left < weight:
            score = part * part / left + (total - part) * (total - part) / (weight - left)
            if score > best:
                best, links[FEATURE], values[THRESHOLD] = score, len(columns) + j, 0.5
    values[MEAN], values[GAIN] = total / weight, (best - unsplit) * (links[FEATURE] >= 0)


@compiled
def _partition(run: Array, above: Array, spare: Array) -> int:
    """Move the records that are `above` to the end, in their order, and count the others."""
    low = high = 0
    for i in range(len(run)):
        record = run[i]
        run[np.uint64(low)] = spare[np.uint64(high)] = record
        high += above[np.uint64(record)]
        low = i + 1 - high
    for i in range(high):
        run[low + i] = spare[i]
    return low


@compiled
def grow_nodes(
    columns: Array,
    marks: Array,
    order: Array,
    sums: Array,
    by_mark: Array,
    links: Array,
    values: Array,
    n_nodes: int,
) -> int:
    """Add nodes to the first `n_nodes`, and return their number. It stays when the tree is done."""
    above, spare, steps = np.empty(len(sums), np.uint8), np.empty(len(sums), order.dtype), 0
    if n_nodes == 0:
        _find_split(columns, marks, order, sums, by_mark, links[0], values[0])
        n_nodes = 1
    while n_nodes < len(links) and steps < _STEPS_AT_ONCE:
        node = 0
        for other in range(n_nodes):
            node = other if values[other, GAIN] > values[node, GAIN] else node
        if values[node, GAIN] <= 0:
            break
        start, stop, j = links[node, START], links[node, STOP], links[node, FEATURE]
        for record in order[0, start:stop]:
            above[record] = j < len(columns) and columns[j, record] > values[node, THRESHOLD]
            for k in range(marks.shape[1] * (j >= len(columns))):
                above[record] |= marks[record, k] == j - len(columns)
        middle = start
        for row in range(len(order)):
            middle = start + _partition(order[row, start:stop], above, spare)
        links[node, CHILD], values[node, GAIN] = n_nodes, 0.0
        links[n_nodes, START], links[n_nodes, STOP] = start, middle
        links[n_nodes + 1, START], links[n_nodes + 1, STOP] = middle, stop
        for child in range(n_nodes, n_nodes + 2):
            _find_split(columns, marks, order, sums, by_mark, links[child], values[child])
        n_nodes += 2
        steps += (stop - start) * (len(order) + marks.shape[1]) + n_nodes + len(by_mark)
    return n_nodes
