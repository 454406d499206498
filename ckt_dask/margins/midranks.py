"""Plain ranks of a sample's columns, for the checks that must not depend on any scale."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import add_broken_line, find_segments


def midranks(values: Array) -> Array:
    """By column, from 1 on: as SciPy's rankdata, whose stable sort takes several times as long."""
    ranks = np.empty(values.shape[::-1])
    for out, x in zip(ranks, values.T, strict=True):
        order = np.argsort(x)
        ends = np.flatnonzero(np.append(x[order[1:]] != x[order[:-1]], True)) + 1
        counts = np.diff(ends, prepend=0)
        out[order] = np.repeat(ends - (counts - 1) / 2, counts)
    return ranks.T


def standardised(y: Array, locations: Array, tied: Array, match: Array | None = None) -> Array:
    """The variables as ranks of mean 0 and variance 1; a tied one's, given its location.

    Rows that pair within a label are taken about its mean, and a gap is 0.
    """
    if (gaps := np.isnan(y)).any():
        ranks = np.zeros(y.shape)
        for j, known in enumerate(~gaps.T):
            own = y[known][:, [j]], locations[known][:, [j]], tied[[j]]
            if known.any():
                ranks[known, j] = standardised(*own, None if match is None else match[known])[:, 0]
        return ranks
    ranks = midranks(y)
    for j in np.flatnonzero(tied).tolist():
        n_bins = int(np.clip(len(y) / 20, 1, 200))
        part = np.argsort(np.argsort(locations[:, j], kind="stable")) * n_bins // len(y)
        ranks[:, j] -= (np.bincount(part, ranks[:, j]) / np.bincount(part))[part]
    if match is not None:
        label = np.unique(match, return_inverse=True)[1]
        for own in ranks.T:
            own -= (np.bincount(label, own) / np.bincount(label))[label]
    ranks -= ranks.mean(axis=0)
    return ranks / np.maximum(ranks.std(axis=0), 1e-300)


def space_of(matrix: Array, n_knots: int = 256) -> Array:
    """Each regressor's place in [0, 1): about its rank."""
    some = np.sort(matrix[:: len(matrix) // (16 * n_knots) + 1], axis=0)
    places = []
    for x, ordered in zip(matrix.T, some.T, strict=True):
        knots, counts = np.unique(ordered[:: len(ordered) // n_knots + 1], return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        places.append(np.zeros((len(x), 1)))
        add_broken_line(
            places[-1], *find_segments(np.ascontiguousarray(x), knots), ranks[:, None].copy()
        )
    return np.array(places).reshape(-1, len(matrix)).T
