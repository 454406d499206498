"""Tell a table that was sorted by a column from one in which that column drifts."""

import numpy as np

from ckt_dask.loops.compiled import Array

# In a sorted column, steps go one way so many times as often, and the others so many times as far.
_LOPSIDED = 2


def is_sorted(values: Array) -> bool:
    """Whether they rise, or fall, throughout or within each of some stretches.

    Between two stretches they go back in one large step. A series that drifts goes back in steps
    as small as its others.
    """
    known = values[~np.isnan(values)]
    steps = np.diff(np.searchsorted(np.sort(known), known))
    onward, back = sorted((steps[steps > 0], -steps[steps < 0]), key=len, reverse=True)
    if not len(back):
        return len(onward) > 0
    return len(onward) > _LOPSIDED * len(back) and back.mean() > _LOPSIDED * onward.mean()
