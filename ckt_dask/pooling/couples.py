"""The pooled pairs of many couples of variables, on the same cells."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.couples import N_MOMENTS, PAIRS, ROWS, SS, SW, UNTIED_PAIRS, WW, S, W
from ckt_dask.pairs.tally import Tally
from ckt_dask.rows.tables import Points

TINY = 1e-300


@dataclass(frozen=True)
class Grid:
    """The cells that have pairs, which are `used` among all, with their sums over all the pairs.

    `pair_weight` is a typical pair's, and `regions` is 1 by (cell, its region). Groups have the
    first `n_buckets` units, and `waves` mixes the others, stretches of time, into independent ones.
    """

    used: Array
    points: Points
    load: Array
    n_pairs: Array
    pair_weight: Array
    regions: Array
    n_buckets: int
    waves: Array
    wave_factor: Array

    def take(self, own: Array) -> "Grid":
        names = "used", "load", "n_pairs", "pair_weight", "regions"
        return replace(
            self, points=self.points.take(own), **{name: getattr(self, name)[own] for name in names}
        )


@dataclass(frozen=True)
class CouplePool:
    """Sums over rows, so that each pair counts twice. A curve is a couple's, or a mean of some.

    `moments` is by (moment, curve, cell), as in `loops.couples`, and `by_unit` by (S or W, curve,
    unit, cell). Means have a `doubt`: the error in tau, by cell, from couples with no rows there.
    """

    grid: Grid
    moments: Array
    by_unit: Array
    doubt: Array | None = None

    @classmethod
    def of(cls, tally: Tally, grid: Grid, doubt: Array | None = None) -> "CouplePool":
        moments, by_unit = (
            tally.arrays[k][grid.used - tally.start] for k in ("moments", "by_unit")
        )
        assert moments.shape[2] == N_MOMENTS
        return cls(grid, moments.transpose(2, 1, 0).copy(), by_unit.transpose(3, 1, 2, 0), doubt)

    def of_levels(self, levels: Array) -> "CouplePool":
        if (own := np.isin(self.grid.points.level, levels)).all():
            return self
        doubt = None if self.doubt is None else self.doubt[:, own]
        return CouplePool(
            self.grid.take(own), self.moments[..., own], self.by_unit[..., own], doubt
        )

    @property
    def signed(self) -> Array:
        return self.moments[S] / 2

    @property
    def weight(self) -> Array:
        return self.moments[W] / 2

    @property
    def mean_tau(self) -> Array:
        return self.signed.sum(axis=1) / np.maximum(self.weight.sum(axis=1), TINY)

    @property
    def rows(self) -> Array:
        """By (curve, region), the rows that have a pair."""
        return (self.moments[ROWS] if self.doubt is None else self._worth(None)) @ self.grid.regions

    @property
    def counts(self) -> Array:
        """By curve: its pairs, and the untied ones."""
        return self.moments[[PAIRS, UNTIED_PAIRS]].sum(axis=2).T / 2

    def effective_rows(self, by_region: bool = False) -> Array:
        """What the rows are worth under their weights, by curve, and perhaps by region."""
        return self._worth(self.grid.regions if by_region else np.ones((len(self.grid.used), 1)))

    def observed(self, tau: Array) -> Array:
        """The variance of each cell's signed sum, by the rows' own squares."""
        m = self.moments
        squares = np.maximum(m[SS] - 2 * tau * m[SW] + tau * tau * m[WW], 0)
        # Both of a pair's rows have counted its square.
        single = np.maximum(m[UNTIED_PAIRS] / np.maximum(m[PAIRS], 1) - tau * tau, 0)
        return np.maximum(squares - single * self.weight * self.grid.pair_weight, squares / 2)

    def expected(self, tau: Array) -> Array:
        """The same by the weights alone, as in `RowMoments.expected`, for one untied couple."""
        left, m = np.maximum(1 - tau * tau, 0.01), self.moments
        return left * (left * m[WW] / 9 + (1 / 2 - 1 / 9) * m[W] * self.grid.pair_weight)

    def _worth(self, parts: Array | None) -> Array:
        total, squares = (x if parts is None else x @ parts for x in self.moments[[W, WW]])
        return total**2 / np.maximum(squares, TINY)
