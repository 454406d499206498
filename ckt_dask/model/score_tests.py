"""Does tau change with the covariates at all, does it differ from 0, and which covariates move it?

Each test is one weighted sum of squares of whitened scores, as in Lin's (1997) test of a variance
component. Slow waves weigh most. The scores are whitened by the working model, because inverting
the sandwich would let its smallest, noisiest directions decide. Every array's first axis is the
curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.waves import CachedColumns
from ckt_dask.model.variance import ScoreCovariance, Terms, roots, score_covariance
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import diagonals, grams, traces
from ckt_dask.solvers.smoothing import inverses

# The most that the squared weights of one category add up to, or those of all products. Beyond it,
# many labels would drown a trend.
_MOST_WEIGHT = 4.0
# That of a row's score, which is about the product of two uniform ranks.
_KURTOSIS = 3.2


class Columns(Protocol):
    """What the tests need of a WaveBasis."""

    def columns(self, points: Points) -> Array: ...

    @property
    def owners(self) -> Array: ...

    @property
    def turns(self) -> Array: ...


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

    basis: Columns
    score: Array
    information: Array
    covariance: ScoreCovariance
    of_zero: Array

    @classmethod
    def of(cls, scores: Scores, basis: Columns) -> "WaveScores":
        columns, gain = CachedColumns(basis.columns), 1 / scores.inflation(np.zeros(1))
        weight = gain[:, scores.region] * scores.weight
        score = (gain[:, scores.region] * scores.signed) @ columns(scores.points)
        information = grams(weight, columns(scores.points))
        mean = np.clip(score[:, :1] / np.maximum(information[:, :1, 0], TINY), -1, 1)

        def terms(points: Points, region: Array) -> Terms:
            tau = np.broadcast_to(mean, (len(mean), len(points)))
            return Terms(columns(points), gain[:, region], tau, np.ones(1))

        size = diagonals(information) + 1e-9 * information[:, :1, 0] + TINY
        metric = (_weights(basis) / size)[:, :, None] * np.eye(score.shape[1])
        covariance = score_covariance(scores, terms, metric, fitted=False)
        if not scores.units:
            # A sum that is scaled by its own rows' squares has no heavier tail for that.
            covariance = replace(covariance, degrees_of_freedom=np.full(len(scores), np.inf))
        rows = scores.moments
        of_zero = np.sum(gain[:, rows.region] ** 2 * (rows.shared + rows.single), axis=1)
        return cls(basis, score, information, covariance.with_doubt(), of_zero)

    def squares(self, tested: Array, given: Array) -> SumOfSquares:
        """Of the `tested` columns, once the `given` ones are fitted. Both are masks."""
        n_curves, covariance = len(self.score), self.covariance
        if not tested.any():
            return SumOfSquares(np.zeros(n_curves), np.zeros((3, n_curves)))
        transform = np.tile(np.eye(len(tested))[tested], (n_curves, 1, 1))
        if given.any():
            known = self.information[:, given][:, :, given]
            inverse = inverses(known, 1e-9 * diagonals(known) + 1e-12 * known[:, :1, 0] + 1e-100)
            transform[:, :, given] = -self.information[:, tested][:, :, given] @ inverse
        scale = np.sqrt(np.maximum(diagonals(covariance.model)[:, tested], TINY))
        transform /= scale[:, :, None]
        lower = roots(transform @ covariance.model @ transform.mT + 1e-9 * np.eye(tested.sum()))
        # A column that the earlier ones explain is no direction of its own.
        weight = _weights(self.basis)[tested] * (diagonals(lower) > 1e-3)
        transform = np.sqrt(weight)[:, :, None] * np.linalg.solve(lower, transform)
        sandwich, total = transform @ covariance.sandwich @ transform.mT, weight.sum(axis=1)
        seen = diagonals(sandwich).sum(axis=1) / np.maximum(total, TINY)
        n_directions = np.maximum(total**2 / np.maximum(np.sum(weight**2, axis=1), TINY), 1)
        # The squares may always raise the model's scale, which takes one rare event for strong
        # evidence. They lower it only as far as they can be trusted.
        scale = np.maximum(seen, 1 + covariance.trust(1 / n_directions)[:, 0, 0] * (seen - 1))
        # The sandwich's shape counts as far as it departs from the model's by more than its own
        # noise (Ledoit and Wolf 2004).
        null = sandwich - (seen[:, None] * weight)[:, :, None] * np.eye(len(weight.T))
        noise = _KURTOSIS * (seen * total) ** 2 / np.maximum(covariance.n_units, 1)
        null *= np.maximum(1 - noise / (traces(null, null) + 1e-100), 0)[:, None, None]
        diagonals(null)[:] += scale[:, None] * weight
        cumulants = diagonals(null).sum(axis=1), traces(null, null), traces(null @ null, null)
        value = np.sum((transform @ self.score[:, :, None]) ** 2, axis=(1, 2))
        denominator = covariance.degrees_of_freedom * n_directions
        return SumOfSquares(value, np.array(cumulants), denominator)


def global_tests(parts: Sequence[WaveScores]) -> Array:
    """By (curve, constancy or independence, as `SumOfSquares.test`). The parts are unrelated."""
    constant = [part.basis.owners[:, 0] < 0 for part in parts]
    each = [part.squares(~own, own) for part, own in zip(parts, constant, strict=True)]
    changes = sum(each[1:], each[0])
    mean = parts[0].squares(constant[0], np.zeros_like(constant[0]))
    # A few heavy rows that agree by chance show a large tau, and next to no noise around it.
    mean = mean.at_least(parts[0].of_zero / np.maximum(parts[0].covariance.model[:, 0, 0], TINY))
    # The mean and all the changes then have equal shares in the variance.
    weight = np.sqrt(np.maximum(changes.cumulants[1], 1))
    return np.stack([changes.test(), (mean.scaled(weight) + changes).test()], axis=1)


def at_most(table: Array, pvalue: float) -> Array:
    """Rows of `SumOfSquares.test`, with no larger p-value than this, and statistics to match."""
    table, pvalue = table.copy(), max(pvalue, 1e-300)
    for test in table:
        if pvalue < test[1] and (df := test[2]):
            statistic = special.chdtri(df, pvalue)
            if np.isfinite(denominator := test[3]):
                statistic = denominator * (
                    1 / special.betaincinv(denominator / 2, df / 2, pvalue) - 1
                )
            test[:2] = statistic, pvalue
    return table


def effect_pvalues(parts: Sequence[WaveScores], covariates: Sequence[Sequence[int]]) -> Array:
    """By (curve, covariate): does it move tau, given the others? Each has a number in each part."""
    pvalues = []
    for numbers in zip(*covariates, strict=True):
        own = [(p.basis.owners == j).any(axis=1) for p, j in zip(parts, numbers, strict=True)]
        each = [part.squares(mask, ~mask) for part, mask in zip(parts, own, strict=True)]
        pvalues.append(sum(each[1:], each[0]).test()[:, 1])
    return np.reshape(pvalues, (-1, len(parts[0].score))).T


def _weights(basis: Columns) -> Array:
    first, second = basis.owners.T
    weight, term = np.where(second < 0, 1.0, 0.5) / basis.turns, np.where(second < 0, first + 2, 0)
    return weight / np.sqrt(np.maximum(np.bincount(term, weight**2) / _MOST_WEIGHT, 1))[term]


def false_discovery_rates(pvalues: Array) -> Array:
    """Benjamini and Hochberg's q-values. A missing p-value is not counted as a test."""
    from scipy.stats import false_discovery_control

    known, out = np.isfinite(pvalues), pvalues.copy()
    out[known] = false_discovery_control(pvalues[known])
    return out
