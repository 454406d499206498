"""How far rows that follow each other widen a couple's variance, from its variables' own memories.

A short series has only a few slow waves, and a variance on so few degrees of freedom could single
out no couple among thousands. But the scores' autocorrelation is about the product of the two
variables' (Bartlett 1935), and all the rows measure those. This is the effective sample size of
Clifford, Richardson and Hémon (1989), with lags between stretches of time as their distances.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.midranks import standardised
from ckt_dask.rows.tables import Rows, sums_by

# The share of the time up to which lags count (Pyper and Peterman 1998).
_LONGEST_LAG = 1 / 5


def memories_of(rows: Rows, y: Array, box: Array, part: Array) -> Array:
    """By (variable, lag), for the arrays of `TableRows`.

    A couple's variance is 1 plus the product of its two variables' memories, times that of
    independent rows.
    """
    assert rows.stretch is not None
    ranks = standardised(y.T, box.T, box.max(axis=1) > 0, part)
    weight = rows.weights
    by_stretch = sums_by(rows.stretch, weight)
    # A last column of ones gives the weight of the pairs at each lag.
    values = np.column_stack([ranks, np.ones(len(rows))])
    totals = by_stretch @ values
    squares = weight**2 @ values**2

    lags = range(1, int(_LONGEST_LAG * len(totals)) + 1)
    within = np.sum(totals**2, axis=0) - squares
    products = np.array([within, *(2 * np.sum(totals[k:] * totals[:-k], axis=0) for k in lags)])
    pairs = products[:, -1:] / squares[-1]
    has_pairs = pairs[:, 0] > 1e-9
    relative = products[has_pairs, :-1] / np.maximum(squares[:-1], 1e-300)
    return (relative / np.sqrt(pairs[has_pairs])).T


def degrees_of_freedom(ratio: Array, n_rows: Array) -> Array:
    """The effective rows less 2, as far as the variance `ratio` is owed to memory."""
    owed = np.maximum(1 - 1 / ratio, 1e-9)
    return np.maximum(n_rows / ratio - 2, 1) / owed**2
