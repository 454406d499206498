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
def add_to_tables(
    sums: Array, values: Array, codes: Array, sides: Array, starts: Array, lookup: Array
) -> None:
    """Add `values`, by (point, quantity), to `sums`, by (cell, quantity), once for each table.

    `codes` is by (side, point), and `sides` has each table's two. From the table's three `starts`
    on, `lookup` has an offset for each code of either side, and the cell for each sum of two.
    """
    flat_sums = sums.reshape(-1)
    flat_values = values.reshape(-1)
    n_quantities = np.uint64(values.shape[1])
    for table in range(len(sides)):
        first = codes[sides[table, 0]]
        second = codes[sides[table, 1]]
        of_first = lookup[starts[table, 0] :]
        of_second = lookup[starts[table, 1] :]
        cells = lookup[starts[table, 2] :]
        for point in range(np.uint64(len(values))):
            cell = cells[of_first[first[point]] + of_second[second[point]]]
            if n_quantities == 1:
                flat_sums[cell] += flat_values[point]
            else:
                for quantity in range(n_quantities):
                    sums[cell, quantity] += values[point, quantity]
