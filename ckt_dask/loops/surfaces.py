"""Splines of several covariates, with the products of each two covariates' first modes.

The products come in the order of `SplineBasis.columns`: by first axis, second axis, the first's
mode and the second's mode.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled, summing

# The modes of so many points stay in the processor's nearest cache.
_RUN = 128


@compiled
def fill_products(columns: Array, starts: Array, rank: int) -> None:
    """In `columns`, by (point, column), axis a has its modes from `starts[a]` on.

    The products of the first `rank` of them are written from the last of the `starts` on.
    """
    n_axes = len(starts) - 1
    n_products = n_axes * (n_axes - 1) // 2 * rank * rank
    factors = np.empty((2, n_products), np.uint32)
    product = 0
    for first in range(n_axes):
        for second in range(first + 1, n_axes):
            for modes in range(rank * rank):
                factors[0, product] = starts[first] + modes // rank
                factors[1, product] = starts[second] + modes % rank
                product += 1

    for point in range(len(columns)):
        row = columns[point]
        products = row[starts[n_axes] :]
        for product in range(n_products):
            products[product] = row[factors[0, product]] * row[factors[1, product]]


@summing
def add_surface(total: Array, scaled: Array, splines: Array, crossed: Array) -> None:
    """Add to each point's `total` the main effects and the interactions of one curve.

    `scaled` is by (axis, point). `splines`, by (axis, spline, B-spline), has each axis's first
    modes and then its main effect. `crossed` has the coefficient of the product of two modes, both
    numbered by (axis, mode).
    """
    n_axes, n_splines, n_coefficients = splines.shape
    rank = n_splines - 1
    n_knots = n_coefficients - 3
    modes = np.empty((n_axes * rank, _RUN))
    knot = np.empty(_RUN, np.uint32)
    weights = np.empty((_RUN, 4))
    partners = np.empty(_RUN)

    for start in range(0, len(total), _RUN):
        run = total[start : start + _RUN]
        for axis in range(n_axes):
            _fill_b_splines(knot, weights, scaled[axis, start : start + _RUN], n_knots)
            for spline in range(n_splines):
                values = modes[axis * rank + spline] if spline < rank else partners
                _fill_values(values[: len(run)], knot, weights, splines[axis, spline])
            for i in range(len(run)):
                run[i] += partners[i]

        for mode in range((n_axes - 1) * rank):
            partners[:] = 0.0
            for other in range((mode // rank + 1) * rank, n_axes * rank):
                coefficient = crossed[mode, other]
                values = modes[other]
                for i in range(len(run)):
                    partners[i] += coefficient * values[i]
            values = modes[mode]
            for i in range(len(run)):
                run[i] += partners[i] * values[i]


@summing
def _fill_b_splines(knot: Array, weights: Array, u: Array, n_knots: int) -> None:
    """For each value in [0, 1]: the first cubic B-spline that reaches it, and all four's values."""
    for i in range(len(u)):
        x = u[i] * n_knots
        first = np.int32(min(x, n_knots - 1.0) if x > 0 else 0.0)
        t = x - first
        s = 1 - t
        knot[i] = first
        weights[i, 0] = s * s * s * (1 / 6)
        weights[i, 1] = (4 - 3 * t * t * (1 + s)) * (1 / 6)
        weights[i, 2] = (4 - 3 * s * s * (1 + t)) * (1 / 6)
        weights[i, 3] = t * t * t * (1 / 6)


@summing
def _fill_values(values: Array, knot: Array, weights: Array, coefficients: Array) -> None:
    for i in range(len(values)):
        value = 0.0
        for step in range(4):
            value += weights[i, step] * coefficients[np.uint64(knot[i]) + np.uint64(step)]
        values[i] = value
