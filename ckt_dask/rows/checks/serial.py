"""Whether rows that follow each other depend on each other, and for how long.

Every function takes rows in the order that is in question.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.fft import dct

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import sums_by

# Runs of rows are compared from this length on, each so many times the last, while there are so
# many. Short ones see a memory of some rows, and long ones a drift.
_SHORTEST_RUN, _RUN_GROWTH, _FEWEST_RUNS = 8, 4, 5
# The shares of the level that go to the three tests. A drift is the hardest to see.
_SHARES = np.array([0.1, 0.2, 0.7])
# A random walk has about 85% of its variance in so many of the slowest cosine waves.
_SLOWEST = 4


class Units(NamedTuple):
    """Rows of one `group` may depend on each other already. Residuals sum to 0 within a `label`.

    Both are numbered from 0.
    """

    group: Array | None
    label: Array | None

    def take(self, index: Array) -> "Units":
        return Units(*(None if own is None else own[index] for own in self))


def serial_pvalues(residuals: Array, couples: Array, scores: Array, units: Units) -> Array:
    """By couple: the chance that independent rows would show so much memory.

    `scores` are by (row, couple), and their memory is what widens the variance of tau. It is looked
    for from one row to the next, and between runs of several lengths. Where both variables have a
    memory of the same sign, the scores have their product, which they show far sooner.
    """
    of_scores = special.ndtr(-lag_statistics(scores, units))

    first, second = lag_statistics(residuals, units)[couples.T]
    lesser = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
    # The two statistics are correlated as the square of the variables' own correlation.
    correlation = (residuals.T @ residuals / len(residuals))[*couples.T]
    of_variables = 2 * special.ndtr(-lesser * np.sqrt(2 / (1 + correlation**2)))

    of_runs = _any_runs_pvalues(scores, units)
    return np.min(np.array([of_scores, of_variables, of_runs]) / _SHARES[:, None], axis=0)


def memory_pvalues(residuals: Array, units: Units) -> Array:
    """By column: the chance that independent rows would show so much memory in it alone."""
    of_lags = 2 * special.ndtr(-np.abs(lag_statistics(residuals, units)))
    # A label's own sum is 0, and so is no measure of the noise.
    of_runs = _any_runs_pvalues(residuals, units._replace(label=None))
    return 2 * np.minimum(of_lags, of_runs)


def _any_runs_pvalues(scores: Array, units: Units) -> Array:
    """As `_runs_pvalues`, for the clearest of several lengths."""
    each, length = [np.ones(scores.shape[1])], _SHORTEST_RUN
    while len(scores) >= length * _FEWEST_RUNS:
        each.append(_runs_pvalues(scores, len(scores) // length, units))
        length *= _RUN_GROWTH
    return np.min(each, axis=0) * max(len(each) - 1, 1)


def lag_statistics(values: Array, units: Units) -> Array:
    """By column: the correlation from one row to the next, in its standard errors.

    The products are normalised by their own squares, so a changing spread or rare values do not
    pass for memory.
    """
    products = values[1:] * values[:-1]
    if units.label is not None:
        products -= _mean_products(values, units.label)[1:] * _same(units.label)[:, None]
    if units.group is not None:
        products = products[~_same(units.group)]
    return products.sum(axis=0) / np.maximum(np.linalg.norm(products, axis=0), 1e-6)


def _same(labels: Array) -> Array:
    return labels[1:] == labels[:-1]


def _mean_products(values: Array, label: Array) -> Array:
    """By (row, column): the mean product of two different rows of its label."""
    counts = np.bincount(label)[:, None]
    by_label = sums_by(label, np.ones(len(label)))
    products = (by_label @ values) ** 2 - by_label @ values**2
    return (products / np.maximum(counts * (counts - 1), 1))[label]


def _runs_pvalues(scores: Array, n_runs: int, units: Units) -> Array:
    """By column: a chi-square test that the scores' sums over equal runs are as variable as the
    scores. Its degrees of freedom are Satterthwaite's, since the runs may differ in their spread.
    """
    unit = units.label if units.group is None else units.group
    if unit is None:
        starts = (np.arange(n_runs) * len(scores) + n_runs - 1) // n_runs
    else:
        run = np.arange(len(scores)) * n_runs // len(scores)
        both, part = np.unique(run * len(unit) + unit, return_inverse=True)
        starts = np.searchsorted(both // len(unit), np.arange(n_runs))
        scores = sums_by(part, np.ones(len(part))) @ scores
    totals = np.add.reduceat(scores, starts)
    squares = np.add.reduceat(scores**2, starts)
    total = np.maximum(squares.sum(axis=0), 1e-12)
    ratio = np.sum(totals**2, axis=0) / total
    products = np.sum(squares**2, axis=0) - np.sum(np.square(scores**2), axis=0)
    degrees_of_freedom = np.maximum(total**2 / np.maximum(products, 1e-9 * total**2), 2)
    return special.chdtrc(degrees_of_freedom - 1, degrees_of_freedom * ratio)


def persistence(series: Array) -> Array:
    """By column: the correlation from each value to the next, or 0 if that is negative."""
    steps = np.mean(np.diff(series, axis=0) ** 2, axis=0)
    return np.maximum(1 - steps / np.maximum(2 * series.var(axis=0), 1e-12), 0)


def slow_share(series: Array) -> Array:
    """By column: the share of its variance that the slowest waves have. Seasons have little."""
    power = dct(series, norm="ortho", axis=0)[1:] ** 2
    return power[:_SLOWEST].sum(axis=0) / np.maximum(power.sum(axis=0), 1e-12)


def level_waves(totals: Array, n_waves: int, level: float) -> int:
    """The most waves, up to `n_waves`, whose power is level: Lepski's rule on a halving ladder.

    `totals` are the scores' sums by stretch. Under a drift, the slowest waves have more power than
    the others, and the variance of the mean is like theirs.
    """
    power = dct(totals, norm="ortho")[1 : n_waves + 1] ** 2 + 1e-12
    fewer = n_waves // 2
    while fewer >= _SLOWEST:
        ratio = power[:fewer].mean() / power[fewer:n_waves].mean()
        if special.fdtrc(fewer, n_waves - fewer, ratio) < level:
            n_waves = fewer
        fewer //= 2
    return n_waves
