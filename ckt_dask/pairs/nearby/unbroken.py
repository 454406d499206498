"""Long spans of a sorted block in which every row pairs with just the next k.

Along one covariate each cell is then a run of rows, so that a span is counted run by run.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.nearby.unbroken import count_both_ways, cut_runs, place_runs, sum_runs
from ckt_dask.loops.pooling import COUNT, N_SUMS, SQUARE, TOTAL, add_rows
from ckt_dask.loops.vectors import WIDTH
from ckt_dask.pairs.nearby.halos import Nearness
from ckt_dask.pairs.tally import Counter, RowSums
from ckt_dask.rows.tables import Rows, distinct

# A shorter span saves less than it costs to set up.
_FEWEST_ROWS = 16_384

Span = tuple[int, int]


def find_spans(block: Rows, crowded: Array, nearness: Nearness) -> list[Span]:
    """The first and the end of each span's own rows. Each leaves WIDTH rows on either side."""
    plain = set(block.arrays()) <= {"z", "y", "position", "level", "stratum", "nuisance"}
    plain &= block.z.shape[1] == 1 and not (nearness.period or nearness.min_lag)
    if not plain or nearness.k > WIDTH or len(block) < _FEWEST_ROWS:
        return []
    steps = np.diff(block.z[::WIDTH, 0])
    # A pair crosses at most two steps.
    calm = steps <= nearness.reach[0] / 2
    if block.stratified:
        calm &= np.diff(block.strata[::WIDTH]) == 0
    if crowded.any():
        within = crowded[: len(steps) * WIDTH].reshape(-1, WIDTH).any(axis=1)
        calm &= (steps == 0) | ~(within | crowded[WIDTH::WIDTH])
    ends = WIDTH * np.flatnonzero(np.diff(calm, prepend=False, append=False)).reshape(-1, 2)
    ends = ends[ends[:, 1] - ends[:, 0] >= _FEWEST_ROWS]
    return [(low + WIDTH, high - WIDTH) for low, high in ends.tolist()]


def count_span(counter: Counter, block: Rows, span: Span, k: int) -> None:
    """Count the span's pairs with later rows. Its first k rows and the next k stay unsettled."""
    rows, n_own = block.take(slice(span[0], span[1] + WIDTH)), span[1] - span[0]
    z, level = np.ascontiguousarray(rows.z[:, 0]), int(rows.take(slice(1)).levels[0])
    ahead, behind = count_both_ways(rows.y, k)

    edges = counter.request.cells.edges(level, z[0], z[-1])
    past = np.searchsorted(z, edges, "right")
    ends = distinct(np.r_[0, k, n_own, past, cut_runs(z, edges, past, k)].clip(0, n_own))
    starts, n_runs = ends[:-1], len(ends) - 1
    sums, moments = np.zeros((n_runs, COUNT + 1)), np.zeros((n_runs, N_SUMS, N_SUMS))
    midpoint, load = np.empty((n_runs, 1)), np.empty((n_runs, 4))
    sum_runs(sums, moments, ahead, behind, ends, k)
    place_runs(midpoint, load, z, ends, k)

    levels = np.full(n_runs, level)
    add_rows(counter.sums[0], counter.place_pairs(levels, midpoint, sums[:, TOTAL].copy()), sums)
    whole = slice(np.searchsorted(starts, k), None)
    cell = counter.request.cells.locate(levels, z[starts, None])
    counter.add_moments(cell[whole], moments.reshape(n_runs, -1)[whole], load[whole])

    index, partners = np.r_[:k, n_own : n_own + k], np.r_[k : 2 * k, k:0:-1]
    row_sums = np.empty((2 * k, COUNT + 1))
    row_sums[:, TOTAL] = row_sums[:, SQUARE] = partners
    row_sums[:, 1:N_SUMS] = (ahead[:, index] + behind[:, index]).T
    counter.unsettled[0].append(RowSums.of(rows.take(index), row_sums))
