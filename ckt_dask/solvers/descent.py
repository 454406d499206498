"""Stochastic descent on a small network's squared error, in single precision.

It is SOAP: Adam in the eigenvectors of each layer's gradients. That needs a
third of Adam's steps.
"""

from itertools import pairwise

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.margins import ramp

# The shares by which a step renews the gradient's mean and its square.
_MEAN, _SQUARE = 0.05, 0.01
# The steps between two looks at the gradients' directions, and between two turns to those.
_LOOK, _TURN = 4, 40
_RUN = 1024


def activate(values: Array, layer: Array) -> tuple[Array, Array]:
    """A hidden layer's units, and their derivatives."""
    units = values @ layer[:-1]
    units += layer[-1]
    slopes = np.empty_like(units)
    ramp(units.reshape(-1), slopes.reshape(-1))
    return units, slopes


class Descent:
    """Each of `layers` is by (input, unit), with the biases as its last row."""

    def __init__(self, sizes: list[int], rng: np.random.Generator) -> None:
        shapes = [(n + 1, m) for n, m in pairwise(sizes)]
        self.layers = [(0.7 * rng.normal(size=s) / s[0] ** 0.5).astype(np.float32) for s in shapes]
        self.layers[-1] *= 0
        self._moments = [np.zeros((2, *shape), np.float32) for shape in shapes]
        self._grams = [[np.zeros((n, n), np.float32) for n in shape] for shape in shapes]
        self._axes, self._n_steps = [list[Array]() for _ in shapes], 0

    def predict(self, x: Array) -> Array:
        """In runs whose units stay in the processor's cache."""
        runs = (x[start : start + _RUN] for start in range(0, len(x), _RUN))
        return np.vstack([self._forward(run)[0][-1] for run in runs])

    def _forward(self, x: Array) -> tuple[list[Array], list[Array]]:
        """Each layer's values, and the hidden units' derivatives."""
        values, derivatives = [x], []
        for layer in self.layers[:-1]:
            units, slopes = activate(values[-1], layer)
            values.append(units)
            derivatives.append(slopes)
        return [*values, values[-1] @ self.layers[-1][:-1] + self.layers[-1][-1]], derivatives

    def step(self, x: Array, y: Array, weight: Array, rate: float) -> None:
        values, derivatives = self._forward(x)
        error = (values[-1] - y) * weight
        ones = np.ones(len(x), np.float32)
        self._n_steps += 1
        for depth in reversed(range(len(self.layers))):
            gradient = np.empty_like(self.layers[depth])
            np.matmul(values[depth].T, error, out=gradient[:-1])
            np.matmul(ones, error, out=gradient[-1])
            if depth:
                error = error @ self.layers[depth][:-1].T * derivatives[depth - 1]
            self.layers[depth] -= float(rate) * self._direction(depth, gradient)

    def _direction(self, depth: int, gradient: Array) -> Array:
        (mean, square), grams, number = self._moments[depth], self._grams[depth], self._n_steps
        if number % _LOOK == 1:
            for gram, own in zip(grams, (gradient, gradient.T), strict=True):
                gram += _MEAN * (own @ own.T - gram)
        if number in (1, 5, 13) or number % _TURN == 0:
            self._axes[depth] = [np.linalg.eigh(gram)[1] for gram in grams]
        left, right = self._axes[depth]
        mean += _MEAN * (gradient - mean)
        square += _SQUARE * ((left.T @ gradient @ right) ** 2 - square)
        unbiased = (1 - (1 - _SQUARE) ** number) ** 0.5 / (1 - (1 - _MEAN) ** number)
        return unbiased * left @ (left.T @ mean @ right / (np.sqrt(square) + 1e-7)) @ right.T
