"""Penalised least squares, with restricted maximum likelihood for the penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.smoothing import inverse_root

_MOST_STEPS = 25


@dataclass(frozen=True)
class RidgeFit:
    """`inverse` is that of the penalised Gram matrix, and `variance` is the noise's."""

    coef: Array
    inverse: Array
    strengths: Array
    freedom: float
    variance: float


@dataclass(frozen=True)
class LeastSquares:
    """Weighted columns, and their roughness by (term, column). The weights count rows."""

    columns: Array
    weight: Array
    roughness: Array
    floor: Array | float = 1e-6

    @cached_property
    def gram(self) -> Array:
        scaled = self.columns * np.sqrt(self.weight)[:, None]
        return scaled.T @ scaled

    def fit(self, y: Array, strengths: Array | None = None, variance: float = 0.0) -> RidgeFit:
        """Settle the strengths by Wood and Fasiolo's update. A `variance` of 0 is estimated."""
        n_rows, target = self.weight.sum(), (self.weight * y) @ self.columns
        if strengths is None:
            # From the rough side, where a quick wave is not yet taken for noise.
            strengths = n_rows / self.roughness.max(axis=1, initial=1.0) / 4
        previous = np.full(len(strengths), np.inf)
        for _ in range(_MOST_STEPS):
            ridge = strengths @ self.roughness + self.floor
            root = inverse_root(self.gram + np.diag(ridge))
            coef, freedom = root.T @ (root @ target), 1 - np.sum(root * root, axis=0) * ridge
            squares = self.weight @ (y * y) - coef @ (2 * target - self.gram @ coef)
            noise = variance or max(squares / max(n_rows - freedom.sum(), 1), 1e-10)
            by_term = (self.roughness > 0) @ np.maximum(freedom, 0)
            if (np.abs(by_term - previous) < 0.05 + 0.01 * by_term).all():
                break
            previous, size = by_term, np.maximum(self.roughness @ coef**2, 1e-300)
            strengths = np.clip(noise * by_term / size, 1e-9, 1e4 * n_rows)
        return RidgeFit(coef, root.T @ root, strengths, float(freedom.sum()), float(noise))
