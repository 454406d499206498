"""What a margin costs at every row of a table: a network's units, and the shape of the noise."""

import numpy as np

from ckt_dask.loops.compiled import Array, inner, summing

_ONE = np.float32(1)
_TWO = np.float32(2)
# Beyond this, tanh is 1 in single precision.
_SATURATED = np.float32(9)
# Lambert's continued fraction for tanh x, to its seventh term, is x P(x^2) / Q(x^2). That is exact
# in single precision.
_P0, _P1, _P2 = np.array([135135, 17325, 378], np.float32)
_Q1, _Q2, _Q3 = np.array([62370, 3150, 28], np.float32)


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
def fill_cosines(out: Array, first: Array) -> None:
    """By (row, turn): the root of 2 times a cosine, by Chebyshev's recurrence from the `first`."""
    for i in range(len(first)):
        before, now = np.sqrt(2.0), np.sqrt(2.0) * first[i]
        for turn in range(out.shape[1]):
            out[i, turn] = now
            before, now = now, 2 * first[i] * now - before


@summing
def integrate_densities(ranks: Array, waves: Array, lowest: float) -> None:
    """Replace each rank by the share of its row's density below it, for each layer in turn.

    The density is 1 plus `waves`, by (row, layer, even bin of [0, 1]), or plus at least `lowest`.
    """
    n_bins = waves.shape[2]
    zero = lowest - lowest
    for layer in range(waves.shape[1]):
        for i in range(len(ranks)):
            place = n_bins * ranks[i]
            own = min(np.int32(place), np.int32(n_bins - 1))
            below = total = zero
            for j in range(n_bins):
                height = max(waves[i, layer, j], lowest)
                total += height
                below += height if j < own else zero
            within = (place - own) * max(waves[i, layer, own], lowest)
            ranks[i] = (place + below + within) / (n_bins + total)


@summing
def add_at_knots(sums: Array, segment: Array, part: Array, values: Array) -> None:
    """Share each row of `values` between the two knots of its segment, by how near it lies."""
    for i in range(len(segment)):
        low, along = np.uint64(segment[i]), part[i]
        for j in range(values.shape[1]):
            sums[low, j] += values[i, j] - along * values[i, j]
        for j in range(values.shape[1]):
            sums[low + np.uint64(1), j] += along * values[i, j]


@summing
def add_at_two_knots(
    sums: Array, segment: Array, part: Array, other: Array, other_part: Array, weight: Array
) -> None:
    """As `add_at_knots`, for each row's weight and the four corners of its two segments."""
    one = np.uint64(1)
    for i in range(len(segment)):
        first, second = np.uint64(segment[i]), np.uint64(other[i])
        high = weight[i] * part[i]
        low = weight[i] - high
        along = other_part[i]
        sums[first, second] += low - low * along
        sums[first, second + one] += low * along
        sums[first + one, second] += high - high * along
        sums[first + one, second + one] += high * along
