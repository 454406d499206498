"""The inner loops of the learners: lasso sweeps, tree walks and nearest records."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled


@compiled
def lasso_sweep(gram: Array, target: Array, penalty: Array, coef: Array) -> None:
    """One pass of coordinate descent on coef' gram coef / 2 - target' coef + penalty' |coef|."""
    for j in range(len(coef)):
        pull = target[j] + gram[j, j] * coef[j]
        for other in range(len(coef)):
            pull -= gram[j, other] * coef[other]
        coef[j] = np.sign(pull) * max(abs(pull) - penalty[j], 0.0) / gram[j, j]


@compiled
def arrow_sweep(
    corner: Array, side: Array, squares: Array, target: Array, penalty: Array, coef: Array
) -> None:
    """`lasso_sweep` for the parts of a `solvers.arrow.Arrow`."""
    n_common, n_own = len(corner), squares.shape[1]
    left, own_left = target[:n_common].copy(), np.empty(n_own)
    for block in range(len(side)):
        start = n_common + block * n_own
        own = slice(start, start + n_own)
        for i in range(n_own):
            own_left[i] = target[start + i]
            for j in range(n_common):
                own_left[i] -= side[block, i, j] * coef[j]
        lasso_sweep(squares[block], own_left, penalty[own], coef[own])
        for i in range(n_own):
            for j in range(n_common):
                left[j] -= side[block, i, j] * coef[start + i]
    lasso_sweep(corner, left, penalty[:n_common], coef[:n_common])


@compiled
def add_block_products(sums: Array, block: Array, first: Array, second: Array) -> None:
    """Add the outer product of each row of `first` and `second` to the sums of its block."""
    for row in range(len(block)):
        for i in range(first.shape[1]):
            for j in range(second.shape[1]):
                sums[block[row], i, j] += first[row, i] * second[row, j]


@compiled
def solve_squares(squares: Array, targets: Array) -> None:
    """Solve many small positive definite systems in place, by Gauss and Jordan's elimination."""
    size = squares.shape[1]
    for block in range(len(squares)):
        square, target = squares[block], targets[block]
        for pivot in range(size):
            for row in range(size):
                if row != pivot:
                    factor = square[row, pivot] / square[pivot, pivot]
                    for j in range(pivot + 1, size):
                        square[row, j] -= factor * square[pivot, j]
                    for j in range(target.shape[1]):
                        target[row, j] -= factor * target[pivot, j]
        for row in range(size):
            for j in range(target.shape[1]):
                target[row, j] /= square[row, row]


@compiled
def sum_trees(
    roots: Array,
    feature: Array,
    threshold: Array,
    children: Array,
    value: Array,
    numeric: Array,
    dummies: Array,
    level: Array,
) -> Array:
    """Add up the leaves that each point falls in. A leaf's feature is negative.

    A point's features are its row of `numeric`, and then its level's row of `dummies`.
    """
    out, width = np.zeros(len(level)), numeric.shape[1]
    for root in roots:
        for i in range(len(level)):
            node = root
            while feature[node] >= 0:
                j = feature[node]
                x = numeric[i, j] if j < width else dummies[level[i], j - width]
                node = children[node, np.int64(x > threshold[node])]
            out[i] += value[node]
    return out


@compiled
def _radius(distance: Array, count: Array, wanted: float, index: Array) -> float:
    """The least distance within which the counts reach `wanted`: a weighted quickselect."""
    for i in range(len(distance)):
        index[i] = i
    low, high, pivot = 0, len(distance), 0.0
    while low < high:
        pivot = distance[index[low + (high - low) * 382 // 1000]]
        less, i, more = low, low, high
        nearer = equal = 0.0
        while i < more:
            record = index[i]
            if distance[record] < pivot:
                nearer += count[record]
                index[i], index[less] = index[less], record
                less, i = less + 1, i + 1
            elif distance[record] > pivot:
                more -= 1
                index[i], index[more] = index[more], record
            else:
                equal += count[record]
                i += 1
        if nearer >= wanted:
            high = less
        elif nearer + equal >= wanted:
            break
        else:
            wanted, low = wanted - nearer - equal, more
    return pivot


@compiled
def nearest_tau(
    distance: Array, count: Array, weight: Array, signed: Array, wanted: float
) -> float:
    """Tau over the `wanted` nearest pairs. Records at the last distance share what is left."""
    radius = _radius(distance, count, wanted, np.empty(len(distance), np.int64))
    sums = np.zeros((2, 3))
    for i in range(len(distance)):
        if distance[i] <= radius:
            edge = np.int64(distance[i] == radius)
            sums[edge, 0] += count[i]
            sums[edge, 1] += weight[i]
            sums[edge, 2] += signed[i]
    part = min((wanted - sums[0, 0]) / sums[1, 0], 1.0) if sums[1, 0] > 0 else 0.0
    total = sums[0, 1] + part * sums[1, 1]
    return (sums[0, 2] + part * sums[1, 2]) / total if total > 0 else 0.0


@compiled
def squared_distances(columns: Array, query: Array) -> Array:
    """`columns` has one row per feature."""
    out = np.zeros(columns.shape[1])
    for a in range(len(query)):
        for i in range(len(out)):
            out[i] += (columns[a, i] - query[a]) ** 2
    return out


@compiled
def nearest_taus(
    columns: Array, count: Array, weight: Array, signed: Array, queries: Array, wanted: Array
) -> Array:
    """`nearest_tau` for each query and each entry of its row of `wanted`."""
    out = np.empty(wanted.shape)
    for q in range(len(queries)):
        distance = squared_distances(columns, queries[q])
        for size in range(wanted.shape[1]):
            out[q, size] = nearest_tau(distance, count, weight, signed, wanted[q, size])
    return out


@compiled
def even_cubics(u: Array, coefficients: Array) -> Array:
    """Cubic splines on even knots over [0, 1], one for each column of B-spline coefficients.

    For every row of the input. SciPy's BSpline searches its knots and holds the GIL.
    """
    n_knots = len(coefficients) - 3
    out = np.empty((len(u), coefficients.shape[1]))
    for i in range(len(u)):
        x = u[i] * n_knots
        k = np.int64(min(x, n_knots - 1)) if x > 0 else 0
        t, s = x - k, 1 - (x - k)
        for j in range(out.shape[1]):
            outer = s * s * s * coefficients[k, j] + t * t * t * coefficients[k + 3, j]
            inner = (4 - 3 * t * t * (1 + s)) * coefficients[k + 1, j]
            out[i, j] = (outer + inner + (4 - 3 * s * s * (1 + t)) * coefficients[k + 2, j]) / 6
    return out
