"""Choose the shrinkage on held-out rows, and the memory's rates on later times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np

from ckt_dask.copulas.elliptical import floored
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.matrices import log_densities, total_log_density
from ckt_dask.risk.memory import Series, blended, walk
from ckt_dask.risk.shrinkage import Caution, Evidence, Shrinkage
from ckt_dask.rows.tables import Points

# The most cautious first, so that it wins a tie. Even that lets a curve through once its rows
# are many, which a sample of them could not show.
_COUPLES, _MEANS = (16.0, 6.0, 3.0, 1.5, 0.7, 0.0), (4.0, 1.0, 0.0)
_PULLS = np.array([0, 0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 0.95])
_TYPICAL_POINTS, _SCORED_ROWS, _RUNS = 96, 1000, 60

# Half-lives in times, and the weights of the slow memory, the fast one and the factor. Some slow
# memory is always kept: it costs little where nothing drifts, and follows a later change.
_SLOW, _FAST = (32, 64, 128, 256, 512, 1024, 2048), (4, 8, 16, 32)
_GRIDS = (
    _SLOW,
    (0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.97),
    _FAST,
    (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5),
    (0.0, 0.15, 0.3, 0.5, 0.7),
)
_START = (3, 2, 2, 0, 0)
# The numbers in all the matrices that one choice of rates is scored on, and their fewest.
_SCORED_VALUES, _FEWEST_SCORED, _MOST_SCORED = 1_500_000, 250, 3000


def typical_of(points: Points) -> Points:
    """Spread evenly over the levels and the first axis."""
    order = np.lexsort((points.z[:, 0], points.level))
    count = min(_TYPICAL_POINTS, len(points))
    return points.take(order[((np.arange(count) + 0.5) / count * len(points)).astype(int)])


def choose_pull(scores: Array, fold: Array) -> float:
    """The share by which the other folds' correlations best move to equal ones."""
    totals = np.zeros(len(_PULLS))
    for own in (fold == number for number in np.unique(fold)):
        plain, held = correlations_of(scores[~own]), scores[own][:: own.sum() // _SCORED_ROWS + 1]
        target = np.full(plain.shape, max(plain[np.triu_indices(len(plain), 1)].mean(), 0))
        np.fill_diagonal(target, 1)
        totals += [total_log_density(plain + pull * (target - plain), held) for pull in _PULLS]
    return float(_PULLS[totals.argmax()])


def correlations_of(scores: Array) -> Array:
    """Each couple on its own rows, made positive definite."""
    known, filled = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    sizes = (filled**2).T @ known + 1e-9
    plain = filled.T @ filled / np.sqrt(sizes * sizes.T)
    np.fill_diagonal(plain, 1)
    return floored(plain[None], np.array([1e-4]))[0]


def choose_caution(folds: Sequence[tuple[FittedMatrix, Series]], pull: float) -> Caution:
    """Each matrix was fitted without the rows beside it."""
    trials = []
    for matrix, held in folds:
        some = held.take(slice(None, None, len(held) // _SCORED_ROWS + 1))
        trials.append((Evidence.of(matrix, typical_of(held.points)), matrix, some))

    @cache
    def score(caution: Caution) -> Array:
        """By run of rows, since neighbours may depend on each other."""
        each = np.concatenate(
            [
                log_densities(evidence.shrunk(caution, pull)(matrix, held.points), held.scores)
                * held.weight
                for evidence, matrix, held in trials
            ]
        )
        return np.bincount(np.arange(len(each)) * _RUNS // len(each), each)

    def holds(caution: Caution) -> bool:
        gaps = score(best) - score(caution)
        return bool(gaps.sum() <= gaps.std() * np.sqrt(len(gaps)))

    # The most cautious within a standard error of the best: a couple's noise costs an optimiser
    # more than its signal gains.
    best = max(map(Caution, _COUPLES), key=lambda own: score(own).sum())
    couples = next(filter(holds, map(Caution, _COUPLES))).couples
    return max((Caution(couples, own) for own in _MEANS), key=lambda own: score(own).sum())


@dataclass(frozen=True)
class Rates:
    """As in `Memory`."""

    half_lives: Array
    weights: Array

    @classmethod
    def of_half_life(cls, half_life: float, width: int) -> "Rates":
        """The covariates' matrix counts as one time for each variable, which keeps it definite."""
        n_times = 2 * half_life / np.log(2)
        return cls(np.full(2, float(half_life)), np.array([n_times / (n_times + width), 0, 0]))


def choose_rates(
    matrix: FittedMatrix, shrinkage: Shrinkage, series: Series, offset: Array, start: int
) -> Rates:
    """The matrix was fitted on the rows before `start`, and the rates forecast those from it on."""
    width, lives = series.scores.shape[1], np.union1d(_SLOW, _FAST).astype(float)
    count = np.clip(_SCORED_VALUES // width**2, _FEWEST_SCORED, _MOST_SCORED)
    wanted = np.zeros(len(series), bool)
    wanted[np.linspace(start, len(series) - 1, count).round().astype(int)] = True
    held, state = series.take(wanted), np.zeros((len(lives), width, width))
    base = np.empty((len(held), width, width))
    states, place = np.empty((len(lives), *base.shape), np.float32), np.cumsum(wanted) - 1
    for own, bases, before in walk(
        series, partial(shrinkage, matrix), shrinkage.axes, state, lives, offset, wanted
    ):
        base[place[own]], states[:, place[own]] = bases, before.swapaxes(0, 1)
    factor, at = shrinkage.axes[:, 0], dict(zip(lives, states, strict=True))

    def rates(choice: tuple[int, ...]) -> Rates:
        slow, of_slow, fast, of_fast, of_factor = (
            g[i] for g, i in zip(_GRIDS, choice, strict=True)
        )
        weights = np.array([of_slow * (1 - of_fast), of_fast, of_factor])
        return Rates(np.array([slow, fast], float), weights)

    def score(choice: tuple[int, ...]) -> float:
        own = rates(choice)
        stack = blended(base, at[own.half_lives[0]], at[own.half_lives[1]], own.weights, factor)
        try:
            return float(log_densities(stack, held.scores) @ held.weight)
        except np.linalg.LinAlgError:
            return float(log_densities(shrinkage.conditioned(stack), held.scores) @ held.weight)

    return rates(_climb(cache(score)))


def _climb(score: Callable[[tuple[int, ...]], float]) -> tuple[int, ...]:
    """Step along one grid at a time while that gains, or along the slow memory's two together."""
    unit = np.eye(len(_GRIDS), dtype=int)
    steps = [sign * step for step, sign in product([*unit, unit[0] + unit[1]], (1, -1))]
    best: tuple[int, ...] = _START
    sizes, before = [len(grid) for grid in _GRIDS], None
    while best != before:
        before = best
        for step in steps:
            while ((trial := best + step) >= 0).all() and (trial < sizes).all():
                if score(choice := tuple(trial.tolist())) <= score(best):
                    break
                best = choice
    return best
