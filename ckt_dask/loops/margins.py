"""What a margin costs at every row of a table: a network's units, and the shape of the noise."""

import numpy as np

from ckt_dask.loops.compiled import Array, inner, summing

_ONE = np.float32(1)
_TWO = np.float32(2)
# Beyond this, tanh is 1 in single precision.
_SATURATED = np.float32(9)
# Lambert's continued fraction for tanh x, to its seventh term, is x P(x^2) / Q(x^2). That is exact
# in single precision.
_P0, _P1, _P2 = np.float32([135135, 17325, 378])
_Q1, _Q2, _Q3 = np.float32([62370, 3150, 28])


@inner
def _tanh(x: np.float32) -> np.float32:
    """From that of half the angle. Unlike the C library's, it vectorises."""
    half = min(max(x, -_SATURATED), _SATURATED) / _TWO
    square = half * half
    above = half * (_P0 + square * (_P1 + square * (_P2 + square)))
    below = _P0 + square * (_Q1 + square * (_Q2 + square * _Q3))
    return _TWO * above * below / (above * above + below * below)


@summing
def ramp(units: Array, slopes: Array) -> None:
    """Replace each of some hidden units' inputs h by h (1 + tanh h), and give that its slope."""
    for i in range(len(units)):
        gate = _ONE + _tanh(units[i])
        units[i] *= gate
        slopes[i] = gate + (_TWO - gate) * units[i]


@summing
def integrate_densities(ranks: Array, densities: Array, floor: float) -> None:
    """Replace each rank by the share of its row's density below it, for each layer in turn.

    `densities` is by (row, layer, even bin of [0, 1]). Each is raised to at least the `floor`.
    """
    n_bins = densities.shape[2]
    for layer in range(densities.shape[1]):
        for i in range(len(ranks)):
            density = densities[i, layer]
            place = n_bins * ranks[i]
            own = min(np.int32(place), np.int32(n_bins - 1))
            below = total = floor - floor
            for j in range(n_bins):
                height = max(density[j], floor)
                total += height
                below += height if j < own else floor - floor
            ranks[i] = (below + (place - own) * max(density[own], floor)) / total
