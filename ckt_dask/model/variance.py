"""The covariance of a score, and its degrees of freedom: for rows, groups, time and both.

Each independent unit has one score, and the sandwich adds up their squares, corrected for leverage
as in Bell and McCaffrey (2002). That assumes least, but is noisy where few units carry the weight.
So it is moderated towards a working model, as in Smyth (2004). docs/method.md has the formulas.
Every array's first axis is the curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.scores import TINY, Scores, UnitSums
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import diagonals, grams, quadratic_forms, traces

# The working model counts as so many units for each number that is taken from the sandwich. With
# fewer, bands pinch where a few units happen to agree; with more, they follow the model where it
# is wrong. Set on benchmarks/dependence.py.
_PRIOR_UNITS = 10.0
# Its scale, which is exact where tau is 0, counts as so many rows. With fewer, a few heavy rows
# that agree by chance narrow the band; with more, a matrix's mean on few rows keeps a wide one.
_PRIOR_ROWS = 30.0
# A unit that is fitted all but exactly has no residual to scale up, so at least this share is left.
_LEAST_LEFT = 0.2


class Terms(NamedTuple):
    """At some points: a score is the sum of gain x columns x (signed - tau x weight).

    `columns` is by (point, column) and starts with the constant 1. The others are by (curve,
    point), and `slope` is the derivative of tau in the linear predictor.
    """

    columns: Array
    gain: Array
    tau: Array
    slope: Array


# Gives the terms at some points, with their regions.
TermsAt = Callable[[Points, Array], Terms]


@dataclass(frozen=True)
class ScoreCovariance:
    """Two estimates of a score's covariance, and the effective number of units behind them.

    `shift` is the score of `Scores.doubt`.
    """

    sandwich: Array
    model: Array
    n_units: Array
    degrees_of_freedom: Array
    shift: Array

    def trust(self, n_numbers: Array) -> Array:
        """The sandwich's share, when so many numbers are taken from it."""
        return (self.n_units / (self.n_units + _PRIOR_UNITS * n_numbers + TINY))[:, None, None]

    def moderated(self, n_numbers: Array) -> Array:
        """The two mixed. The model's level is moderated already, so it is not lowered again."""
        trust = self.trust(n_numbers)
        level = np.minimum(self.sandwich[:, :1, :1] / np.maximum(self.model[:, :1, :1], TINY), 1)
        return trust * self.sandwich + (1 - trust * level) * self.model

    def with_doubt(self) -> "ScoreCovariance":
        added = self.shift[:, :, None] * self.shift[:, None, :]
        return replace(self, sandwich=self.sandwich + added, model=self.model + added)


def score_covariance(
    scores: Scores, terms_at: TermsAt, inverse: Array, fitted: bool = True
) -> ScoreCovariance:
    """The sandwich is the sum over units of S S', for S a unit's total score.

    Over rows and groups it is less the sum over pairs of s s', which that counts twice. `inverse`
    is that of the penalised Hessian. Unless the columns were `fitted`, as in a score test, it only
    says which directions matter, and the units' scores are taken about their mean.
    """
    cells = terms_at(scores.points, scores.region)
    weight = cells.gain * scores.weight
    at_rows = terms_at(scores.moments.points, scores.moments.region)
    rows = _by_row(scores, at_rows, inverse if fitted else None)
    rows = replace(rows, shift=(weight * scores.doubt) @ cells.columns)
    if not scores.units:
        return rows
    total = np.maximum(weight.sum(axis=1, keepdims=True), TINY)
    metric = inverse * (np.sum(weight * cells.slope, axis=1) / total[:, 0])[:, None, None]
    residual = cells.gain * scores.signed - cells.tau * weight
    fit = Fit(total, metric, None if fitted else residual @ cells.columns / total)
    return crossed([_by_unit(own, scores, at_rows, rows, fit) for own in scores.units], rows)


def crossed(each: list[ScoreCovariance], rows: ScoreCovariance) -> ScoreCovariance:
    """From the covariance by groups or by time, or from both."""
    if len(each) == 1:
        return each[0]
    # Groups and time each count the rows' own variance (Thompson 2011).
    groups, time = each
    return ScoreCovariance(
        groups.sandwich + time.sandwich - rows.sandwich,
        groups.model + time.model - rows.model,
        np.minimum(groups.n_units, time.n_units),
        np.minimum(groups.degrees_of_freedom, time.degrees_of_freedom),
        rows.shift,
    )


def _by_row(scores: Scores, terms: Terms, inverse: Array | None) -> ScoreCovariance:
    """HC2. The model is the variance that the weights and ties imply, scaled to the squares."""
    rows, (columns, gain, tau, slope) = scores.moments, terms
    own = gain * rows.load_squared / np.maximum(rows.load, TINY)
    if inverse is None:
        leverage = own / np.maximum(np.sum(gain * rows.load, axis=1, keepdims=True), TINY)
    else:
        leverage = own * slope * quadratic_forms(inverse, columns)
    observed = gain**2 * rows.observed(tau) * restoring(leverage, scores.reach)
    expected = gain**2 * rows.expected(tau)
    total = np.maximum(expected.sum(axis=1), TINY)
    # Satterthwaite's degrees of freedom, which wild weights and rare values lower.
    shares = (expected / total[:, None]) ** 2
    spread = np.sum(shares / np.maximum(rows.n_rows * rows.informative, TINY), axis=1)
    n_rows = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    ratio = np.maximum(observed.sum(axis=1), 0) / total
    # A few rows can show too little noise by chance, but noise that they do show is there.
    scale = np.maximum(ratio, (n_rows * ratio + _PRIOR_ROWS) / (n_rows + _PRIOR_ROWS))
    model = grams(scale[:, None] * expected, columns)
    sandwich = grams(observed, columns)
    return ScoreCovariance(sandwich, model, n_rows, n_rows + _PRIOR_ROWS, np.empty(0))


