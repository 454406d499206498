"""Whether rows that follow each other depend on each other, and for how long.

Every function takes rows in the order that is in question.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.scores import sums_by

# Runs of rows are compared from this length on, each so many times the last, while there are so
# many. Short ones see a memory of some rows, and long ones a drift.
_SHORTEST_RUN, _RUN_GROWTH, _FEWEST_RUNS = 8, 4, 5
# The changes of a random walk grow with their span, and those of noise around a trend or around a
# few steps do not. A series rambles if its changes over so many stretches are so many times those
# over one, in the median of their squares.
_SPAN, _RAMBLES = 4, 1.5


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
    pvalues = [special.ndtr(-lag_statistics(scores, units))]
    first, second = lag_statistics(residuals, units)[couples.T]
    lesser = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
    # The two statistics are correlated as the square of the variables' own correlation.
    correlation = (residuals.T @ residuals / len(residuals))[*couples.T]
    pvalues.append(2 * special.ndtr(-lesser * np.sqrt(2 / (1 + correlation**2))))
    between_runs, length = [], _SHORTEST_RUN
    while len(scores) >= length * _FEWEST_RUNS:
        between_runs.append(_runs_pvalues(scores, len(scores) // length, units))
        length *= _RUN_GROWTH
    if between_runs:
        pvalues.append(np.min(between_runs, axis=0) * len(between_runs))
    return np.min(pvalues, axis=0) * len(pvalues)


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


def means_by(label: Array, values: Array) -> Array:
    """By (label, column), for labels that are numbered from 0."""
    return sums_by(label, 1 / np.bincount(label)[label]) @ values


def _runs_pvalues(scores: Array, n_runs: int, units: Units) -> Array:
    """By column: a chi-square test that the scores' sum is 0 in each of so many equal runs."""
    run = np.arange(len(scores)) * n_runs // len(scores)
    unit = units.label if units.group is None else units.group
    if unit is not None:
        both, part = np.unique(run * len(unit) + unit, return_inverse=True)
        run = both // len(unit)
        scores = sums_by(part, np.ones(len(part))) @ scores
    starts = np.searchsorted(run, np.arange(n_runs))
    totals = np.add.reduceat(scores, starts)
    squares = np.add.reduceat(scores**2, starts)
    statistic = np.sum(totals**2 / np.maximum(squares, 1e-12), axis=0)
    return special.chdtrc(n_runs - 1, statistic)


def variance_ratio(scores: Array, stretch: Array) -> float:
    """How many times as variable the scores' sums over stretches are as independent rows'."""
    totals = np.bincount(stretch, scores - scores.mean())
    return float(totals @ totals / max(len(scores) * scores.var(), 1e-12))


def persistence(means: Array) -> Array:
    """By column: the correlation from one stretch's mean to the next, or 0 unless it rambles."""
    if len(means) <= 2 * _SPAN:
        return np.zeros(means.shape[1])
    steps, strides = (means[span:] - means[:-span] for span in (1, _SPAN))
    rambles = _typical_square(strides) > _RAMBLES * _typical_square(steps)
    correlation = 1 - np.mean(steps**2, axis=0) / np.maximum(2 * means.var(axis=0), 1e-12)
    return np.maximum(correlation, 0) * rambles


def _typical_square(changes: Array) -> Array:
    return np.median((changes - np.median(changes, axis=0)) ** 2, axis=0)
