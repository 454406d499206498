"""Variances and tests for many curves at once. Every array's first axis is the curve.

This follows `sandwich` and `score_tests`, with one product of matrices in place of a call for each.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.curves.waves import Waves
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.couples import TINY, CouplePool
from ckt_dask.rows.tables import Points

# The model's variance counts for so many rows: against all the rows' squares, and a region's.
_PRIOR_ROWS, _PRIOR_REGION_ROWS = 20.0, 30.0
# The least share of the model that a region's variance can fall to.
_FLOOR = 0.85
_DEGREES = (0, 1, 2, 4, 8, 16)
_ROWS_PER_TURN, _MOST_PRODUCTS = 25, 60
_MOST_OUTER = 4e6


def grams(weight: Array, columns: Array) -> Array:
    """For each curve's weights by cell, the weighted products of the columns."""
    size = columns.shape[1]
    if len(columns) * size**2 > _MOST_OUTER:
        return np.array([(columns.T * own) @ columns for own in weight])
    outer = (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
    return (weight @ outer).reshape(-1, size, size)


def diagonals(matrices: Array) -> Array:
    return np.einsum("sii->si", matrices)


def cell_variances(pool: CouplePool, tau: Array) -> tuple[Array, Array]:
    """The variance of each cell's signed sum: the model, scaled to all rows, and to a region's."""
    observed, expected, regions = pool.observed(tau), pool.expected(tau), pool.grid.regions
    n_rows = pool.effective_rows()
    ratio = observed.sum(1, keepdims=True) / np.maximum(expected.sum(1, keepdims=True), TINY)
    # A mean over couples is less noisy than one couple, by a factor that only the rows can tell.
    prior = 1.0 if pool.doubt is None else np.sqrt(np.maximum(ratio, 1e-6))
    model = expected * (n_rows * ratio + _PRIOR_ROWS * prior) / (n_rows + _PRIOR_ROWS)
    local, n_rows = (
        observed @ regions / np.maximum(model @ regions, TINY),
        pool.effective_rows(True),
    )
    local = (n_rows * local + _PRIOR_REGION_ROWS) / (n_rows + _PRIOR_REGION_ROWS)
    return model, model * (np.maximum(local, _FLOOR) @ regions.T)


@dataclass(frozen=True)
class Variances:
    """Two estimates of each score's covariance, and the effective number of units behind them."""

    model: Array
    sandwich: Array
    n_units: Array

    def mapped(self, matrices: Array) -> "Variances":
        model, sandwich = (matrices @ v @ matrices.mT for v in (self.model, self.sandwich))
        return Variances(model, sandwich, self.n_units)


def score_variances(
    pool: CouplePool, tau: Array, gain: Array, columns: Array, hat: Array | None = None
) -> Variances:
    """Of the sums of gain x columns x (signed - tau x weight). `hat` is as in `score_variance`."""
    grid, n_rows = pool.grid, pool.effective_rows()[:, 0]
    by_model, by_region = cell_variances(pool, tau)
    alone = grams(gain**2 * by_region, columns)
    if not pool.by_unit.size:
        model = grams(gain**2 * by_model, columns) if hat is None else alone
        return Variances(model, alone, n_rows)
    weights = pool.by_unit[1] * gain[:, None]
    scores = (pool.by_unit[0] * gain[:, None] - weights * tau[:, None]) @ columns
    weights, total = weights @ columns / 2, np.maximum((gain * pool.weight).sum(axis=1), TINY)
    groups, time, each = slice(grid.n_buckets), slice(grid.n_buckets, None), []
    if grid.n_buckets:
        worth = total**2 / np.maximum(np.sum(weights[:, groups, 0] ** 2, axis=1), TINY)
        worth = np.minimum(worth, grid.n_buckets)
        each.append(_by_unit(scores[:, groups], weights[:, groups], worth, total, alone, hat))
    if grid.waves.size:
        # A couple that has only part of the time has only that share of the waves.
        spread = total**2 / np.maximum(np.sum(weights[:, time, 0] ** 2, axis=1), TINY)
        worth = np.minimum(spread / grid.waves.shape[1], 1) * len(grid.waves)
        waves = grid.wave_factor[:, None] * grid.waves @ scores[:, time]
        each.append(_by_unit(waves, grid.waves @ weights[:, time], worth, total, alone, hat))
    both = each[0] if len(each) == 1 else _joined(each[0], each[1], alone)
    return Variances(both.model, both.sandwich, np.minimum(both.n_units, n_rows))


def _by_unit(
    scores: Array, weights: Array, n_units: Array, total: Array, alone: Array, hat: Array | None
) -> Variances:
    sandwich, shared = scores.mT @ scores, weights.mT @ weights
    size = np.maximum(shared[:, 0, 0], TINY)
    used = 1.0 if hat is None else np.sum(hat * shared, axis=(1, 2)) * total / size
    sandwich *= (n_units / np.maximum(n_units - used, n_units / 3 + TINY))[:, None, None]
    effect = np.maximum(sandwich[:, 0, 0] - alone[:, 0, 0], 0) / size
    return Variances(alone + effect[:, None, None] * shared, sandwich, n_units)


def _joined(groups: Variances, time: Variances, alone: Array) -> Variances:
    """Groups and time each count the rows' own variance, so time adds only what exceeds that."""
    excess = 1 - diagonals(alone) / np.maximum(diagonals(time.sandwich), diagonals(alone) + TINY)
    added = time.sandwich * np.sqrt(excess[:, :, None] * excess[:, None, :])
    n_units = np.minimum(groups.n_units, time.n_units)
    return Variances(groups.model + time.model - alone, groups.sandwich + added, n_units)


@dataclass(frozen=True)
class Alternatives:
    """Columns at the cells in the order of their degrees, and by covariate, which it is in."""

    columns: Array
    degrees: Array
    involves: Array

    @classmethod
    def of(cls, waves: Waves, points: Points) -> "Alternatives":
        most = int(
            np.clip(waves.support.rows.sum() // _ROWS_PER_TURN, 2, 16 // (waves.n_axes or 1))
        )
        terms: list[tuple[int, set[int], Array]] = []
        for j in range(len(waves)):
            own = zip(waves.degrees(j, most), waves.columns(points, j, most).T, strict=True)
            terms += [(degree, {j}, column) for degree, column in own]
        slow = [term for term in terms if term[0] <= 2][: 4 * _MOST_PRODUCTS]
        couples = [(a, b) for a, b in combinations(slow, 2) if a[1] != b[1]]
        for a, b in sorted(couples, key=lambda c: c[0][0] + c[1][0])[:_MOST_PRODUCTS]:
            terms.append((a[0] + b[0], a[1] | b[1], a[2] * b[2]))
        terms = [(0, set(), np.ones(len(points))), *sorted(terms, key=lambda term: term[0])]
        degrees, involved, columns = zip(*terms, strict=True)
        involves = np.array([[j in own for own in involved] for j in range(len(waves))], bool)
        return cls(np.column_stack(columns), np.array(degrees), involves)


def score_tests(pool: CouplePool, alternatives: Alternatives, factor: float) -> tuple[Array, Array]:
    """By (curve, constancy or independence, statistic or p-value or df), and `Fitted.importance`.

    `factor` widens the standard errors.
    """
    columns, degrees = alternatives.columns, alternatives.degrees
    tau = np.broadcast_to(pool.mean_tau[:, None], pool.weight.shape)
    gain = pool.weight / np.maximum(pool.expected(np.zeros(1)), TINY)
    variances = score_variances(pool, tau, gain, columns)
    if pool.doubt is not None:
        shift = (gain * pool.weight * pool.doubt) @ columns
        model = variances.model + shift[:, :, None] * shift[:, None, :]
        variances = Variances(model, variances.sandwich, variances.n_units)
    score, information = (gain * pool.signed) @ columns / factor, grams(gain * pool.weight, columns)

    def given(others: Array) -> Array:
        """The test of the other columns, once these are fitted."""
        transform = np.tile(np.eye(len(degrees))[~others], (len(score), 1, 1))
        white = _whiteners(information[:, others][:, :, others], information)
        transform[:, :, others] = -information[:, ~others][:, :, others] @ white.mT @ white
        own = (transform @ score[:, :, None])[:, :, 0]
        return _nested_tests(own, variances.mapped(transform), degrees[~others], variances.model)

    constancy = given(degrees == 0)
    tests = np.stack([constancy, _nested_tests(score, variances, degrees, variances.model)], axis=1)
    involves = alternatives.involves
    each = np.array([given(~own) for own in involves] if len(involves) > 1 else [constancy])
    excess = np.maximum(each[:, :, 0] - each[:, :, 2], 0) * (each[:, :, 1] < 0.1)
    share = excess / np.maximum(excess.sum(axis=0), TINY) if len(each) > 1 else excess * 0 + 1
    return tests, np.stack([share.T, each[:, :, 1].T], axis=1)[:, :, : len(involves)]


def _whiteners(matrices: Array, whole: Array) -> Array:
    """Lower triangles that whiten in order, with zeros for a column that earlier ones explain."""
    scale = np.maximum(diagonals(whole).max(axis=1), 1e-150)[:, None, None]
    roots = np.linalg.cholesky(matrices / scale + 1e-10 * np.eye(matrices.shape[1]))
    return np.linalg.inv(roots) * (diagonals(roots) > 1e-3)[:, :, None] / np.sqrt(scale)


def _nested_tests(score: Array, variances: Variances, degrees: Array, whole: Array) -> Array:
    """The most significant of the tests up to each degree, with Sidak's allowance for that."""
    best = np.tile([0.0, 1.0, 0.0], (len(score), 1))
    if not len(degrees):
        return best
    white = _whiteners(variances.model, whole)
    squares, sandwich = (
        (white @ score[:, :, None])[:, :, 0] ** 2,
        white @ variances.sandwich @ white.mT,
    )
    freedom, n_tests, before = np.maximum(variances.n_units - 1, 1), np.zeros(len(score)), 0
    for count in sorted({int(np.sum(degrees <= most)) for most in _DEGREES} - {0}):
        statistic, own = squares[:, :count].sum(axis=1), sandwich[:, :count, :count]
        df = np.count_nonzero(diagonals(white)[:, :count], axis=1)
        trace = np.maximum(diagonals(own).sum(axis=1), 1e-100)
        matched = trace**2 / np.maximum(np.sum(own * own, axis=(1, 2)), 1e-200)
        pvalue = np.maximum(
            special.fdtrc(np.maximum(df, 1), freedom, statistic / np.maximum(df, 1)),
            special.chdtrc(matched, statistic * matched / trace),
        )
        better = (df > before) & ((pvalue < best[:, 1]) | (best[:, 2] == 0))
        best[better] = np.column_stack([statistic, pvalue, df])[better]
        n_tests, before = n_tests + (df > before), df
    adjusted = -np.expm1(n_tests * np.log1p(-np.minimum(best[:, 1], 1 - 1e-16)))
    best[:, 1] = np.where(n_tests > 0, adjusted, 1.0)
    return best


def false_discovery_rates(pvalues: Array) -> Array:
    """Benjamini and Hochberg's q-values. A missing p-value is not counted as a test."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    scaled, out = pvalues[order] * len(order) / np.arange(1, len(order) + 1), pvalues.copy()
    out[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return out
