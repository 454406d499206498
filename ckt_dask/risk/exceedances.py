"""The usual tests of a value at risk: the number of its exceedances, and their clustering."""

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array


def kupiec(exceeded: Array, q: float) -> float:
    """The likelihood ratio of the share q against the share seen. It has one degree of freedom."""
    counts = np.array([exceeded.sum(), (~exceeded).sum()])
    return _ratio(counts, len(exceeded) * np.array([q, 1 - q]))


def christoffersen(exceeded: Array) -> float:
    """That of independent days against a Markov chain. It also has one."""
    counts = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    return _ratio(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1))


def _ratio(counts: Array, expected: Array) -> float:
    return max(float(2 * special.rel_entr(counts, expected).sum()), 0.0)
