"""A spline through one level's pairs, whose noise is measured on random halves of the rows.

The pairs within a half, less those within the other half, add up each unit's score with a random
sign. So a linear smoother needs no refits: the counts of the halves give its errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.inference.sandwich import score_variance
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import TOTAL, UNTIED
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset, salt_for
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import VAGUE, Smoothed, fit_reml

# Each split is a degree of freedom of the band, and two more subsets to count.
N_SPLITS = 24
# benchmarks/intervals.py set the next three, which trade a band's width against its bias.
# The share of REML's penalty that the band's centre keeps.
_UNDERSMOOTH = 0.3
# The most penalty, over the information on the mean: a curve that looks straight may still bend.
_MOST_PENALTY = 0.1
# The share of that penalty which is added to the variance, for the bias that is left.
_BIAS = 0.6
# The noise that the halves show is mixed with the model's, as if that came from so many more units
# for each number that is taken from them.
_PRIOR_UNITS = 10.0
# What a row is worth when it has many partners, in independent pairs.
_PAIRS_PER_ROW = 2.25
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True)
class Sample:
    """What a band must know of the rows, besides their pool."""

    support: Support
    periods: Array
    n_groups: int
    seed: int


def half(seed: int, split: int, side: int = 0) -> Subset:
    return Subset(((salt_for(seed, "half", split), side / 2, 0.5),))


def halves(seed: int) -> dict[str, Subset]:
    """Both sides of each split, by name. A band's pool must have counted them."""
    return {_name(i, side): half(seed, i, side) for i in range(N_SPLITS) for side in (0, 1)}


def _name(split: int, side: int) -> str:
    return f"side {side} of split {split}"


@dataclass(frozen=True)
class Level:
    """One level's cells on effective weights. `weight` and `signed` are by (side, split, cell).

    `n_units` counts the independent units that inform tau, and `dispersion` is the noise that
    their ties lead one to expect, relative to the weights. The true variance is `unseen` times
    what the halves show.
    """

    number: int
    basis: SplineBasis
    cells: Records
    weight: Array
    signed: Array
    n_units: float
    dispersion: float
    unseen: float = 1.0

    @cached_property
    def columns(self) -> Array:
        return self.basis.columns(self.cells)


def levels_of(pool: Pool, sample: Sample) -> list[Level]:
    """The levels that have pairs."""
    used = np.flatnonzero(pool.cells.weight > 0)
    cells, scale = pool.effective().take(used), 1 / pool.inflation.at(pool.cells)[used]
    sides = [[pool.subsets[_name(i, side)] for i in range(N_SPLITS)] for side in (0, 1)]
    weight = scale * np.array([[one.weight[used] for one in side] for side in sides])
    signed = scale * np.array([[one.signed[used] for one in side] for side in sides])
    untied = pool.totals[UNTIED] / pool.totals[TOTAL]
    # Where most pairs are tied, the rest hang on a few rare rows, each in twice its share of pairs.
    informative = untied / (2 - untied)
    # A rule for ties that divides by less than all pairs magnifies the noise.
    gain = pool.totals[TOTAL] / pool.cells.weight.sum()
    levels, unseen = [], _unseen_by_halves(pool)
    for number, own in cells.by_level():
        n_rows = sample.support.rows[number]
        basis = SplineBasis.of(sample.support.percentiles[number], sample.periods, n_rows)
        n_pairs = cells.weight[own].sum() * gain
        n_units = min(informative * n_pairs / _PAIRS_PER_ROW, sample.n_groups or n_rows)
        # By the rule of three, a share that was never seen may still be so large.
        dispersion = min(1 + 3 / max(n_pairs * untied, 1e-12), 1 / max(untied, 1e-6))
        sums = weight[..., own], signed[..., own]
        levels.append(Level(number, basis, cells.take(own), *sums, n_units, dispersion, unseen))
    return levels


def _unseen_by_halves(pool: Pool) -> float:
    """With both groups and time, halves follow the time, and miss what a group's rows share."""
    if pool.scores is None or len(pool.scores.units) < 2:
        return 1.0
    both, by_time = (
        score_variance(scores, partial(_constant, tau=pool.cells.mean_tau)).model.item()
        for scores in (pool.scores, replace(pool.scores, units=pool.scores.units[1:]))
    )
    return both / max(by_time, 1e-300)


def _constant(points: Points, tau: float) -> tuple[Array, Array]:
    return np.ones((len(points), 1)), np.full(len(points), tau)


