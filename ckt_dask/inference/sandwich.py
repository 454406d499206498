"""The variance of sums of scores, when pairs share rows, groups or stretches of time.

The sandwich, from the squares of the units' own scores, assumes least. But where few units carry
the weight it is noisy, and too small. So it comes with a working model, from the weights and the
ties, which stands in where the units are few and is a floor everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.curves.shapes import LinearCurve
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.scores import Scores, UnitSums
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.grams import gram
from ckt_dask.solvers.links import LINKS

# The model's variance is scaled to the rows' squares as if it came from so many rows itself.
_PRIOR_ROWS = 20.0
_CHANCE_ROWS = 4.0
# The least share of the theory that the squares can scale the model to, and of the model that a
# sandwich can fall to. Lower ones sharpen a band a little, and lose coverage under wild weights.
_LEAST_SCALE, _FLOOR = 0.8, 0.85
# The variance that two groups add by meeting, over a group's own: 2 to 7 for normal noise.
_LINK_EFFECT = 4.0
# With fewer effective rows than this for each column, and weights whose mean square is so many
# times their squared mean, the model must hold this share of the noise where the pairs are.
_ROWS_PER_COLUMN, _UNEQUAL, _AT_PAIRS = 10, 1.5, 0.8

# Gives the columns at some points, of which the first is positive, and tau there.
Terms = Callable[[Points], tuple[Array, Array]]


@dataclass(frozen=True)
class ScoreVariance:
    """Two estimates of a score's covariance, and the effective number of units behind them."""

    sandwich: Array
    model: Array
    n_units: float

    def blended(self, prior_units: float) -> Array:
        """The two, mixed as if the model came from so many units, and never far below the model."""
        trust = self.n_units / (self.n_units + prior_units)
        excess = trust * self.sandwich + (1 - trust - _FLOOR) * self.model
        return _FLOOR * self.model + positive_part(excess, self.model)

    def mapped(self, matrix: Array) -> "ScoreVariance":
        """The same for `matrix @ score`."""
        return replace(
            self, sandwich=matrix @ self.sandwich @ matrix.T, model=matrix @ self.model @ matrix.T
        )


def score_variance(scores: Scores, terms: Terms, hat: Array | None = None) -> ScoreVariance:
    """The covariance of the sum, over pairs, of columns x (signed - tau x weight).

    The sandwich is the sum over rows of S S', for S a row's total score, less the sum over pairs
    of s s', which that counts twice. Groups, or waves over time, take the place of rows.

    If tau was fitted, `hat` is the inverse of the penalised Hessian, in units in which the Hessian
    is the weighted sum of the columns' products over the first column. Residuals are smaller than
    errors by the share of the units that the fit has used up, which this gives.
    """
    rows = scores.moments
    columns, tau = at_rows = terms(rows)
    first, observed = columns[:, 0], rows.observed(tau)
    n_rows = (first @ rows.load) ** 2 / max(first**2 @ rows.load_squared, 1e-300)
    # A tau from a few rows may be large by chance, and then promises too little noise.
    expected = rows.expected(tau * np.sqrt(n_rows / (n_rows + _CHANCE_ROWS)))
    used = 0.0 if hat is None else np.sum(hat * gram(columns, rows.load / first))
    restored = _restored(n_rows, used)
    ratio = restored * (first**2 @ observed) / max(first**2 @ expected, 1e-300)
    scale = max((n_rows * ratio + _PRIOR_ROWS) / (n_rows + _PRIOR_ROWS), _LEAST_SCALE)
    alone = ScoreVariance(
        restored * gram(columns, observed), scale * gram(columns, expected), n_rows
    )
    if n_rows < _ROWS_PER_COLUMN * len(alone.model) and _unequal(scores.sums):
        alone = replace(alone, model=_also_at_pairs(alone.model, scores.sums, terms))
    each = [
        _by_unit(units, *(at_rows if units.points.z is rows.z else terms(units.points)), alone, hat)
        for units in scores.units
    ]
    if len(each) < 2:
        return each[0] if each else alone
    # Groups and time each count the rows' own variance.
    groups, time = each
    sandwich = groups.sandwich + positive_part(time.sandwich - alone.sandwich, alone.model)
    model = groups.model + time.model - alone.model
    return ScoreVariance(sandwich, model, min(groups.n_units, time.n_units))


