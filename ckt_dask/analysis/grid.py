"""The points at which tables and plots show a fitted curve."""

import heapq
import re
from collections.abc import Collection, Mapping
from graphlib import TopologicalSorter

import numpy as np
import pandas as pd

from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariate, Covariates
from ckt_dask.rows.support import MAX_LISTED, Support
from ckt_dask.rows.tables import Points, concatenate

# Points per axis, by the number of numeric covariates. Beyond these, they vary one at a time.
_STEPS = {0: 1, 1: 100, 2: 20, 3: 8, 4: 5, 5: 4, 6: 3}
_STEPS_ALONE = 10
_TERSE = re.compile(r"-?[\d.]+|True|False|yes|no")


def default_points(fitted: Fitted, most_steps: int = _STEPS[1]) -> Points:
    """A grid over each level's rows."""
    support, n_axes = fitted.domain.support, len(fitted.covariates.numeric)
    steps = min(_STEPS.get(n_axes, _STEPS_ALONE), most_steps)
    listed = MAX_LISTED if n_axes <= 2 else steps
    grids = []
    for level in np.flatnonzero(support.rows).tolist():
        axes = {axis: axis_values(fitted, level, axis, steps, listed) for axis in range(n_axes)}
        crossed = [axes] if n_axes in _STEPS else [{axis: axes[axis]} for axis in axes]
        grids += [mesh(support, level, some) for some in crossed]
    return concatenate(grids)


def axis_values(
    fitted: Fitted, level: int, axis: int, steps: int, listed: int = MAX_LISTED
) -> Array:
    """The support's values if there are at most `listed`, else from percentile 1 to 99."""
    observed, column = fitted.domain.support.values[axis], fitted.covariates.numeric[axis]
    if 0 < len(observed) <= listed:
        return _in_order(observed, column)
    low, high = fitted.domain.support.percentiles[level, axis, [1, 99]]
    values = np.linspace(low, high, steps)
    if len(observed):
        values = observed[np.abs(values[:, None] - observed).argmin(axis=1)]
    elif column.kind == "date" and high - low > 2 * steps:
        # Over so many days, a time of day would only clutter the table.
        values = np.clip(np.round(values), np.ceil(low), np.floor(high))
    return _in_order(np.unique(values), column)


def _in_order(values: Array, column: Covariate) -> Array:
    return values[np.argsort(column.shown(values))]


def mesh(support: Support, level: int, axes: Mapping[int, Array | float]) -> Points:
    """Every combination of the values in `axes`, with other covariates at the level's median."""
    medians = support.percentiles[level, :, 50]
    values = [axes.get(axis, median) for axis, median in enumerate(medians)]
    z = np.column_stack([column.ravel() for column in np.meshgrid(*values, indexing="ij")])
    return Points(np.full(len(z), level, np.int64), z.astype(float))


def largest_levels(support: Support, most: int) -> list[int]:
    """The levels with the most rows, in their own order."""
    ranked = np.argsort(-support.rows, kind="stable")[:most]
    return sorted(ranked[support.rows[ranked] > 0].tolist())


def label_ranks(fitted: Fitted) -> Array:
    """By (level, category): its label's place in the category's own order.

    The levels are sorted by one category after another. So two neighbours show the order of their
    labels in the first category in which they differ. What none shows goes by value or by alphabet.
    """
    covariates = fitted.covariates
    codes = covariates.level_codes()
    seen = codes[fitted.domain.support.rows > 0]
    first_to_differ = (seen[1:] != seen[:-1]).argmax(axis=1)
    ranks = np.empty_like(codes)
    for category, code in enumerate(codes.T):
        levels = np.unique(code, return_index=True)[1]
        labels = [label_key(covariates.levels[level][category]) for level in levels]
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce").fillna(np.inf)
        steps = np.flatnonzero(first_to_differ == category)
        edges = np.column_stack([seen[steps, category], seen[steps + 1, category]])
        order = _in_line(list(zip(numbers, labels, strict=True)), edges)
        ranks[:, category] = np.argsort(order)[code]
    return ranks


def _in_line(keys: list[tuple[float, str]], edges: Array) -> list[int]:
    """The keys' numbers, with the first of each edge before its second, and else by key."""
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(keys)), ()))
    for before, after in edges.tolist():
        sorter.add(after, before)
    sorter.prepare()
    order: list[int] = []
    ready: list[tuple[tuple[float, str], int]] = []
    while sorter.is_active():
        for number in sorter.get_ready():
            heapq.heappush(ready, (keys[number], number))
        order.append(heapq.heappop(ready)[1])
        sorter.done(order[-1])
    return order


def level_name(covariates: Covariates, level: int, left_out: Collection[int] = ()) -> str:
    """The level's labels. A number or a truth value says little without its column's name."""
    labels = zip(covariates.categorical, map(label_key, covariates.levels[level]), strict=True)
    return ", ".join(
        f"{column.name} = {label}" if _TERSE.fullmatch(label) else label
        for j, (column, label) in enumerate(labels)
        if j not in left_out
    )
