"""Draw as one the levels that differ only in a category which tau does not vary with."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ckt_dask.analysis.grid import default_points
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.support import SHARES, Support, quantiles
from ckt_dask.rows.tables import Points

# A category is idle if its test finds nothing at this level, and its curves lie so close.
_SIZE, _CLOSE = 0.05, 0.05
_MOST_PROBES = 2000


def without_idle(fitted: Fitted, free: Collection[int]) -> tuple[Fitted, tuple[int, ...]]:
    """The fit with each such set of levels' rows in its largest, and the idle categories.

    Only those that are `free` can be idle.
    """
    covariates, domain, importance = fitted.covariates, fitted.domain, fitted.tests.importance
    if importance is None or domain.histogram is None or not covariates.numeric:
        return fitted, ()
    pvalues, idle, probes = importance[1, len(covariates.numeric) :], list[int](), None
    for j in free:
        if not pvalues[j] >= _SIZE:
            continue
        if probes is None:
            probes = default_points(fitted, 12)
            probes = probes.take(slice(None, None, len(probes) // _MOST_PROBES + 1))
            probes = probes.take(~fitted.extrapolated(probes))
        moved = Points(_largest(fitted, [*idle, j])[probes.level], probes.z)
        own, other = (fitted.portable().evaluate(at, None)[0] for at in (probes, moved))
        idle += [j] * bool(np.abs(own - other).max(initial=0) < _CLOSE)
    if not idle:
        return fitted, ()
    into = _largest(fitted, idle)
    histogram = replace(domain.histogram, level=into[domain.histogram.level])
    domain = replace(domain, support=merged(domain.support, into), histogram=histogram)
    return replace(fitted, domain=domain), tuple(idle)


def _largest(fitted: Fitted, idle: list[int]) -> Array:
    """For each level, the largest with the same labels in the other categories."""
    codes, rows = fitted.covariates.level_codes().copy(), fitted.domain.support.rows
    codes[:, idle] = 0
    order = np.argsort(-rows[: len(codes)], kind="stable")
    _, first, same = np.unique(codes[order], axis=0, return_index=True, return_inverse=True)
    return order[first[same.ravel()]][np.argsort(order)]


def merged(support: Support, into: Array) -> Support:
    """With the rows of each level moved `into` another, or left in itself."""
    percentiles = support.percentiles.copy()
    for level in np.unique(into[support.rows > 0]):
        own = np.flatnonzero((into == level) & (support.rows > 0))
        if len(own) == np.count_nonzero(support.rows):
            percentiles[level] = support.overall
            continue
        # The middle of each step between two percentiles stands for a hundredth of a level's rows.
        weight = np.repeat(support.rows[own], len(SHARES) - 1)
        for axis, each in enumerate(support.percentiles[own].transpose(1, 0, 2)):
            middles = (each[:, 1:] + each[:, :-1]) / 2
            percentiles[level, axis] = quantiles(middles.ravel(), weight, SHARES)
            percentiles[level, axis, [0, -1]] = each.min(), each.max()
    rows = np.bincount(into, support.rows, len(into)).astype(support.rows.dtype)
    return replace(support, rows=rows, percentiles=percentiles)
