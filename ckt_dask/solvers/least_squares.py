"""Penalised least squares, with restricted maximum likelihood for the penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.grams import gram
from ckt_dask.solvers.smoothing import Quadratic, choose_strengths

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
        fit = self._settle(y, stiff if strengths is None else strengths, variance, n_steps=0)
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
        """For the rows' own noise, or else that stated for each term."""
        n_rows, target = self.weight.sum(), (self.weight * y) @ self.columns
        whole = self.weight @ (y * y)

        def own_noise(coef: Array, freedom: Array) -> Array:
            squares = whole - coef[0] @ (2 * target - self.gram @ coef[0])
            return np.array(variance or max(squares / max(n_rows - freedom.sum(), 1), 1e-10))

        problem = Quadratic(self.gram[None], target[None], self.roughness, self.floor)
        noise = own_noise if term_noise is None else term_noise[None]
        fit = choose_strengths(problem, strengths[None], noise, tolerance=0.05, n_steps=n_steps)
        sizes = float(fit.freedom.sum()), float(own_noise(fit.coef, fit.freedom))
        return RidgeFit(fit.coef[0], fit.inverse[0], fit.strengths[0], *sizes)

    def _design_effects(self, y: Array, fit: RidgeFit) -> Array:
        """How many times noisier each term is than if the rows were independent."""
        scores = (self.weight * (y - self.columns @ fit.coef))[:, None] * self.columns
        # A term's smoothest columns count most, whatever its present penalty.
        scale = 1 / np.maximum(np.diag(self.gram), 1e-300) / np.sqrt(self.roughness.sum(axis=0) + 1)
        by_term = (self.roughness > 0) * scale
        alone = np.maximum(by_term @ np.sum(scores**2, axis=0), 1e-300)
        ratios = [by_term @ np.sum((unit @ scores) ** 2, axis=0) / alone for unit in self.units]
        return 1 + np.sum(np.maximum(np.array(ratios) - 1, 0), axis=0)