@dataclass(frozen=True)
class PilotFit:
    """A spline fitted to what `offset` leaves of a level's tau. `precision` scales the weights."""

    level: Level
    offset: Array
    precision: Array
    smoothed: Smoothed

    @classmethod
    def of(cls, level: Level, offset: Array | None = None) -> "PilotFit":
        """By restricted maximum likelihood, alternating between the curve and the noise."""
        offset = np.zeros(len(level.cells)) if offset is None else offset
        fit = cls._reml(level, offset, np.full(len(offset), 1 / level.dispersion), None)
        for _ in range(2):
            fit = cls._reml(level, offset, fit._measured_precision(), fit.smoothed)
        return fit

    @classmethod
    def _reml(
        cls, level: Level, offset: Array, precision: Array, start: Smoothed | None
    ) -> "PilotFit":
        weight = precision * level.cells.weight
        left = precision * level.cells.signed - offset * weight
        # The identity link halves its argument.
        data = Likelihood("identity", 2 * level.columns, (weight + left) / 2, (weight - left) / 2)
        return cls(level, offset, precision, fit_reml(data, level.basis.roughness(), start))

    @cached_property
    def tau(self) -> Array:
        return self.offset + self.level.columns @ self.smoothed.coef

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.smoothed.hessian + np.diag(self.smoothed.ridge))

    def loosened(self, towards: "PilotFit | None" = None) -> "PilotFit":
        """With so little penalty that the bias is small beside the noise, even if tau bends.

        An offset that was fitted to these rows leaves less than its bias in their residuals. So
        its correction is loosened further, half of the way `towards` the fit without an offset.
        """
        fit = self.smoothed
        strengths = np.minimum(_UNDERSMOOTH * fit.strengths, _MOST_PENALTY * fit.hessian[0, 0])
        if towards is not None:
            plain = towards.loosened().smoothed.strengths
            strengths = np.sqrt(strengths * np.minimum(strengths, plain))
        ridge = strengths @ self.level.basis.roughness() + VAGUE
        target = fit.hessian @ fit.coef + fit.ridge * fit.coef
        coef = np.linalg.solve(fit.hessian + np.diag(ridge), target)
        return replace(self, smoothed=Smoothed(coef, fit.hessian, strengths, ridge))

    def project(self, values: Array) -> Array:
        """The coefficients that this smoother gives to values by (cell, anything)."""
        weight = self.precision * self.level.cells.weight
        return self.inverse @ (self.level.columns.T * weight) @ values

    def roots(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Two roots of the coefficients' covariance: the measured one, and the model's own.

        The first has a column for each split. The second has full rank.
        """
        fit = self.smoothed
        trust = self._trust(_PRIOR_UNITS * fit.freedom.sum())
        # Read as a prior, the penalty allows for the bias that is left, and for gaps in the data.
        unseen = np.linalg.cholesky((1 - trust) * fit.hessian + _BIAS * np.diag(fit.ridge))
        draws = generator.standard_normal((len(unseen), N_SPLITS))
        draws /= np.linalg.norm(draws, axis=1, keepdims=True)
        measured = self.inverse @ (np.sqrt(trust) * self._scores(self.precision) + unseen @ draws)
        return measured, np.linalg.cholesky((self.inverse + self.inverse.T) / 2)

    def _scores(self, precision: Array) -> Array:
        """A root of the score's covariance, by (coefficient, split)."""
        level = self.level
        residuals = level.signed - self.tau * level.weight
        # Half of the pairs cross the split, unless their two rows always go together.
        kept = max(level.weight.sum() / level.cells.weight.sum() / N_SPLITS, 0.5)
        scores = ((residuals[0] - residuals[1]) * precision) @ level.columns / kept
        # Residuals are smaller than errors, by the share of the units that the fit has used up.
        used = self.smoothed.freedom.sum() / max(level.n_units, 1)
        return scores.T / np.sqrt(N_SPLITS * max(1 - used, 0.5) / level.unseen)

    def _trust(self, prior_units: float) -> float:
        return self.level.n_units / (self.level.n_units + prior_units)

    def _measured_precision(self) -> Array:
        """Strong dependence is known better; the halves then set the overall level of noise."""
        level, trust = self.level, self._trust(_PRIOR_UNITS)
        squares = trust * np.minimum(self.tau**2, 1)
        shape = 1 / np.maximum((1 - squares) ** 1.5, _LEAST_VARIANCE)
        scores = self._scores(shape)
        expected = (level.columns.T * shape * level.cells.weight) @ level.columns
        seen = np.sum(self.inverse @ scores * scores) / np.sum(self.inverse * expected)
        # Few units can show too little noise by chance, but noise that they do show is there.
        return shape / max(seen, trust * seen + (1 - trust) * level.dispersion)
