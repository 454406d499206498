"""The least error of a level that has few groups, or few stretches of time, of its own.

A level fitted alone measures its noise on those few, and often finds too little. What a unit's rows
share is therefore measured over all the levels.
"""

from functools import partial

import numpy as np

from ckt_dask.inference.sandwich import score_variance
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Points

# A level with more of the pairs than this has about as many units as the band presumes.
_SMALL = 1 / 3
_AT_A_TIME = 64


def least_errors(pool: Pool, n_levels: int) -> Array | None:
    """The standard error of each small level's mean tau, and 0 for the others.

    None for independent rows, whose noise the model knows.
    """
    cells = pool.cells
    weight, signed = (np.bincount(cells.level, x, n_levels) for x in (cells.weight, cells.signed))
    small = np.flatnonzero((weight > 0) & (weight < _SMALL * weight.sum()))
    if pool.scores is None or not pool.scores.units or not len(small):
        return None
    tau, errors = signed / np.maximum(weight, 1e-300), np.zeros(n_levels)
    for some in np.array_split(small, -(-len(small) // _AT_A_TIME)):
        variance = score_variance(pool.scores, partial(_terms, levels=some, tau=tau))
        # Each level's mean has used up a unit.
        left = max(1 - np.count_nonzero(weight) / max(variance.n_units, 1), 0.5)
        errors[some] = np.sqrt(np.diag(variance.model)[1:] / left) / weight[some]
    return errors


def _terms(points: Points, levels: Array, tau: Array) -> tuple[Array, Array]:
    columns = np.column_stack([np.ones(len(points)), points.level[:, None] == levels])
    return columns, tau[points.level]
