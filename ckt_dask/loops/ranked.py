"""Score the rows for one couple after another, from variables that were each sorted once.

A couple's rows are cut into pieces: those that have both variables, and may pair in both. Within a
piece, every row is compared with all the others, in O(n log n) for signs and O(n) for ranks.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled, summing
from ckt_dask.loops.dominance import insert, new_tree, tree_size, weight_under

TAU_B, TAU_A, GAMMA, RHO = range(4)
# The sums by cell: of the rows' two scores, of their three products, and of the rows. Then those of
# the pairs' weight, of its untied part in each variable, and of its squares by row and by pair.
N_CELL_SUMS = 11
SIGNED, COUNTED, SIGNED_SIGNED, SIGNED_COUNTED, COUNTED_COUNTED, ROWS = range(6)
TOTAL, UNTIED1, UNTIED2, ROW_SQUARES, PAIR_SQUARES = range(6, N_CELL_SUMS)
# A row's sums over its partners: signed, untied in the first, in the second, and in both.
_SIGNED, _FIRST, _SECOND, _BOTH = range(4)
# A variable with a smaller share of untied pairs is constant, but for the rounding of weights.
_ROUNDING = 1e-12


@compiled
def score_couples(
    signed: Array,
    counted: Array,
    cell_sums: Array,
    couples: Array,
    order: Array,
    piece: Array,
    box: Array,
    rank: Array,
    cell: Array,
    weight: Array,
    rule: int,
) -> None:
    """Fill `signed` and `counted`, by (couple, row), and `cell_sums`, by (couple, cell, sum).

    All three start as zeros. `order`, `piece`, `box` and `rank` are by (variable, row), as in
    `measures.ranked.Ranked`. The rows of a piece share their `cell`.
    """
    n_rows = len(weight)
    rows = np.empty(n_rows, np.uint32)
    ranks = np.empty((2, n_rows), np.int64)
    weights = np.empty(n_rows)
    sums = np.empty((4, n_rows))
    work = np.empty((6, n_rows + 1))
    tree = new_tree(n_rows)
    for couple in range(len(couples)):
        first, second = couples[couple]
        for own_box in range(box[second].max() + 1):
            size = 0
            for place in range(n_rows):
                row = order[first, place]
                if box[second, row] == own_box and box[first, row] >= 0:
                    rows[size] = row
                    ranks[0, size] = rank[first, row]
                    ranks[1, size] = rank[second, row]
                    weights[size] = weight[row]
                    size += 1
                is_last = place + 1 == n_rows
                if not is_last and piece[first, order[first, place + 1]] == piece[first, row]:
                    continue
                if size > 1:
                    if rule == RHO:
                        _rank_sums(sums, ranks, weights, size, work)
                    else:
                        _sign_sums(sums, ranks, weights, size, work[0], tree)
                    of_cell = cell_sums[couple, cell[row]]
                    _close(
                        signed[couple], counted[couple], of_cell, sums, rows, weights, size, rule
                    )
                cell_sums[couple, cell[row], ROWS] += size
                size = 0


@compiled
def _weigh_ranks(below: Array, rank: Array, values: Array, size: int) -> int:
    """Fill `below` with the sum of the values under each rank, and return the number of ranks."""
    n_ranks = 0
    for i in range(size):
        n_ranks = max(n_ranks, rank[i] + 1)
    below[: n_ranks + 1] = 0
    for i in range(size):
        below[np.uint64(rank[i] + 1)] += values[i]
    for own in range(n_ranks):
        below[own + 1] += below[own]
    return n_ranks


@compiled
def _sign_sums(
    sums: Array, ranks: Array, weight: Array, size: int, below: Array, tree: Array
) -> None:
    """For rows in the order of the first variable. Its equal values enter the tree together."""
    n_ranks = _weigh_ranks(below, ranks[1], weight, size)
    total = below[n_ranks]
    tree[: tree_size(n_ranks)] = 0
    inserted = 0.0
    start = 0
    while start < size:
        stop = start + 1
        while stop < size and ranks[0, stop] == ranks[0, start]:
            stop += 1
        for i in range(start, stop):
            under = weight_under(tree, n_ranks, ranks[1, i])
            up_to = weight_under(tree, n_ranks, ranks[1, i] + 1)
            sums[_SIGNED, i] = under + up_to - inserted
            sums[_BOTH, i] = under - up_to
        tied_first = 0.0
        for i in range(start, stop):
            insert(tree, n_ranks, ranks[1, i], weight[i])
            tied_first += weight[i]
        inserted += tied_first
        for i in range(start, stop):
            own = ranks[1, i]
            before = sums[_SIGNED, i]
            after = before
            tied_both = weight[i]
            if stop - start > 1:
                under = weight_under(tree, n_ranks, own)
                up_to = weight_under(tree, n_ranks, own + 1)
                after = under + up_to - inserted
                tied_both = up_to - under + sums[_BOTH, i]
            tied_second = below[own + 1] - below[own]
            # The later rows' signs are those of all the rows, less those that are in the tree.
            later = below[own] + below[own + 1] - total - after
            sums[_SIGNED, i] = before - later
            sums[_FIRST, i] = total - tied_first
            sums[_SECOND, i] = total - tied_second
            sums[_BOTH, i] = total - tied_first - tied_second + tied_both
        start = stop


@compiled
def _balance(out: Array, rank: Array, values: Array, size: int, below: Array) -> None:
    """For each row, the values of the rows that rank lower, less those that rank higher."""
    total = below[_weigh_ranks(below, rank, values, size)]
    for i in range(size):
        out[i] = below[np.uint64(rank[i])] + below[np.uint64(rank[i] + 1)] - total


@compiled
def _rank_sums(sums: Array, ranks: Array, weight: Array, size: int, work: Array) -> None:
    """As for signs: twice a row's departure from the mean of a sum is its influence on that mean.

    A row counts through its own midranks, and through what it does to all the others'.
    """
    below, weighted, one_way, other_way = work[2], work[3], work[4], work[5]
    total = weight[:size].sum()
    for variable in range(2):
        _balance(work[variable], ranks[variable], weight, size, below)
        work[variable, :size] /= total
    for channel, a, b in ((_SIGNED, 0, 1), (_FIRST, 0, 0), (_SECOND, 1, 1)):
        mean = 0.0
        for i in range(size):
            weighted[i] = weight[i] * work[b, i] / total
            mean += weighted[i] * work[a, i]
        _balance(one_way, ranks[a], weighted, size, below)
        if a == b:
            other_way[:size] = one_way[:size]
        else:
            for i in range(size):
                weighted[i] = weight[i] * work[a, i] / total
            _balance(other_way, ranks[b], weighted, size, below)
        for i in range(size):
            moved = -one_way[i] - other_way[i] - mean
            sums[channel, i] = 1.5 * total * (work[a, i] * work[b, i] + moved)


@summing
def _close(
    signed: Array,
    counted: Array,
    of_cell: Array,
    sums: Array,
    rows: Array,
    weight: Array,
    size: int,
    rule: int,
) -> None:
    """Turn a piece's `sums` into its rows' scores, and add its totals to its cell's."""
    piece_weight = squares = fourth_powers = 0.0
    for i in range(size):
        piece_weight += weight[i]
        squares += weight[i] ** 2
        fourth_powers += weight[i] ** 4
    per_weight = 1 / piece_weight
    of_signs = first = second = total = row_squares = 0.0
    for i in range(size):
        share = weight[i] * per_weight
        of_signs += share * sums[_SIGNED, i]
        first += share * sums[_FIRST, i]
        second += share * sums[_SECOND, i]
        total += share * (piece_weight - weight[i])
        row_squares += (share * (piece_weight - weight[i])) ** 2
    if rule != TAU_A and min(first, second) <= _ROUNDING * total:
        return

    # What a row's pairs add to the measure's denominator, as in `measures.ties.rule_weights`.
    if rule == TAU_A:
        for i in range(size):
            sums[_BOTH, i] = piece_weight - weight[i]
    elif rule != GAMMA:
        ratio = np.sqrt(second / first)
        for i in range(size):
            sums[_BOTH, i] = ratio / 2 * sums[_FIRST, i] + 1 / ratio / 2 * sums[_SECOND, i]
    denominator = 0.0
    for i in range(size):
        denominator += weight[i] * per_weight * sums[_BOTH, i]

    signed_share = of_signs / total
    counted_share = denominator / total
    signed_signed = signed_counted = counted_counted = 0.0
    for i in range(size):
        share = weight[i] * per_weight
        partners = piece_weight - weight[i]
        own_signed = share * (2 * sums[_SIGNED, i] - signed_share * partners)
        own_counted = share * (2 * sums[_BOTH, i] - counted_share * partners)
        signed[rows[i]] = own_signed
        counted[rows[i]] = own_counted
        signed_signed += own_signed**2
        signed_counted += own_signed * own_counted
        counted_counted += own_counted**2
    of_cell[SIGNED] += of_signs
    of_cell[COUNTED] += denominator
    of_cell[SIGNED_SIGNED] += signed_signed
    of_cell[SIGNED_COUNTED] += signed_counted
    of_cell[COUNTED_COUNTED] += counted_counted
    of_cell[TOTAL] += total
    of_cell[UNTIED1] += first
    of_cell[UNTIED2] += second
    of_cell[ROW_SQUARES] += row_squares
    of_cell[PAIR_SQUARES] += (squares**2 - fourth_powers) * per_weight**2
