"""What format 2 added to a band: for the margins, for covariates left out, for small levels."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.waves import Waves
from ckt_dask.rows.tables import Points
from ckt_dask.saving.two_spreads import TwoSpreadBand


@dataclass(frozen=True)
class Omitted:
    """What is known of a covariate that the curve leaves out, as coefficients of its waves.

    The waves go up to `most` turns, less their `mean`. `root @ root.T` is the coefficients'
    expected square, which allows for the chance that the covariate does nothing. If it does
    something, `effect` is their estimate and `effect_root` their error.
    """

    covariate: int
    most: int
    mean: Array
    root: Array
    effect: Array
    effect_root: Array


@dataclass(frozen=True)
class Allowance:
    """`factor` widens the band for the margins' freedom. `bias` is a standard error.

    `least[level]` is the least standard error that a level's band may have.
    """

    factor: float = 1.0
    bias: float = 0.0
    waves: Waves | None = None
    omitted: tuple[Omitted, ...] = ()
    least: Array | None = None

    def columns(self, points: Points) -> Iterator[tuple[Omitted, Array]]:
        for term in self.omitted:
            assert self.waves is not None
            yield term, self.waves.columns(points, term.covariate, term.most) - term.mean


@dataclass(frozen=True)
class AllowedBand(TwoSpreadBand):
    allowance: Allowance = Allowance()

    def widened(self, points: Points, lower: Array, upper: Array, critical: float | Array) -> Array:
        added, variance = self.allowance, np.full(len(points), self.allowance.bias**2)
        for term, columns in added.columns(points):
            variance += np.sum((columns @ term.root) ** 2, axis=1)
        half = np.hypot(added.factor * (upper - lower) / 2, critical * np.sqrt(variance))
        if added.least is not None:
            half = np.maximum(half, critical * added.least[points.level])
        return (lower + upper) / 2 + np.array([-half, half])

    def combine(
        self, points: Points, tau: Array, weights: Array, asked: Collection[int]
    ) -> tuple[Array, Array]:
        """A question about one of the `asked` covariates must not presume that it does nothing."""
        added, (centre, variance) = self.allowance, self.spread.combine(points, tau, weights)
        if added.least is not None:
            by_level = [np.bincount(points.level, row, len(added.least)) for row in weights]
            variance = np.maximum(variance, np.square(by_level) @ added.least**2)
        variance = added.factor**2 * variance + (added.bias * weights.sum(axis=1)) ** 2
        for term, columns in added.columns(points):
            summed, root = weights @ columns, term.root
            if term.covariate in asked:
                centre, root = centre + summed @ term.effect, term.effect_root
            variance = variance + np.sum((summed @ root) ** 2, axis=1)
        return centre, variance

    def of_mean(self, centre: float, error: float, level: float) -> tuple[float, float, float]:
        return self.of_sum(centre, error, level)
