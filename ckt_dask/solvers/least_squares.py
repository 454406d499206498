"""Penalised least squares, with restricted maximum likelihood (REML) for the penalties.

Several responses share one penalty for each term, so that many take about the time of one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.binned import BinnedDesign
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.smoothing import Quadratic, inverse_root

_STIFFEST = 1e4
_DEPENDENT_ROUNDS = 5
_MOST_STEPS = 25
# The penalties have settled once a step moves all the terms by under this part of their degrees
# of freedom. A smaller one takes more steps, and moves no tau (benchmarks/margins.py).
_SETTLED = 0.03
# The factors on the shared penalties from which each response takes its own.
_FACTORS = np.geomspace(1e-3, 1e5, 25)
_PROBED_ROWS = 16_384


@dataclass(frozen=True)
class RidgeFit:
    """Of some responses, each with the `variance` of its noise. `coef` is by (column, response).

    Attributes
    ----------
    inverse : that of the Gram matrix plus the `ridge`, which the terms' `strengths` make up.
    effects : by column, how many times noisier it is than if the rows were independent.
    """

    coef: Array
    variance: Array
    strengths: Array
    ridge: Array
    inverse: Array
    effects: Array

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom."""
        return float(np.maximum(1 - np.diag(self.inverse) * self.ridge, 0).sum())

    @property
    def shrunk(self) -> float:
        """The sum of squares that the penalty is expected to leave of the truth, in variances.

        For the smoother F that is tr(F - F^2).
        """
        left = self.inverse * self.ridge
        return max(float((np.diag(left) - np.sum(left * left.T, axis=1)) @ self.effects), 0.0)


@dataclass(frozen=True)
class OwnFits:
    """By response: as in `RidgeFit`, and the `gain` beyond noise, in squared standard errors."""

    coef: Array
    freedom: Array
    shrunk: Array
    gain: Array


