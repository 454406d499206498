"""Does tau change with the covariates at all, and does it differ from 0 anywhere?

The scores are whitened by the working model, which rests on the design alone, and their squares
summed. Inverting the sandwich would let its smallest, noisiest directions decide.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.curves.fitted import ConstancyTest
from ckt_dask.curves.waves import Waves
from ckt_dask.inference.sandwich import ScoreVariance, score_variance, whitener
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.scores import Scores
from ckt_dask.rows.tables import Points

# The nested alternatives have up to so many turns.
_DEGREES = (0, 1, 2, 4, 8, 16)
_MOST_INTERACTIONS = 200
_ROWS_PER_TURN = 8
# A sandwich from few rows holds the tested score itself, and alone would make the test timid.
_PRIOR_UNITS = 60
_DRAWS, _TAIL = 10_000, 0.01


def global_tests(scores: Scores, waves: Waves) -> tuple[ConstancyTest, ConstancyTest]:
    """The tests of a constant tau, and of a tau of 0 everywhere."""
    sums = scores.sums
    most = most_turns(waves)
    design = CachedColumns(lambda points: _alternatives(points, waves, most)[1])
    columns, degrees = design(sums), _alternatives(sums.take(slice(1)), waves, most)[0]

    def test(tau: float, transform: Array, degrees: Array) -> ConstancyTest:
        variance = score_variance(scores, lambda at: (design(at), np.full(len(at), tau)))
        score = transform @ ((sums.signed - tau * sums.weight) @ columns)
        return nested_test(score, variance.mapped(transform), degrees, bool(scores.units))

    # Centring allows for the constant having been estimated.
    centring = np.eye(len(degrees))[1:]
    centring[:, 0] = -(sums.weight @ columns[:, 1:]) / sums.weight.sum()
    return test(sums.mean_tau, centring, degrees[1:]), test(0.0, np.eye(len(degrees)), degrees)


def most_turns(waves: Waves) -> int:
    affordable = waves.support.rows.sum() // _ROWS_PER_TURN
    return int(np.clip(affordable, 1, 16 if waves.n_axes < 3 else 8))


class CachedColumns:
    """A function of points that is computed once for each array of them."""

    def __init__(self, columns: Callable[[Points], Array]) -> None:
        self._columns, self._known = columns, list[tuple[Array, Array]]()

    def __call__(self, points: Points) -> Array:
        for z, columns in self._known:
            if z is points.z:
                return columns
        self._known.append((points.z, self._columns(points)))
        return self._known[-1][1]


def nested_test(
    score: Array, variance: ScoreVariance, degrees: Array, dependent: bool
) -> ConstancyTest:
    """The most significant of the tests up to each degree, allowing for that choice."""
    tests: dict[int, ConstancyTest] = {}
    freedom = max(variance.n_units - 1, 1.0) if dependent else 1e9
    trust = variance.n_units / (variance.n_units + _PRIOR_UNITS * (not dependent))
    for count in np.unique([np.sum(degrees <= most) for most in _DEGREES]):
        if tests and not dependent and count > variance.n_units:
            # More directions than effective rows would rest on rows that hardly count.
            break
        used = np.argsort(degrees, kind="stable")[:count]
        white = whitener(variance.model[np.ix_(used, used)])
        if (df := white.shape[1]) and df not in tests:
            statistic = float(np.sum((score[used] @ white) ** 2))
            sandwich = white.T @ variance.sandwich[np.ix_(used, used)] @ white
            sandwich = trust * sandwich + (1 - trust) * np.eye(df)
            # The model guards against a sandwich from few units, and the sandwich against one rare
            # event, which the model takes for strong evidence.
            by_model = special.fdtrc(df, freedom, statistic / df)
            pvalue = max(float(by_model), _weighted_chi_square(statistic, sandwich))
            tests[df] = ConstancyTest(statistic, pvalue, df)
    if not tests:
        return ConstancyTest(0.0, 1.0, 0)
    least = min(tests.values(), key=lambda test: (test.pvalue, -test.statistic))
    return replace(least, pvalue=_allow_for_choice(least.pvalue, tuple(sorted(tests))))


def _weighted_chi_square(statistic: float, covariance: Array) -> float:
    """The chance of a larger squared norm, by a chi-square with the same first three moments."""
    weights = np.maximum(np.linalg.eigvalsh(covariance), 0)
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    if third < 1e-200:
        return 0.0
    df = second**3 / third**2
    return float(special.chdtrc(df, max((statistic - first) * np.sqrt(df / second) + df, 0)))


def _allow_for_choice(pvalue: float, sizes: tuple[int, ...]) -> float:
    """The chance of so small a least p-value among nested tests of these sizes."""
    # Too few draws lie beyond _TAIL, so the factor found there serves for all smaller p-values.
    at = max(pvalue, _TAIL)
    beyond = (_nested_draws(sizes) > special.chdtri(sizes, at)).any(axis=1)
    return float(min(pvalue * np.clip(beyond.mean() / at, 1, len(sizes)), 1.0))


@lru_cache(32)
def _nested_draws(sizes: tuple[int, ...]) -> Array:
    """Nested chi-squares have independent increments."""
    steps = np.diff([0, *sizes])
    return np.random.default_rng(0).chisquare(steps, (_DRAWS, len(steps))).cumsum(axis=1)


def _alternatives(points: Points, waves: Waves, most: int) -> tuple[Array, Array]:
    """Degrees and columns: the constant, each covariate's waves, and their slowest products."""
    mains = [(waves.degrees(j, most), waves.columns(points, j, most)) for j in range(len(waves))]
    couples = list(combinations(mains, 2))
    sums = [np.add.outer(one[0], other[0]) for one, other in couples]
    affordable = (d for d in _DEGREES if sum(np.sum(s <= d) for s in sums) <= _MOST_INTERACTIONS)
    highest = max(d for d in affordable if d <= max(most, 2))
    parts = [(np.zeros(1, int), np.ones((len(points), 1))), *mains]
    for ((_, one), (_, other)), total in zip(couples, sums, strict=True):
        first, second = np.nonzero(total <= highest)
        parts.append((total[first, second], one[:, first] * other[:, second]))
    degrees, columns = zip(*parts, strict=True)
    return np.hstack(degrees), np.hstack(columns)
