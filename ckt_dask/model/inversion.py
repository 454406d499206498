"""Intervals that invert a score test: the values that their own standard error does not reject."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# A number, or an array of them.
Numbers = Any
# The standard error, if the truth were the estimate plus a shift.
Error = Callable[[Numbers], Numbers]

# The steps of the false position that find an interval's end, to about 1e-5.
_ROOT_STEPS = 6


def held_values(
    estimate: Numbers, error: Error, critical: Numbers, most: float
) -> tuple[Numbers, Numbers]:
    """The two ends, within ±`most`."""
    at_estimate = critical * error(np.zeros_like(estimate))
    ends = []
    for side in (-1, 1):
        # The distances that are known to be held and rejected, and how far each is from a root.
        inner, inner_excess = np.zeros_like(estimate), at_estimate
        outer = most - side * estimate
        outer_excess = critical * error(side * outer) - outer
        is_open = outer_excess >= 0
        outer_excess = np.where(is_open, -1, outer_excess)
        for _ in range(_ROOT_STEPS):
            tried = inner + (outer - inner) * inner_excess / (inner_excess - outer_excess)
            excess = critical * error(side * tried) - tried
            held = excess >= 0
            inner, inner_excess = np.where(held, (tried, excess), (inner, inner_excess))
            outer, outer_excess = np.where(held, (outer, outer_excess), (tried, excess))
        ends.append(np.where(is_open, side * most, estimate + side * tried)[()])
    return ends[0], ends[1]


def on_the_way(tau: Numbers, estimate: Numbers) -> Numbers:
    """The size of tau at which to take the variance of a mean that has strayed to this `estimate`.

    That variance grows towards 0, so a mean strays further that way than its own tau would say.
    """
    return np.minimum(np.abs(tau), np.abs(tau + estimate) / 2)


def student_critical(level: float, degrees_of_freedom: Numbers) -> Numbers:
    """How many standard errors a two-sided interval at this `level` reaches to each side."""
    return -special.stdtrit(np.minimum(degrees_of_freedom, 1e9), (1 - level) / 2)


def two_sided(statistic: Numbers, degrees_of_freedom: Numbers) -> Numbers:
    """The p-value under Student's law."""
    if np.isinf(degrees_of_freedom).all():
        return 2 * special.ndtr(-np.abs(statistic))
    return 2 * special.stdtr(np.minimum(degrees_of_freedom, 1e9), -np.abs(statistic))