def linear_score_variance(
    pool: Pool,
    curve: LinearCurve,
    hessian: Array,
    penalty: Array,
    inflated: bool = False,
    at_cells: Array | None = None,
) -> ScoreVariance:
    """The covariance of a fitted linear model's score; with `inflated`, on effective weights.

    `at_cells` has the curve's columns at the pool's cells, if the caller has them.
    """
    assert pool.scores is not None
    link = LINKS[curve.link]

    def gain(points: Points, eta: Array) -> Array:
        return link.gain(eta) / (pool.inflation.at(points) if inflated else 1)

    def terms(points: Points) -> tuple[Array, Array]:
        columns = curve.design.columns(points)
        eta = columns @ curve.coef
        return columns * gain(points, eta)[:, None], link.tau(eta)

    at_cells = curve.design.columns(pool.points) if at_cells is None else at_cells
    total = at_cells[:, 0] * gain(pool.points, at_cells @ curve.coef) @ pool.cells.weight
    return score_variance(
        pool.scores, terms, np.linalg.inv(hessian + penalty) * hessian[0, 0] / total
    )


def _squares(sums: Records) -> Array:
    return sums.weight**2 / np.maximum(sums.count, 1)


def _unequal(sums: Records) -> bool:
    return bool(_squares(sums).sum() * sums.count.sum() > _UNEQUAL * sums.weight.sum() ** 2)


def _also_at_pairs(model: Array, sums: Records, terms: Terms) -> Array:
    """The model puts a row's noise at its own place, but its pairs lie around it.

    With a few heavy rows, a direction can vanish at all of them and not at their pairs. So the
    same noise, spread over the cells as their pairs' weights are, is a floor.
    """
    floor = gram(terms(sums)[0], _squares(sums))
    floor *= _AT_PAIRS * model[0, 0] / max(floor[0, 0], 1e-300)
    return model + positive_part(floor - model, floor + model)


def _by_unit(
    units: UnitSums, columns: Array, tau: Array, alone: ScoreVariance, hat: Array | None
) -> ScoreVariance:
    """The model adds an effect that a unit's rows share, as large as the units' totals show."""
    weights = units.weight @ columns
    sums = units.signed @ columns - units.weight @ (tau[:, None] * columns)
    n_own = len(units.factor)
    if units.waves is not None:
        weights, sums = units.waves @ weights, units.waves @ sums
    own, links = sums[:n_own] * units.factor[:, None], sums[n_own:]
    weights[n_own:] *= np.sqrt(_LINK_EFFECT)
    sandwich = own.T @ own
    if units.n_links:
        # The true variance lies between half of the groups' sum and all of it.
        sandwich = sandwich / 2 + positive_part(sandwich / 2 - links.T @ links, sandwich)
    shared = weights.T @ weights / units.reach**2
    total = max(float(units.total @ columns[:, 0]), 1e-300)
    by_units = weights[:n_own].T @ weights[:n_own] / units.reach**2
    typical = max(by_units[0, 0], 1e-300) / total
    n_units = total / typical if units.waves is None else n_own
    if hat is not None:
        sandwich *= _restored(n_units, float(np.sum(hat * by_units)) / typical)
    effect = max(sandwich[0, 0] - alone.model[0, 0], 0.0) / max(shared[0, 0], 1e-300)
    model = alone.model + effect * shared
    if hat is not None and model[0, 0] > 0:
        # The totals tell nothing of a shock that changes as fast as a covariate does.
        others = model - np.outer(model[0], model[0]) / model[0, 0]
        if (room := np.sum(hat * others)) > 0.1 * np.sum(hat * model):
            model = model + max(np.sum(hat * (sandwich - model)), 0.0) / room * others
    return ScoreVariance(sandwich, model, min(n_units, n_own, alone.n_units))


def _restored(n_units: float, used: float) -> float:
    return n_units / max(n_units - used, n_units / 3, 1e-300)


def whitener(matrix: Array) -> Array:
    """W with W' matrix W = I, over the directions in which the matrix is not nearly zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * max(values.max(initial=0.0), 1e-300)
    return vectors[:, kept] / np.sqrt(values[kept])


def square_root(covariance: Array) -> Array:
    """R with R R' the covariance, less any negative part. Symmetric, and so unique."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def positive_part(matrix: Array, scale: Array) -> Array:
    """The matrix without its negative directions, found in the metric of `scale`."""
    white = whitener(scale)
    root = scale @ white @ square_root(white.T @ matrix @ white)
    return root @ root.T


def degrees_of_freedom(n_groups: int) -> float:
    return float(max(n_groups - 1, 1)) if n_groups else np.inf