@dataclass(frozen=True)
class LeastSquares:
    """Weighted columns, and their roughness by (term, column). The weights count rows.

    Each of `units` is a sparse matrix by (unit, row), for rows whose noise goes together.
    """

    columns: Design | BinnedDesign
    weight: Array
    roughness: Array
    floor: Array | float = 1e-6
    units: tuple[Any, ...] = ()

    @cached_property
    def gram(self) -> Array:
        return self.columns.gram(self.weight)

    @property
    def rough(self) -> Array:
        """Strengths from which to start, at which a quick wave is not yet taken for noise."""
        return self.weight.sum() / self.roughness.max(axis=1, initial=1.0) / 4

    def with_slopes_shrunk(self) -> "LeastSquares":
        """The columns that no term penalises, but for the intercept, become a term."""
        slopes = np.append(0.0, ~self.roughness[:, 1:].any(axis=0))
        return replace(self, roughness=np.vstack([self.roughness, slopes]))

    def fit(
        self,
        y: Array,
        strengths: Array | None = None,
        variance: float = 0.0,
        target: Array | None = None,
    ) -> RidgeFit:
        """`y` is by (row, response). It starts from these `strengths`, if given.

        A `variance` of 0 is estimated. `target` has the columns' weighted products with y, if they
        are known already.
        """
        if target is None:
            target = self.columns.crossed(self.weight[:, None] * y)
        sums = target, self.weight @ (y * y), variance
        rough = self.rough
        effects = np.ones(len(rough))
        if not self.units:
            return self._settle(*sums, rough if strengths is None else strengths, effects)
        # A rough fit would eat the noise that units share, so a stiff one measures that.
        stiff = np.full(len(rough), _STIFFEST * self.weight.sum())
        fit = self._settle(*sums, stiff if strengths is None else strengths, effects, n_steps=0)
        noise = np.full(len(rough), np.inf)
        for _ in range(_DEPENDENT_ROUNDS):
            effects = self.design_effects(y, fit.coef)
            previous, noise = noise, fit.variance.mean() * effects
            if (noise > 0.8 * previous).all():
                break
            start = np.minimum(fit.strengths, 100 * rough)
            fit = self._settle(*sums, start, effects, fit.variance)
        return fit

    def fit_each(self, y: Array, strengths: Array | None = None, variance: float = 0.0) -> OwnFits:
        """As `fit`, but then each response takes its likeliest multiple of the shared penalties.

        So responses that the columns hardly foretell stay flat beside those that they do.
        """
        target = self.columns.crossed(self.weight[:, None] * y)
        shared = self.fit(y, strengths, variance, target)
        penalty = shared.strengths @ self.roughness
        # In these directions the Gram matrix is `kept`, and the penalty is the rest of 1.
        root = inverse_root(self.gram + np.diag(shared.ridge))
        left, directions = np.linalg.eigh(root * penalty @ root.T)
        left = left.clip(0, 1 - 1e-12)
        directions = root.T @ directions
        effects = shared.effects @ (directions**2 * np.diag(self.gram)[:, None])
        effects /= np.diag(self.gram) @ directions**2 + 1e-300

        scores = directions.T @ target
        squares = scores**2 / shared.variance / effects[:, None]
        # By (factor, direction).
        precision = 1 - left + _FACTORS[:, None] * left
        kept = (1 - left) / precision
        volume = np.log(precision / _FACTORS[:, None]) @ (left > 1e-9)
        best = np.argmax((1 / precision) @ squares - volume[:, None], axis=0)

        coef = directions @ (scores / precision[best].T)
        explained = np.sum(coef * target, axis=0) / shared.variance
        gain = np.maximum(explained - 2 * kept[best] @ effects, 0)
        return OwnFits(coef, kept[best].sum(axis=1), (kept - kept**2)[best] @ effects, gain)

    def _settle(
        self,
        target: Array,
        whole: Array,
        variance: float,
        strengths: Array,
        effects: Array,
        noise: Array | None = None,
        n_steps: int = _MOST_STEPS,
    ) -> RidgeFit:
        """Update the strengths of terms with these design `effects`, until they settle.

        Each response has the `noise` that is stated, or else that which it shows.
        """
        problem = Quadratic(self.gram, target.T, self.roughness, self.floor)

        def own_noise(coef: Array, freedom: float) -> Array:
            if variance:
                return np.full(len(whole), variance)
            squares = whole - np.sum(coef * (2 * target - self.gram @ coef), axis=0)
            return np.maximum(squares / max(self.weight.sum() - freedom, 1), 1e-10)

        previous = np.full(len(strengths), np.inf)
        for _ in range(n_steps):
            coef, by_column = problem.sketch(strengths)
            freedom = problem.by_term(by_column)
            if np.abs(freedom - previous).sum() < _SETTLED * (freedom.sum() + 3):
                break
            previous = freedom
            variances = own_noise(coef.T, by_column.sum()) if noise is None else noise
            size = self.roughness @ np.mean(coef.T**2 / variances, axis=1) / effects
            strengths = problem.updated(freedom, size)

        ridge = problem.ridge(strengths)
        root = inverse_root(self.gram + np.diag(ridge))
        inverse = root.T @ root
        coef = inverse @ target
        variances = own_noise(coef, np.maximum(1 - np.diag(inverse) * ridge, 0).sum())
        by_column = np.maximum(effects @ (self.roughness > 0), 1)
        return RidgeFit(coef, variances, strengths, ridge, inverse, by_column)

    def design_effects(self, y: Array, coef: Array) -> Array:
        """How many times noisier each term is than if the rows were independent.

        It is the mean over the first few responses.
        """
        if not self.units:
            return np.ones(len(self.roughness))
        some, columns, units = self._probe
        residuals = self.weight[some, None] * (y[some, :3] - columns @ coef[:, :3])
        # A term's smoothest columns count most, whatever its present penalty.
        scale = 1 / np.maximum(np.diag(self.gram), 1e-300) / np.sqrt(self.roughness.sum(axis=0) + 1)
        by_term = (self.roughness > 0) * scale
        excess = []
        for residual in residuals.T:
            scores = residual[:, None] * columns
            alone = np.maximum(by_term @ np.einsum("ij,ij->j", scores, scores), 1e-300)
            ratios = [by_term @ np.sum((unit @ scores) ** 2, axis=0) / alone for unit in units]
            excess.append(np.maximum(np.array(ratios) - 1, 0).sum(axis=0))
        # What rows share grows with the number of their fellows.
        return 1 + len(y) / len(columns) * np.mean(excess, axis=0)

    @cached_property
    def _probe(self) -> tuple[slice | Array, Array, tuple[Any, ...]]:
        """The rows on which design effects are measured, with their columns and units."""
        if len(self.weight) <= _PROBED_ROWS:
            return slice(None), np.ascontiguousarray(self.columns.make(slice(None))), self.units
        rng = np.random.default_rng(0)
        some = np.sort(rng.choice(len(self.weight), _PROBED_ROWS, replace=False))
        units = (unit[:, some] for unit in self.units)
        columns = np.ascontiguousarray(self.columns.make(some))
        return some, columns, tuple(unit[np.diff(unit.indptr) > 0] for unit in units)
