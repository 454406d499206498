"""The usual tests of a value at risk: the number of its exceedances, and their clustering."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ckt_dask.loops.compiled import Array

# The spells in which bursts of exceedances are sought: a week, three weeks and a quarter.
_SPELLS = (5, 15, 60)


class Burst(NamedTuple):
    """So many exceedances in a spell of this `length`, which ends with the row number `end`."""

    n_exceeded: int
    length: int
    end: int
    pvalue: float


def kupiec(exceeded: Array, q: float) -> float:
    """The likelihood ratio of the share q against the share seen. It has one degree of freedom."""
    counts = np.array([exceeded.sum(), (~exceeded).sum()])
    return _ratio(counts, len(exceeded) * np.array([q, 1 - q]))


def christoffersen(exceeded: Array) -> float:
    """That of independent days against a Markov chain. It also has one."""
    counts = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    return _ratio(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1))


def worst_burst(exceeded: Array, q: float) -> Burst:
    """By the scan statistic. Its p-value allows for all the spells and their lengths."""
    lengths = {min(length, len(exceeded)) for length in _SPELLS}
    worst = min((_burst(exceeded, q, length) for length in sorted(lengths)), key=lambda b: b.pvalue)
    return worst._replace(pvalue=min(worst.pvalue * len(lengths), 1.0))


def _burst(exceeded: Array, q: float, length: int) -> Burst:
    """A count is first reached in the first spell, or as one exceedance enters and none leaves."""
    counts = np.convolve(exceeded, np.ones(length, int), "valid")
    count = int(counts.max())
    arrivals = (len(counts) - 1) * q * (1 - q) * stats.binom.pmf(count - 1, length - 1, q)
    at_first = stats.binom.sf(count - 1, length, q)
    pvalue = at_first - (1 - at_first) * np.expm1(-arrivals)
    return Burst(count, length, int(counts.argmax()) + length - 1, float(pvalue))


def shortfall_test(loss: Array, shortfall: Array) -> tuple[float, float]:
    """McNeil and Frey's, on the days of exceedances: the mean loss per shortfall, and its p-value.

    A few large losses carry that mean, so Student's test takes the logarithm of it.
    """
    ratios = loss / shortfall
    mean = float(ratios.mean())
    error = ratios.std(ddof=1) / np.sqrt(len(ratios)) / mean
    return mean, float(2 * special.stdtr(len(ratios) - 1, -abs(np.log(mean)) / (error + 1e-300)))


def pinball(loss: Array, at_risk: Array, q: float) -> Array:
    """By day. The true quantile has the least on average."""
    excess = loss - at_risk
    return excess * ((excess > 0) - q)


def _ratio(counts: Array, expected: Array) -> float:
    return max(float(2 * special.rel_entr(counts, expected).sum()), 0.0)
