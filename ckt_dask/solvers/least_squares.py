"""Penalised least squares, with restricted maximum likelihood for the penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.smoothing import inverse_root

_MOST_STEPS = 25
# A rough fit has eaten some of the noise that units share, so that is measured again after each.
_DEPENDENT_ROUNDS = 3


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
    """Weighted columns, and their roughness by (term, column). The weights count rows.

    Each of `units` is a sparse matrix by (unit, row), for rows whose noise goes together.
    """

    columns: Array
    weight: Array
    roughness: Array
    floor: Array | float = 1e-6
    units: tuple[Any, ...] = ()

    @cached_property
    def gram(self) -> Array:
        scaled = self.columns * np.sqrt(self.weight)[:, None]
        return scaled.T @ scaled

    def fit(self, y: Array, strengths: Array | None = None, variance: float = 0.0) -> RidgeFit:
        """From these first `strengths`, if given. A `variance` of 0 is estimated."""
        if strengths is None:
            # From the rough side, where a quick wave is not yet taken for noise.
            strengths = self.weight.sum() / self.roughness.max(axis=1, initial=1.0) / 4
        fit, effects = self._settle(y, strengths, variance, 1.0), np.ones(len(strengths))
        for _ in range(_DEPENDENT_ROUNDS if self.units else 0):
            previous, effects = effects, self._design_effects(y, fit)
            if (effects < 1.2 * previous).all():
                break
            fit = self._settle(y, fit.strengths, variance, effects)
        return fit

    def _settle(
        self, y: Array, strengths: Array, variance: float, effects: Array | float
    ) -> RidgeFit:
        """Wood and Fasiolo's update, with `effects` times the rows' own noise in each term."""
        n_rows, target = self.weight.sum(), (self.weight * y) @ self.columns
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
            strengths = np.clip(effects * noise * by_term / size, 1e-9, 1e4 * n_rows)
        return RidgeFit(coef, root.T @ root, strengths, float(freedom.sum()), float(noise))

    def _design_effects(self, y: Array, fit: RidgeFit) -> Array:
        """How many times noisier each term is than if the rows were independent."""
        scores = (self.weight * (y - self.columns @ fit.coef))[:, None] * self.columns
        # A term's smoothest columns count most, whatever its present penalty.
        scale = 1 / np.maximum(np.diag(self.gram), 1e-300) / np.sqrt(self.roughness.sum(axis=0) + 1)
        by_term = (self.roughness > 0) * scale
        alone = np.maximum(by_term @ np.sum(scores**2, axis=0), 1e-300)
        ratios = [by_term @ np.sum((unit @ scores) ** 2, axis=0) / alone for unit in self.units]
        return 1 + np.sum(np.maximum(np.array(ratios) - 1, 0), axis=0)
