"""Where a fitted curve rests on rows of its own, and how little is known of it elsewhere."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.histogram import Histogram
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

# A covariate's tail starts where so many rows, or so large a share of them, lie beyond.
_TAIL_ROWS, _TAIL_SHARE = 10, 0.001
# In widths of the middle 98% of the rows: how far into a tail the band starts to widen, and how far
# a point is marked. A normal covariate has one row in 30,000 beyond the second.
_WIDENS, _MARKED = 0.2, 0.4
# The standard error that each such width adds to tau, and that of a tau of which nothing is known.
_DRIFT, UNKNOWN_ERROR = 0.3, 0.6
# A label borrows its curve if it has fewer rows than this, and under half of a typical label's.
FEW_ROWS = 10
# The most places in all the ladders. With more, a subgroup's rows are counted less closely.
_RUNGS = 4096


@dataclass(frozen=True, kw_only=True)
class Domain:
    """A model of format 1 has only the `support`.

    Attributes
    ----------
    unpaired : the levels that had no pairs. Those in `unknown` take the other levels' mean curve.
    tails : by (low or high end or their width, axis): where each covariate's rows thin out.
    borrowed : by level, the few rows of a label whose curve is mostly the other labels', or 0.
    ladders : by axis, some of a covariate's `Places` and the share of the rows up to each.
    """

    support: Support
    histogram: Histogram | None = None
    unpaired: tuple[int, ...] = ()
    unknown: tuple[int, ...] = ()
    tails: Array | None = None
    borrowed: Array | None = None
    ladders: tuple[Array, ...] = ()

    def extrapolated(self, points: Points, periods: Array) -> Array:
        """Whether the curve at each point rests on no rows of its own."""
        outside = self.support.outside(points, periods)
        if self.histogram is None:
            return outside
        outside |= np.isin(points.level, self.unpaired) | (self._into_tail(points) > _MARKED)
        return outside | self.histogram.far(points)

    def drift(self, points: Points) -> Array:
        """The standard error of what tau may do in a thin tail, where the curve cannot follow."""
        return np.minimum(_DRIFT * np.maximum(self._into_tail(points) - _WIDENS, 0), UNKNOWN_ERROR)

    def own_errors(self) -> Array:
        """By level: if it borrows, the standard error of a plain tau of its few rows; or else 0."""
        n = np.zeros(len(self.support.rows)) if self.borrowed is None else self.borrowed
        return np.sqrt(2 * (2 * n + 5) / (9 * np.maximum(n * (n - 1), 2))) * (n > 0)

    def _into_tail(self, points: Points) -> Array:
        if self.tails is None:
            return np.zeros(len(points))
        low, high, width = self.tails
        with np.errstate(over="ignore"):
            return np.nan_to_num(np.maximum(low - points.z, points.z - high) / width).max(axis=1)


def tails_of(places: list[Places], n_rows: int, support: Support, histogram: Histogram) -> Array:
    """A cycle has no tails. Beyond its scaling's ends a spline is flat, so they start there too."""
    share = np.clip(_TAIL_ROWS / n_rows, _TAIL_SHARE, 0.01)
    ends = np.column_stack([own.quantiles(np.array([share, 1 - share])) for own in places])
    fences = np.array([scaling.invert(np.array([0.0, 1.0])) for scaling in histogram.scalings]).T
    width = support.overall[:, -2] - support.overall[:, 1]
    bounded = [
        s.cyclic or len(v) > 0 for s, v in zip(histogram.scalings, support.values, strict=True)
    ]
    width = np.where(bounded | (width <= 0), np.inf, width)
    return np.array([np.maximum(ends[0], fences[0]), np.minimum(ends[1], fences[1]), width])


def ladders_of(places: list[Places], support: Support) -> tuple[Array, ...]:
    """As `Domain.ladders`. A covariate with listed values needs none."""
    ladders = []
    most = _RUNGS // max(sum(not len(own) for own in support.values), 1)
    for own, listed in zip(places, support.values, strict=True):
        shares = np.cumsum(own.weight) / own.weight.sum()
        kept = np.arange(0 if len(listed) else len(shares))
        if len(kept) > most:
            # The rungs crowd towards both ends, so that a thin tail keeps its few rows.
            steps = (1 - np.cos(np.linspace(0, np.pi, most // 2))) / 2
            kept = np.unique(np.searchsorted(shares, steps).clip(max=len(shares) - 1))
        ladders.append(np.array([own.values[kept], shares[kept]]))
    return tuple(ladders)


def borrowed_rows(covariates: Covariates, support: Support) -> Array:
    """As `Domain.borrowed`, for a fit in which the labels depart from a common curve."""
    fewest = np.full(len(support.rows), np.inf)
    for label in covariates.level_codes().T:
        rows = np.bincount(label, support.rows)
        few = rows[label] < min(FEW_ROWS, rows @ rows / rows.sum() / 2)
        fewest[few] = np.minimum(fewest, rows[label])[few]
    return np.where(np.isfinite(fewest), fewest, 0)
