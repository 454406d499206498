"""Where the covariates lie: what a fitted model remembers for grids, plots and extrapolation."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, Places
from ckt_dask.rows.tables import Points

MAX_LISTED = 50
# A covariate is listed only if at least this share of the rows have a value that five rows share.
_MOSTLY_SHARED = 0.75
# Fewer places span so little of their rows' range that its ends would pass for wild values.
_SPANNING_PLACES = 4
SHARES = np.linspace(0, 1, 101)


def quantiles(values: Array, weight: Array, shares: Array) -> Array:
    if weight.min() == weight.max():
        return np.interp(shares * len(values), np.arange(len(values)) + 0.5, np.sort(values))
    order = np.argsort(values)
    total = np.cumsum(weight[order])
    return np.interp(shares * total[-1], total - weight[order] / 2, values[order])


@dataclass(frozen=True)
class Support:
    """`percentiles[level, axis]` runs from below the minimum to above the maximum in 101 steps.

    `rows[level]` counts the rows kept, and `overall[axis]` holds the percentiles over all levels.
    `values[axis]` lists a covariate's values if it has at most MAX_LISTED, and is empty otherwise.
    All of these come from `Places`, and a level with under five rows has the overall percentiles.
    """

    rows: Array
    percentiles: Array
    overall: Array
    values: tuple[Array, ...]

    @classmethod
    def of(
        cls,
        sample: Points,
        weight: Array,
        places: list[Places],
        rows: Array,
        low: Array,
        high: Array,
        values: list[Array],
        periods: Array,
    ) -> "Support":
        """`places` are the sample's, and `low` and `high` are by (level, axis).

        `values` has each value up to five times.
        """
        each = zip(places, low.min(axis=0), high.max(axis=0), strict=True)
        overall = np.array([_percentiles(own.reaching(*ends)) for own, *ends in each])
        cyclic = periods > 0
        overall[cyclic] = overall[cyclic].clip(0, periods[cyclic, None])
        percentiles = np.tile(overall, (len(rows), 1, 1))
        for level, own in sample.by_level() if len(rows) > 1 else ():
            if len(own) < FEWEST_SHARING:
                continue
            for axis, column in enumerate(sample.z[own].T):
                found = Places.of(column, weight[own]).among(places[axis])
                found = found.reaching(low[level, axis], high[level, axis])
                percentiles[level, axis] = _percentiles(found).clip(*overall[axis, [0, -1]])
        return cls(rows, percentiles, overall, tuple(_listed(own, rows.sum()) for own in values))

    def padded(self, n_levels: int) -> "Support":
        """With further levels that have no rows."""
        added = n_levels - len(self.rows)
        percentiles = np.concatenate([self.percentiles, np.tile(self.overall, (added, 1, 1))])
        return replace(self, rows=np.pad(self.rows, (0, added)), percentiles=percentiles)

    def outside(self, points: Points, periods: Array) -> Array:
        """Whether each point lies beyond the range of its level's rows, or in a level of one."""
        low, high = (self.percentiles[points.level, :, end] for end in (0, -1))
        beyond = (points.z < low) | (points.z > high)
        # On a circle, the stretch across zero is inside unless it is a real gap in the data.
        closed = periods - (high - low) <= 1.5 * np.diff(self.percentiles).max(axis=2)[points.level]
        return (beyond & ~(closed & (periods > 0))).any(axis=1) | (self.rows[points.level] < 2)

    def ranks(self, z: Array, periods: Array) -> Array:
        return np.column_stack([self.rank(z[:, axis], axis, p) for axis, p in enumerate(periods)])

    def rank(self, values: Array, axis: int, period: float) -> Array:
        """Each value's place in [0, 1]: its share of the rows, or of a cycle."""
        if period:
            return values / period
        knots, same = np.unique(self.overall[axis], return_inverse=True)
        return np.interp(values, knots, np.bincount(same, SHARES) / np.bincount(same))


def _percentiles(places: Places) -> Array:
    """All but the two ends lie among the rows, so that a grid does, unless the places are few."""
    percentiles = places.quantiles(SHARES, inwards=len(places.values) >= _SPANNING_PLACES)
    percentiles[[0, -1]] = places.bounds()
    return percentiles


def _listed(some: Array, n_rows: int) -> Array:
    """The places of a covariate with few values, or none."""
    values, counts = np.unique(some, return_counts=True)
    if len(values) == 1:
        return values
    n_rare = counts[counts < FEWEST_SHARING].sum()
    if len(values) > MAX_LISTED or n_rare > (1 - _MOSTLY_SHARED) * n_rows:
        return np.empty(0)
    return Places.of_counts(values, counts).values
