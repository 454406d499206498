"""The k-d tree whose leaves are the cells that pairs are pooled into, and groups along a line."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled, inner

# Where to cut between two neighbouring values. No round share will do: the midpoints of discrete
# values lie exactly on those, and rounding would decide their side.
OFF_GRID = 0.382


def grow_tree(
    points: Array, orders: Array, starts: Array, budgets: Array, counts: Array, fewest: int
) -> tuple[Array, Array, Array]:
    """Split each level's distinct points at medians, taking the axes in turn.

    `orders[a]` sorts the points by (level, axis a) and is overwritten. Each side of a split keeps
    the `fewest` rows, of which the points have `counts`. Level l is rooted at node l.

    Returns each node's axis (-1 for a leaf), threshold, and left child (for a leaf, its cell).
    Cells are numbered depth first, so cells with close numbers are close in space.
    """
    size = 2 * budgets.sum()
    tree = np.full(size, -1), np.zeros(size), np.zeros(size, np.int64)
    room = np.empty(len(points), np.int64), np.empty((budgets.max() + 1, 5), np.int64)
    n_nodes = _grow(*tree, *room, points, orders, starts, budgets, counts, fewest)
    return tree[0][:n_nodes], tree[1][:n_nodes], tree[2][:n_nodes]


@compiled
def _grow(
    axis: Array,
    threshold: Array,
    child: Array,
    spare: Array,
    stack: Array,
    points: Array,
    orders: Array,
    starts: Array,
    budgets: Array,
    counts: Array,
    fewest: int,
) -> int:
    """A row of the `stack` is a node, its points' two ends, its budget and its next axis."""
    n_axes, n_nodes, n_cells = points.shape[1], len(budgets), 0
    for level in range(len(budgets)):
        stack[0, 0], stack[0, 1], stack[0, 2] = level, starts[level], starts[level + 1]
        stack[0, 3], stack[0, 4], top = budgets[level], 0, 0
        while top >= 0:
            node, low, high, budget = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            next_axis, cut, a = stack[top, 4], -1, -1
            for attempt in range(n_axes if budget > 1 else 0):
                a = (next_axis + attempt) % n_axes
                cut = _nearest_step(points, orders, a, low, high, counts, fewest)
                if cut >= 0:
                    break
            if cut < 0:
                child[node] = n_cells
                n_cells, top = n_cells + 1, top - 1
                continue
            below, above = points[orders[a, cut - 1], a], points[orders[a, cut], a]
            axis[node], child[node] = a, n_nodes
            threshold[node] = (1 - OFF_GRID) * below + OFF_GRID * above
            for other in range(n_axes):
                if other != a:
                    _partition(orders, other, low, high, points, a, below, spare)
            share = min(max(budget * (cut - low) // (high - low), 1), budget - 1)
            stack[top, 0], stack[top, 1], stack[top, 3] = n_nodes + 1, cut, budget - share
            stack[top, 4] = stack[top + 1, 4] = a + 1
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = n_nodes, low, cut, share
            n_nodes += 2
    return n_nodes


@inner
def _nearest_step(
    points: Array, orders: Array, axis: int, low: int, high: int, counts: Array, fewest: int
) -> int:
    """The place nearest the middle where the sorted values change, or -1."""
    first, before = low, 0
    while first < high and before < fewest:
        before += counts[orders[axis, first]]
        first += 1
    last, after = high, 0
    while last > low and after < fewest:
        last -= 1
        after += counts[orders[axis, last]]
    middle = (low + high) // 2
    for distance in range(high - low):
        for side in range(-1, 2, 2):
            cut = middle + side * distance
            if first <= cut <= last:
                below, above = orders[axis, cut - 1], orders[axis, cut]
                if points[below, axis] < points[above, axis]:
                    return cut
    return -1


@inner
def _partition(
    orders: Array,
    which: int,
    low: int,
    high: int,
    points: Array,
    axis: int,
    limit: float,
    spare: Array,
) -> None:
    left, n_right = low, 0
    for i in range(low, high):
        index = orders[which, left] = spare[n_right] = orders[which, i]
        kept = points[index, axis] <= limit
        left, n_right = left + kept, n_right + 1 - kept
    for i in range(n_right):
        orders[which, left + i] = spare[i]


def locate(axis: Array, threshold: Array, child: Array, level: Array, points: Array) -> Array:
    """The cell of each point.

    Along one or two axes points come nearly in order, so the last cell is tried first.
    """
    cell = np.empty(len(points), np.int64)
    if points.shape[1] > 2:
        _descend(cell, axis, threshold, child, level, points)
    else:
        low, high = np.zeros((2, points.shape[1]))
        _locate(cell, low, high, axis, threshold, child, level, points)
    return cell


@compiled
def _descend(
    cell: Array, axis: Array, threshold: Array, child: Array, level: Array, points: Array
) -> None:
    """For points in no order. The side of a cut is added, since a branch would be mispredicted."""
    for i in range(len(points)):
        node = np.uint64(level[i])
        while axis[node] >= 0:
            is_left = points[i, np.uint64(axis[node])] <= threshold[node]
            node = np.uint64(child[node] + 1 - is_left)
        cell[i] = child[node]


@compiled
def _locate(
    cell: Array,
    low: Array,
    high: Array,
    axis: Array,
    threshold: Array,
    child: Array,
    level: Array,
    points: Array,
) -> None:
    n_axes, i = points.shape[1], 0
    while i < len(points):
        node = own = level[i]
        for a in range(n_axes):
            low[a], high[a] = -np.inf, np.inf
        while axis[node] >= 0:
            a = axis[node]
            if points[i, a] <= threshold[node]:
                high[a], node = threshold[node], child[node]
            else:
                low[a], node = threshold[node], child[node] + 1
        found, first_low, first_high, inside = child[node], low[0], high[0], True
        while inside:
            cell[np.uint64(i)] = found
            i += 1
            if i == len(points):
                break
            at = np.uint64(i)
            x = points[at, 0]
            inside = (level[at] == own) & (first_low < x) & (x <= first_high)
            for a in range(1, n_axes):
                inside &= (low[a] < points[at, a]) & (points[at, a] <= high[a])


def group_starts(values: Array, counts: Array, fewest: int, wide: float) -> Array:
    """Where each group starts, among distinct values in order that have `counts` rows.

    A group takes values until it has the `fewest` rows, so a value with as many ends its group.
    Any other group also takes the few rows that would be left before such a value, or before a
    `wide` gap. The last group takes those left at the end.
    """
    starts = np.zeros(len(values), np.int64)
    arrays = np.ascontiguousarray(values, float), np.ascontiguousarray(counts, float)
    return starts[: _fill_starts(starts, *arrays, fewest, float(wide))]


@compiled
def _fill_starts(starts: Array, values: Array, counts: Array, fewest: int, wide: float) -> int:
    n_groups, stop = 0, 0
    while stop < len(values):
        start, n_rows = stop, 0.0
        while stop < len(values) and n_rows < fewest:
            n_rows += counts[stop]
            stop += 1
        if n_rows >= fewest or n_groups == 0:
            starts[n_groups] = start
            n_groups += 1
        if counts[stop - 1] >= fewest:
            continue
        ahead, n_left = stop, 0.0
        while ahead < len(values) and n_left < fewest:
            if counts[ahead] >= fewest or values[ahead] - values[ahead - 1] > wide:
                stop = ahead
                break
            n_left += counts[ahead]
            ahead += 1
    return n_groups