def restoring(leverage: Array, reach: int) -> Array:
    """What restores a squared residual. A unit that shares its pairs pulls the fit twice as far."""
    return 1 / np.maximum(np.maximum(1 - reach * leverage, 0) ** reach, _LEAST_LEFT)


class Fit(NamedTuple):
    """The `total` of gain x weight, and the inverse Hessian on that scale, as `metric`.

    If nothing was fitted, `mean` is the score for each unit of that weight.
    """

    total: Array
    metric: Array
    mean: Array | None

    def leverage(self, weights: Array, size: Array) -> Array:
        """By (curve, unit): how far a shift of all of a unit's rows moves their fitted mean."""
        if self.mean is None:
            return np.sum((weights @ self.metric) * weights, axis=2) / np.maximum(size, TINY)
        return weights[:, :, 0] ** 2 / np.maximum(self.total * size, TINY)


def _by_unit(
    units: UnitSums, scores: Scores, terms: Terms, rows: ScoreCovariance, fit: Fit
) -> ScoreCovariance:
    twice: Array | float = 0.0
    if units.waves is None and not units.closed and scores.reach > 1:
        twice = grams(terms.gain**2 * scores.moments.single * (1 - terms.tau**2), terms.columns)
    sums, weights = units.totals(terms.columns, terms.gain, terms.tau)
    return of_units(units, sums, weights, scores.reach, twice, rows, fit)


def of_units(
    units: UnitSums,
    sums: Array,
    weights: Array,
    counted: int,
    twice: Array | float,
    rows: ScoreCovariance,
    fit: Fit,
) -> ScoreCovariance:
    """CR2, with the leverage of each unit's mean. The model adds an effect that its rows share.

    `sums` and `weights` are as `UnitSums.totals` gives them, and `counted` is `Scores.reach`.
    `twice` is the covariance of the pairs' own noise.
    """
    if fit.mean is not None:
        sums = sums - weights[:, :, :1] * fit.mean[:, None]
    weights, n_sums = weights / counted, sums.shape[1]
    # A closed group has counted each of its pairs at both of their rows.
    sums = sums / counted if units.closed else sums
    # Groups that share a bucket cancel in its sum, but have about the same weight in each.
    size = fit.total / n_sums if units.n_units > n_sums else np.abs(weights[:, :, 0])
    # Kish's number of the groups, or of the stretches that have rows.
    squares = np.maximum(np.sum(weights[:, :, 0] ** 2, axis=1, keepdims=True), TINY)
    n_units = np.clip(fit.total**2 / squares, 1, n_sums)
    # Waves that share pairs are rescaled by their `factor` instead.
    reach = counted if units.waves is None and not units.closed else 1
    own = sums * np.sqrt(restoring(fit.leverage(weights, size), reach))[:, :, None]
    if units.waves is None:
        sandwich = own.mT @ own
        if reach > 1:
            # Both groups of a pair have counted its own noise.
            sandwich -= twice
    else:
        weights, waves = units.waves @ weights, units.factor * units.waves
        own, of_mean = waves @ own, waves @ sums[:, :, :1]
        sandwich = own.mT @ own
        # A curve over time takes the slowest waves whole, and the mean's variance rests on those.
        taken = fit.leverage(weights, fit.total / n_units).mean(axis=1)[:, None, None]
        along = sandwich[:, :1] / np.maximum(sandwich[:, :1, :1], 1e-150)
        wanted = restoring(taken, 1) * (of_mean.mT @ of_mean)
        sandwich += (wanted - sandwich[:, :1, :1]) * along.mT @ along
        n_units = n_units * len(waves) / n_sums
    shared, n_units = weights.mT @ weights, n_units[:, 0]
    excess = np.maximum(sandwich[:, 0, 0] - rows.model[:, 0, 0], 0)
    effect = excess / np.maximum(shared[:, 0, 0], TINY)
    model = _matched(rows.model + effect[:, None, None] * shared, sandwich, fit.metric)
    freedom = np.clip(n_units - 1, 1, rows.degrees_of_freedom)
    return ScoreCovariance(sandwich, model, np.minimum(n_units, rows.n_units), freedom, rows.shift)


def _matched(model: Array, sandwich: Array, metric: Array) -> Array:
    """The mean tells nothing of a shock that changes as fast as a covariate does.

    So the model's other directions are scaled up together, to what the sandwich shows in them.
    """
    along = model[:, 0] / np.maximum(model[:, :1, 0], TINY)
    others = model - along[:, :, None] * model[:, None, 0]
    measured = sandwich - 2 * along[:, :, None] * sandwich[:, None, 0]
    measured += sandwich[:, :1, :1] * along[:, :, None] * along[:, None, :]
    room = traces(metric, others) + 1e-9 * traces(metric, model) + TINY
    return model + np.maximum(traces(metric, measured) / room - 1, 0)[:, None, None] * others


def roots(covariances: Array) -> Array:
    """Lower triangles R with R R' the covariance, less any negative part."""
    scale = np.sqrt(np.maximum(np.abs(diagonals(covariances)), TINY))[:, :, None]
    unit, jitter = covariances / scale / scale.mT, 1e-10 * np.eye(covariances.shape[1])
    try:
        return scale * np.linalg.cholesky(unit + jitter)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
        least = 1e-12 * values[:, -1:].clip(1)
        clipped = vectors * np.maximum(values, least)[:, None] @ vectors.mT
        return scale * np.linalg.cholesky(clipped + jitter)
