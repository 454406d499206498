"""Pool all pairs on one covariate in O(n log n).

The rows are cut into slabs much thinner than the bandwidth. All pairs between two slabs get the
same weight, their exact mean, so that a sweep can count them without listing them.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import COUNT, N_SUMS, TOTAL
from ckt_dask.loops.sweep import mean_kernel
from ckt_dask.pairs.sorting.order import run_starts
from ckt_dask.pairs.tally import Counter


def count_slabs(
    counter: Counter, slab: Array, first_partner: int, bandwidth: float, kernel: int, scale: float
) -> None:
    """Count the pairs among all the rows, or those across `first_partner` if that is not 0."""
    rows = counter.rows
    z, weight = rows.keys(0), rows.weights
    starts = np.union1d(run_starts(rows.strata, slab), [first_partner])
    stratum, low, high = rows.strata[starts[:-1]], z[starts[:-1]], z[starts[1:] - 1]
    first_piece = int(np.searchsorted(starts, first_partner))
    one, other = _within_reach(stratum, low, high, first_piece, bandwidth)
    mean, share = mean_kernel(starts, z, weight, one, other, bandwidth, kernel)
    one, other, share, mean = (array[mean > 0] for array in (one, other, share, mean))
    mean, share = scale * mean, scale * share

    pieces, apart = Pieces.arrange(rows.x1, rows.x2, starts), one != other
    members, touching = counter.members(rows), {}
    if counter.request.variance:
        # Each row needs its sums over both sides, so two slabs are swept in both directions.
        ways = ((one, other), (other, one), (mean, mean))
        own, partner, factor = (np.append(a, b[apart]) for a, b in ways)
        label, labelled = _label_outsiders(members)
        row_sums, by_label = pieces.row_sums(weight, own, partner, factor, label)
        counter.close_rows(0, row_sums)
        by_label, backwards = np.split(by_label, [len(one)])
        totals = by_label.sum(axis=1) / np.where(apart, 1, 2)[:, None]
        by_label[apart] += backwards
        touching = {subset: by_label[:, number] for subset, number in labelled.items()}
    else:
        totals = pieces.totals(weight, one, other)
    offsets = weight * (z - np.repeat(low, np.diff(starts)))
    centre = low + np.add.reduceat(offsets, starts[:-1]) / np.add.reduceat(weight, starts[:-1])
    midpoint = (centre[one] / 2 + centre[other] / 2)[:, None]
    cell = counter.place_pairs(rows.levels[starts[one]], midpoint, mean * totals[:, TOTAL])

    everyone, known = totals, dict[bytes, Array]()

    def totals_among(member: Array) -> Array:
        if member.all():
            return everyone
        if (key := np.packbits(member).tobytes()) not in known:
            known[key] = pieces.among(member).totals(weight, one, other)
        return known[key]

    for subset, (sums, member) in enumerate(zip(counter.sums, members, strict=True)):
        if subset in touching:
            # Taking away each outsider's pairs takes those between two outsiders twice.
            totals = everyone - touching[subset] + totals_among(~member)
        else:
            totals = totals_among(member)
        size = np.add.reduceat(member, starts[:-1], dtype=float)
        n_pairs = np.where(apart, size[one] * size[other], size[one] * (size[one] - 1) / 2)
        for channel in range(N_SUMS):
            sums[:, channel] += np.bincount(
                cell, mean * totals[:, channel] * (n_pairs > 0), len(sums)
            )
        sums[:, COUNT] += np.bincount(cell, share * n_pairs, len(sums))


def _label_outsiders(members: list[Array]) -> tuple[Array, dict[int, int]]:
    """Number, from 1, the rows outside each large subset, for as long as they do not overlap.

    That serves the training rows of folds: it is quicker to sweep the few that they leave out.
    """
    label, labelled = np.zeros(len(members[0]), np.uint8), dict[int, int]()
    for subset, member in enumerate(members):
        large = 0.6 * len(member) < np.count_nonzero(member) < len(member)
        if large and len(labelled) < 255 and (member | (label == 0)).all():
            labelled[subset] = len(labelled) + 1
            label += ~member * np.uint8(labelled[subset])
    return label, labelled


def _within_reach(
    stratum: Array, low: Array, high: Array, first_partner: int, reach: float
) -> tuple[Array, Array]:
    """The indices of every two pieces of one stratum that come within reach."""
    own = np.arange(first_partner or len(stratum))
    begin, end = np.zeros(len(own), np.int64), np.zeros(len(own), np.int64)
    for at in np.unique(stratum[own]):
        start, stop = first_partner + np.searchsorted(stratum[first_partner:], [at, at + 1])
        mine = own[stratum[own] == at]
        begin[mine] = np.maximum(start, mine)
        end[mine] = start + np.searchsorted(low[start:stop], high[mine] + reach, "right")
    counts = np.maximum(end - begin, 0)
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(own, counts), np.repeat(begin, counts) + steps
