"""The steps of a pass over any partners that go row by row: the scores, and their tables' sums."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.pooling import N_SUMS, SIGNED, SQUARE, TOTAL, UNTIED


@compiled
def fill_scores(
    scores: Array, sums: Array, n_partners: Array, stratum: Array, counted: Array, strata: Array
) -> None:
    """Fill the fields of `RowScores`, by (field, row), from each row's `sums` over its partners.

    `counted`, by (stratum, channel), is what each channel adds to a pair's weight. `strata` is by
    (stratum, quantity), with the quantities in the order in which they are read here.
    """
    for row in range(len(stratum)):
        own = np.uint64(stratum[row])
        per_weight = strata[own, 0]
        counted_share = strata[own, 1]
        value = strata[own, 2]
        around = strata[own, 3]
        shared = strata[own, 4]
        single = strata[own, 5]
        informative = strata[own, 6]

        total = sums[row, TOTAL] * per_weight
        load = total * counted_share
        counted_weight = 0.0
        for channel in range(N_SUMS):
            counted_weight += sums[row, channel] * counted[own, channel]
        counted_weight *= per_weight
        influence = 2 * (sums[row, SIGNED] * per_weight - around * counted_weight)
        # Each pair has been counted at both of its rows.
        influence -= (value - around) * counted_weight
        n_pairs = n_partners[row] / 2

        scores[0, row] = around * load + influence
        scores[1, row] = load
        scores[2, row] = 4 * shared * total**2
        # This part is right for a contrast between rows. In their mean, half of it cancels.
        scores[3, row] = 4 * (single - shared) * sums[row, SQUARE] * per_weight**2
        scores[4, row] = informative
        scores[5, row] = total
        scores[6, row] = n_pairs
        scores[7, row] = n_pairs * sums[row, UNTIED] / max(sums[row, TOTAL], 1e-300)


@compiled
def fill_cells(cells: Array, codes: Array, sides: Array, starts: Array, lookup: Array) -> None:
    """Fill `cells`, by (table, point), from the points' `codes`, by (side, point).

    `sides` has each table's two. From the table's three `starts` on, `lookup` has an offset for
    each code of either side, and then the cell for each sum of two offsets.
    """
    for table in range(len(cells)):
        first = codes[sides[table, 0]]
        second = codes[sides[table, 1]]
        of_first = lookup[starts[table, 0] :]
        of_second = lookup[starts[table, 1] :]
        of_both = lookup[starts[table, 2] :]
        for point in range(cells.shape[1]):
            cells[table, point] = of_both[of_first[first[point]] + of_second[second[point]]]


@compiled
def add_to_cells(sums: Array, cells: Array, values: Array) -> None:
    """Add `values`, by (point, quantity), to `sums`, by (cell, quantity), once for each table."""
    for table in range(len(cells)):
        own = cells[table]
        if values.shape[1] == 1:
            # An inner loop of one turn would take most of the time.
            for point in range(len(values)):
                sums[own[point], 0] += values[point, 0]
            continue
        for point in range(len(values)):
            for quantity in range(values.shape[1]):
                sums[own[point], quantity] += values[point, quantity]
