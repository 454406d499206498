"""The points at which tables and plots show a fitted curve."""

from collections.abc import Sequence

import numpy as np

from ckt_dask.estimators.base import Estimator
from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.columns import label_key
from ckt_dask.pairs.support import MAX_LISTED, Support
from ckt_dask.pairs.tables import Points, concatenate

# Points per axis, by the number of numeric covariates. Beyond these, they vary one at a time.
_STEPS = {0: 1, 1: 100, 2: 20, 3: 8, 4: 5, 5: 4, 6: 3}
_STEPS_ALONE = 10


def default_points(model: Estimator, most_steps: int = _STEPS[1]) -> Points:
    """A grid over each level's rows."""
    support, n_axes = model._support_, len(model._covariates_.numeric)
    steps = min(_STEPS.get(n_axes, _STEPS_ALONE), most_steps)
    listed = MAX_LISTED if n_axes <= 2 else steps
    grids = []
    for level in np.flatnonzero(support.rows):
        axes = {axis: axis_values(support, level, axis, steps, listed) for axis in range(n_axes)}
        crossed = [axes] if n_axes in _STEPS else [{axis: axes[axis]} for axis in axes]
        grids += [mesh(support, level, some) for some in crossed]
    return concatenate(grids)


def axis_values(
    support: Support, level: int, axis: int, steps: int, listed: int = MAX_LISTED
) -> Array:
    """The observed values if there are at most `listed`, else from percentile 1 to 99."""
    if 0 < len(support.values[axis]) <= listed:
        return support.values[axis]
    return np.unique(np.linspace(*support.percentiles[level, axis, [1, 99]], steps))


def mesh(support: Support, level: int, axes: dict[int, Array]) -> Points:
    """Every combination of the values in `axes`, with other covariates at the level's median."""
    medians = support.percentiles[level, :, 50]
    values = [axes.get(axis, median) for axis, median in enumerate(medians)]
    z = np.column_stack([column.ravel() for column in np.meshgrid(*values, indexing="ij")])
    return Points(np.full(len(z), level, np.int64), z.astype(float))


def largest_levels(support: Support, most: int) -> list[int]:
    """The levels with the most rows, in their own order."""
    ranked = np.argsort(-support.rows, kind="stable")[:most]
    return sorted(ranked[support.rows[ranked] > 0].tolist())


def level_name(labels: Sequence[object]) -> str:
    return ", ".join(map(label_key, labels))
