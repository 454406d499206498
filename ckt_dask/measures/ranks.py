"""Spearman's rho, whose pairs are labelled by the differences of their conditional ranks."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import SIGNED, SQUARE, TOTAL, UNTIED, UNTIED1, UNTIED2
from ckt_dask.measures.signs import sign_moments


def rank_sums(y: Array, weight: Array, part: Array) -> Array:
    """As `sign_sums`. A sum of products of differences needs only each part's moments."""
    total = np.bincount(part, weight)[part]
    centred = [own - np.bincount(part, weight * own)[part] / total for own in y.T]
    sums = np.zeros((len(y), SQUARE + 1))
    for channel, (first, second) in {SIGNED: (0, 1), UNTIED1: (0, 0), UNTIED2: (1, 1)}.items():
        product = centred[first] * centred[second]
        sums[:, channel] = weight * (total * product + np.bincount(part, weight * product)[part])
    sums[:, TOTAL] = sums[:, UNTIED] = weight * (total - weight)
    sums[:, SQUARE] = weight**2 * (np.bincount(part, weight**2)[part] - weight**2)
    return sums


def rank_moments(squares: Array, rho: float) -> tuple[Array, Array, Array]:
    """As `sign_moments`, for differences of ranks with these mean `squares`.

    A pair's own noise falls with rho as fast as the shared part does, and so faster than a sign's.
    """
    shared = squares.prod(axis=-1) / 4
    single = shared * (2 + 2 * max(1 - rho**2, 0.01))
    return shared, single, sign_moments(np.minimum(squares, 1))[2]
