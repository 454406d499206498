"""Does tau change with the covariates at all?"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.curves.fitted import ConstancyTest
from ckt_dask.inference.sandwich import score_variance, whitener
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

_DEGREES = (1, 2, 4, 8, 16)
_MOST_INTERACTIONS = 200
_UNITS_PER_COLUMN = 3
_DRAWS, _TAIL = 20_000, 0.005


def score_test(pool: Pool, support: Support, periods: Array, n_units: int) -> ConstancyTest:
    """Score tests at the constant fit, on cosines of the covariates' ranks and on the levels."""
    records = pool.cells
    tau = records.mean_tau
    levels = np.unique(records.level)
    columns, degree = _alternatives(pool.points, support, periods, levels)
    # Centring allows for the constant having been estimated.
    mean = records.weight @ columns / records.weight.sum()
    score = (records.signed - tau * records.weight) @ (columns - mean)

    def terms(points: Points) -> tuple[Array, Array]:
        return _alternatives(points, support, periods, levels)[0] - mean, np.full(len(points), tau)

    variance = score_variance(pool, terms)
    tests: dict[int, ConstancyTest] = {}
    for most in (0, *_DEGREES):
        used = degree <= most
        white = whitener(variance[np.ix_(used, used)])
        df = white.shape[1]
        if df and (not tests or df * _UNITS_PER_COLUMN <= n_units):
            statistic = float(np.sum((score[used] @ white) ** 2))
            tests[df] = ConstancyTest(statistic, float(special.chdtrc(df, statistic)), df)
    if not tests:
        return ConstancyTest(0.0, 1.0, 0)
    least = min(tests.values(), key=lambda test: (test.pvalue, -test.statistic))
    return replace(least, pvalue=_allow_for_choice(least.pvalue, sorted(tests)))


def _allow_for_choice(pvalue: float, sizes: list[int]) -> float:
    """The chance of so small a least p-value. Nested chi-squares have independent increments."""
    steps = np.diff([0, *sizes])
    draws = np.random.default_rng(0).chisquare(steps, (_DRAWS, len(steps)))
    # Too few draws lie beyond _TAIL, so the factor found there serves for all smaller p-values.
    at = max(pvalue, _TAIL)
    beyond = (draws.cumsum(axis=1) > special.chdtri(sizes, at)).any(axis=1)
    return float(min(pvalue * np.clip(beyond.mean() / at, 1, len(sizes)), 1.0))


def _alternatives(
    points: Points, support: Support, periods: Array, levels: Array
) -> tuple[Array, Array]:
    """The columns, and the degree at which each enters. The levels' own means have degree 0."""
    ranks = support.ranks(points.z, periods).T
    varying = [axis for axis, knots in enumerate(support.overall) if knots[0] < knots[-1]]
    waves = {
        (axis, k): np.cos((k + 1) // 2 * 2 * np.pi * ranks[axis] - k % 2 * np.pi / 2)
        if periods[axis]
        else np.cos(k * np.pi * ranks[axis])
        for axis in varying
        for k in range(1, (_DEGREES[-1] if len(varying) < 3 else 4) + 1)
    }
    dummies = [(points.level == level).astype(float) for level in levels[1:]]
    columns = [(0, dummy) for dummy in dummies]
    columns += [(k + k % 2 * (periods[axis] > 0), wave) for (axis, k), wave in waves.items()]
    crossed = [(k, wave, dummy) for k, wave in columns[len(dummies) :] for dummy in dummies]
    crossed += [
        (j + k, waves[a, j], waves[b, k]) for (a, j), (b, k) in combinations(waves, 2) if a != b
    ]
    for most in reversed(_DEGREES):
        if len(chosen := [term for term in crossed if term[0] <= most]) <= _MOST_INTERACTIONS:
            columns += [(k, one * other) for k, one, other in chosen]
            break
    matrix = np.array([column for _, column in columns]).reshape(len(columns), len(points)).T
    return matrix, np.array([degree for degree, _ in columns])
