"""Does tau change with the covariates at all, does it differ from 0, and which covariates move it?

Each test is one weighted sum of squares of whitened scores, as in Lin's (1997) test of a variance
component. Slow waves weigh most. The scores are whitened by the working model, because inverting
the sandwich would let its smallest, noisiest directions decide. Every array's first axis is the
curve.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.waves import CachedColumns, WaveBasis
from ckt_dask.model.variance import Equations, ScoreCovariance, roots, score_covariance
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import Grams, diagonals, grams, traces, whitened
from ckt_dask.solvers.smoothing import inverses

# The most that the squared weights of one category add up to, or those of all products. Beyond it,
# many labels would drown a trend.
_MOST_WEIGHT = 4.0
# That of a row's score, which is about the product of two uniform ranks.
_KURTOSIS = 3.2
# With fewer effective rows, as with rare events, a score is too skewed for the chi-square law.
_FEW_UNITS = 10
# About this share of a row's noise is that of its single pairs.
_SINGLE_SHARE = 0.1


@dataclass(frozen=True)
class SumOfSquares:
    """`cumulants` are the traces of the first three powers of its weighted covariance, by row."""

    value: Array
    cumulants: Array
    denominator: Array = field(default_factory=lambda: np.array(np.inf))

    def __add__(self, other: "SumOfSquares") -> "SumOfSquares":
        """For scores that are unrelated."""
        fewer = np.minimum(self.denominator, other.denominator)
        return SumOfSquares(self.value + other.value, self.cumulants + other.cumulants, fewer)

    def scaled(self, factor: Array) -> "SumOfSquares":
        powers = factor ** np.arange(1, 4)[:, None]
        return SumOfSquares(factor * self.value, powers * self.cumulants, self.denominator)

    def at_least(self, mean: Array) -> "SumOfSquares":
        """For one square: standardised by this mean, if that is larger than its own."""
        known = np.ones((3, 1)) * (self.cumulants[0] > 0)
        value = self.value / np.maximum(np.maximum(self.cumulants[0], mean), TINY)
        return SumOfSquares(value, known, self.denominator)

    def test(self) -> Array:
        """By (curve, statistic or p-value or df or the denominator's df).

        The statistic is the sum, standardised to the chi-square law that has its skewness (Pearson
        1959). Where the variance has few degrees of freedom, that law becomes an F.
        """
        first, second, third = self.cumulants
        known = third > 1e-100
        df = np.maximum(np.round(second**3 / np.where(known, third, 1) ** 2), 1)
        standardised = df + (self.value - first) * np.sqrt(df / np.where(known, second, 1))
        statistic = np.maximum(standardised, 0) * known
        denominator = np.broadcast_to(self.denominator, df.shape)
        by_f = special.fdtrc(df, np.minimum(denominator, 1e9), statistic / df)
        pvalue = np.where(np.isinf(denominator), special.chdtrc(df, statistic), by_f)
        return np.column_stack([statistic, pvalue, df * known, denominator])


@dataclass(frozen=True)
class WaveScores:
    """The scores of a basis's columns at a tau of 0, and their covariance around a constant tau.

    `of_zero` is the variance that independent variables and rows would give the constant's score.
    """

    basis: WaveBasis
    score: Array
    information: Array
    covariance: ScoreCovariance
    of_zero: Array

    @classmethod
    def of(cls, scores: Scores, basis: WaveBasis, fitted: Array | None) -> "WaveScores":
        """`fitted` is the curve's tau at the points of the rows' moments. Only pairs need it."""
        columns, gain = CachedColumns(basis.columns), 1 / scores.inflation(np.zeros(1))
        weight = gain[:, scores.region] * scores.weight
        score = (gain[:, scores.region] * scores.signed) @ columns(scores.points)
        information = grams(weight, columns(scores.points))
        mean = np.clip(score[:, :1] / np.maximum(information[:, :1, 0], TINY), -1, 1)

        # Both rows of a pair count its departure from the constant, which would double a real
        # change in the noise and so put a floor under the p-value. A row's own score has it once.
        of_rows = mean
        if scores.reach > 1 and not scores.units:
            assert fitted is not None
            of_rows = fitted + (mean - fitted) / scores.reach

        def equations(points: Points, region: Array) -> Equations:
            tau = of_rows if points is scores.moments.points else mean
            tau = np.broadcast_to(tau, (len(mean), len(points)))
            return Equations(columns(points), gain[:, region], tau, np.ones(1))

        size = diagonals(information) + 1e-9 * information[:, :1, 0] + TINY
        metric = (_weights(basis) / size)[:, :, None] * np.eye(score.shape[1])
        hessian = Grams(information, weight)
        covariance = score_covariance(scores, equations, metric, fitted=False, hessian=hessian)
        if scores.points is not scores.moments.points:
            covariance = _with_noise_between_rows(covariance, information)
        # A sum that is scaled by its own rows' squares has no heavier tail for that.
        degrees = covariance.degrees_of_freedom if scores.dependent else np.inf
        n_units = covariance.n_units.clip(1)
        degrees = np.minimum(degrees, np.where(n_units < _FEW_UNITS, n_units, np.inf))
        covariance = replace(covariance, degrees_of_freedom=degrees)
        rows = scores.moments
        of_zero = np.sum(gain[:, rows.region] ** 2 * (rows.shared + rows.single), axis=1)
        return cls(basis, score, information, covariance.with_doubt(), of_zero)

    def squares(self, tested: Array, given: Array) -> SumOfSquares:
        """Of the `tested` columns, once the `given` ones are fitted. Both are masks."""
        n_curves, covariance = len(self.score), self.covariance
        if not tested.any():
            return SumOfSquares(np.zeros(n_curves), np.zeros((3, n_curves)))
        own, others = np.flatnonzero(tested), np.flatnonzero(given)
        slopes = np.zeros((n_curves, len(own), len(others)))
        if given.any():
            known = self.information.take(others, axis=1).take(others, axis=2)
            inverse = inverses(known, 1e-9 * diagonals(known) + 1e-12 * known[:, :1, 0] + 1e-100)
            slopes = self.information.take(own, axis=1).take(others, axis=2) @ inverse
        scale = np.sqrt(np.maximum(diagonals(covariance.model)[:, own], TINY))

        def left_over(sums: Array) -> Array:
            """Their tested rows, less what the given ones explain, in units of the model's."""
            rest = sums.take(own, axis=1) - slopes @ sums.take(others, axis=1)
            return rest / scale[:, :, None]

        model = left_over(left_over(covariance.model).mT)
        diagonals(model)[:] += 1e-9
        lower = roots(model)
        sandwich, score = whitened(
            lower,
            left_over(left_over(covariance.sandwich).mT),
            left_over(self.score[:, :, None])[:, :, 0],
        )
        # A column that the earlier ones explain is no direction of its own.
        weight = _weights(self.basis)[tested] * (diagonals(lower) > 1e-3)
        root = np.sqrt(weight)[:, :, None]
        sandwich *= root * root.mT
        total = weight.sum(axis=1)
        seen = diagonals(sandwich).sum(axis=1) / np.maximum(total, TINY)
        n_directions = np.maximum(total**2 / np.maximum(np.sum(weight**2, axis=1), TINY), 1)
        # The squares may always raise the model's scale, which takes one rare event for strong
        # evidence. They lower it only as far as they can be trusted.
        level = np.maximum(seen, 1 + covariance.trust(1 / n_directions)[:, 0, 0] * (seen - 1))
        # The sandwich's shape counts as far as it departs from the model's by more than its own
        # noise (Ledoit and Wolf 2004).
        null = sandwich
        diagonals(null)[:] -= seen[:, None] * weight
        noise = _KURTOSIS * (seen * total) ** 2 / np.maximum(covariance.n_units, 1)
        null *= np.maximum(1 - noise / (traces(null, null) + 1e-100), 0)[:, None, None]
        diagonals(null)[:] += level[:, None] * weight
        cumulants = diagonals(null).sum(axis=1), traces(null, null), traces(null @ null.mT, null)
        value = np.sum(weight * score**2, axis=1)
        denominator = covariance.degrees_of_freedom * n_directions
        return SumOfSquares(value, np.array(cumulants), denominator)


def _with_noise_between_rows(covariance: ScoreCovariance, information: Array) -> ScoreCovariance:
    """A pair lies between its rows, and so does its own noise.

    On a few distinct values, a wave can be 0 at every row and not at the pairs. With all the noise
    at the rows, its score would have none.
    """
    shape = information / np.maximum(information[:, :1, :1], TINY)

    def mixed(at_rows: Array) -> Array:
        return at_rows + _SINGLE_SHARE * (shape * at_rows[:, :1, :1] - at_rows)

    return replace(covariance, sandwich=mixed(covariance.sandwich), model=mixed(covariance.model))


def global_tests(scores: WaveScores) -> Array:
    """By (curve, constancy or independence, as `SumOfSquares.test`)."""
    constant = scores.basis.owners[:, 0] < 0
    changes = scores.squares(~constant, constant)
    mean = scores.squares(constant, np.zeros_like(constant))
    # A few heavy rows that agree by chance show a large tau, and next to no noise around it.
    mean = mean.at_least(scores.of_zero / np.maximum(scores.covariance.model[:, 0, 0], TINY))
    # The mean and all the changes then have equal shares in the variance.
    weight = np.sqrt(np.maximum(changes.cumulants[1], 1))
    return np.stack([changes.test(), (mean.scaled(weight) + changes).test()], axis=1)


def effect_pvalues(scores: WaveScores, n_covariates: int) -> Array:
    """By (curve, covariate): does it move tau, given the others?"""
    pvalues = []
    for covariate in range(n_covariates):
        own = (scores.basis.owners == covariate).any(axis=1)
        pvalues.append(scores.squares(own, ~own).test()[:, 1])
    return np.transpose(pvalues)


def _weights(basis: WaveBasis) -> Array:
    first, second = basis.owners.T
    weight, term = np.where(second < 0, 1.0, 0.5) / basis.turns, np.where(second < 0, first + 2, 0)
    return weight / np.sqrt(np.maximum(np.bincount(term, weight**2) / _MOST_WEIGHT, 1))[term]


def false_discovery_rates(pvalues: Array) -> Array:
    """Benjamini and Hochberg's q-values. A missing p-value is not counted as a test."""
    from scipy.stats import false_discovery_control

    known, out = np.isfinite(pvalues), pvalues.copy()
    out[known] = false_discovery_control(pvalues[known])
    return out
