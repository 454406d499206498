"""Penalised least squares, with restricted maximum likelihood for the penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.grams import gram
from ckt_dask.solvers.smoothing import inverse_root

_STIFFEST = 1e4
_DEPENDENT_ROUNDS = 5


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
        return gram(self.columns, self.weight)

    def fit(self, y: Array, strengths: Array | None = None, variance: float = 0.0) -> RidgeFit:
        """From these first `strengths`, if given. A `variance` of 0 is estimated."""
        # From the rough side, where a quick wave is not yet taken for noise.
        rough = self.weight.sum() / self.roughness.max(axis=1, initial=1.0) / 4
        if not self.units:
            return self._settle(y, rough if strengths is None else strengths, variance)
        # But a rough fit would eat the noise that units share, so a stiff one measures that.
        stiff = np.full(len(rough), _STIFFEST * self.weight.sum())
        fit = self._settle(y, stiff if strengths is None else strengths, variance, n_steps=1)
        noise = np.full(len(rough), np.inf)
        for _ in range(_DEPENDENT_ROUNDS):
            previous, noise = noise, fit.variance * self._design_effects(y, fit)
            if (noise > 0.8 * previous).all():
                break
            fit = self._settle(y, np.minimum(fit.strengths, 100 * rough), variance, noise)
        return fit

    def _settle(
        self,
        y: Array,
        strengths: Array,
        variance: float,
        term_noise: Array | None = None,
        n_steps: int = 25,
    ) -> RidgeFit:
        """Wood and Fasiolo's update, for the rows' own noise or else that stated for each term."""
        n_rows, target = self.weight.sum(), (self.weight * y) @ self.columns
        previous, whole = np.full(len(strengths), np.inf), self.weight @ (y * y)
        in_term = 1.0 * (self.roughness > 0)
        for _ in range(n_steps):
            ridge = strengths @ self.roughness + self.floor
            root = inverse_root(self.gram + np.diag(ridge))
            coef, freedom = root.T @ (root @ target), 1 - (root * root).sum(axis=0) * ridge
            squares = whole - coef @ (2 * target - self.gram @ coef)
            noise = variance or max(squares / max(n_rows - freedom.sum(), 1), 1e-10)
            by_term = in_term @ np.maximum(freedom, 0)
            if (np.abs(by_term - previous) < 0.05 + 0.01 * by_term).all():
                break
            previous, size = by_term, np.maximum(self.roughness @ coef**2, 1e-300)
            wanted = (noise if term_noise is None else term_noise) * by_term / size
            strengths = np.clip(wanted, 1e-9, _STIFFEST * n_rows)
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
