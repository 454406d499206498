"""A first guess of how much the variables' own memory adds to the noise of a curve along time.

In the scores, a tau that wanders and noise that lasts look alike, and a curve that has followed
the noise leaves none to be measured. But only the noise shows in each variable by itself.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.midranks import midranks
from ckt_dask.rows.tables import Rows

_LONGEST_MEMORY = 0.98


def lag_correlations(rows: Rows) -> Array:
    """By variable: the correlation of its rank with that at the next time, or 0 with no time."""
    if rows.time is None:
        return np.zeros(rows.y.shape[1])
    order = np.argsort(rows.time, kind="stable")
    correlations = []
    for column in rows.y[order].T:
        ranks = midranks(column[~np.isnan(column), None])[:, 0]
        ranks -= (len(ranks) + 1) / 2
        correlations.append(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1))
    return np.array(correlations)


def long_run_ratios(correlations: Array, couples: Array) -> Array:
    """By couple: the long-run variance of the product of two autoregressions, over its variance."""
    product = np.prod(correlations[couples], axis=1).clip(0, _LONGEST_MEMORY)
    return (1 + product) / (1 - product)
