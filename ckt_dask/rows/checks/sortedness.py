"""Tell a table that was sorted by a column from one in which that column drifts."""

import numpy as np

from ckt_dask.loops.compiled import Array

# A column that is sorted within stretches takes so many times as many steps onward as back. Each
# step back is typically past this share of the rows, which few of a drifting series' steps are.
_LOPSIDED, _RESTART = 1.5, 0.2


def is_sorted(values: Array, within: Array | None = None) -> bool:
    """Whether they rise, or fall, throughout or in each of some stretches.

    Only the steps between rows that are equal in the column `within` count.
    """
    known = ~np.isnan(values)
    steps = np.diff(np.searchsorted(np.sort(values[known]), values[known]))
    if within is not None:
        steps = steps[within[known][1:] == within[known][:-1]]
    onward, back = sorted((steps[steps > 0], -steps[steps < 0]), key=len, reverse=True)
    if not len(back):
        return len(onward) > 0
    restarts = back.mean() > max(_RESTART * known.sum(), _LOPSIDED * onward.mean())
    return restarts and len(onward) > _LOPSIDED * len(back)


def is_sorted_by_a_variable(y: Array, covariates: Array) -> bool:
    """Perhaps after one of the covariates, as an expanded table of counts is."""
    repeats = np.mean(covariates[1:] == covariates[:-1], axis=0)
    # Of several that come in stretches, the last to be sorted on has the shortest.
    stretched = np.flatnonzero(repeats > 1 / 2)
    outer = [covariates[:, stretched[repeats[stretched].argmin()]]] if len(stretched) else []
    return any(is_sorted(values, within) for values in y.T for within in [None, *outer])
