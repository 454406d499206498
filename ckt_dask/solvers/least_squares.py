"""Penalised least squares, with restricted maximum likelihood (REML) for the penalties.

Several responses share one penalty for each term, so that many take about the time of one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.binned import BinnedDesign
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.elimination import Inverse, SplitGram
from ckt_dask.solvers.smoothing import Quadratic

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
    factors : of the inverse of the Gram matrix plus the `ridge`, which the `strengths` make up.
    effects : by column, how many times noisier it is than if the rows were independent.
    """

    coef: Array
    variance: Array
    strengths: Array
    ridge: Array
    factors: Inverse
    effects: Array

    @cached_property
    def inverse(self) -> Array:
        return self.factors.whole()

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom."""
        return float(self.factors.freedom(self.ridge).sum())

    @property
    def shrunk(self) -> float:
        """The sum of squares that the penalty is expected to leave of the truth, in variances.

        For the smoother F that is tr(F - F^2).
        """
        return max(float(self.factors.shrunk(self.ridge) @ self.effects), 0.0)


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

    @cached_property
    def _split_gram(self) -> SplitGram:
        return SplitGram.of(self.gram, self.roughness)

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
        if len(self._split_gram.labels):
            return self._each_by_elimination(target, shared)
        return self._each_by_directions(target, shared)

    def _each_by_directions(self, target: Array, shared: RidgeFit) -> OwnFits:
        """One decomposition serves all the factors, but takes the cube of the columns."""
        penalty = shared.strengths @ self.roughness
        # In these directions the Gram matrix is `kept`, and the penalty is the rest of 1.
        root = shared.factors.root
        left, directions = np.linalg.eigh(root * penalty @ root.T)
        left = left.clip(0, 1 - 1e-12)
        directions = root.T @ directions
        # A direction that no row informs gets the effect 1.
        effects = shared.effects @ (directions**2 * np.diag(self.gram)[:, None]) + 1e-300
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

    def _each_by_elimination(self, target: Array, shared: RidgeFit) -> OwnFits:
        """The same for many labels, with a fit for each factor and design effects by column.

        From one factor to the next, the explained squares fall by the product of the two fits'
        coefficients under the added penalty.
        """
        penalty = shared.strengths @ self.roughness
        penalties = _FACTORS[:, None] * penalty
        inverses = [self._split_gram.inverse(own + self.floor) for own in penalties]
        # By (factor, column, response).
        coefs = np.array([inverse @ target for inverse in inverses])
        added = np.diff(penalties, axis=0) / shared.effects
        falls = np.einsum("fc,fcr,fcr->fr", added, coefs[:-1], coefs[1:]) / shared.variance
        lost = np.cumsum(np.insert(falls, 0, 0, axis=0), axis=0)
        volume = -np.array([inverse.log_determinant() for inverse in inverses])
        volume -= np.count_nonzero(penalty) * np.log(_FACTORS)
        best = np.argmin(lost + volume[:, None], axis=0)

        coef = coefs[best, :, np.arange(len(best))].T
        kept, shrunk = np.empty((2, len(best), len(penalty)))
        for factor in np.unique(best):
            kept[best == factor] = inverses[factor].freedom(penalties[factor])
            shrunk[best == factor] = inverses[factor].shrunk(penalties[factor])
        explained = np.sum(coef * target, axis=0) / shared.variance
        gain = np.maximum(explained - 2 * kept @ shared.effects, 0)
        return OwnFits(coef, kept.sum(axis=1), shrunk @ shared.effects, gain)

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
        gram = self._split_gram
        problem = Quadratic(gram, target.T, self.roughness, self.floor)

        def own_noise(coef: Array, freedom: float) -> Array:
            if variance:
                return np.full(len(whole), variance)
            squares = whole - np.sum(coef * (2 * target - gram @ coef), axis=0)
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
        inverse = gram.inverse(ridge)
        coef = inverse @ target
        variances = own_noise(coef, inverse.freedom(ridge).sum())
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
            alone = np.maximum(by_term @ columns.weighted_squares(residual**2), 1e-300)
            ratios = [by_term @ columns.summed_squares(unit, residual) / alone for unit in units]
            excess.append(np.maximum(np.array(ratios) - 1, 0).sum(axis=0))
        # What rows share grows with the number of their fellows.
        return 1 + len(y) / len(residuals) * np.mean(excess, axis=0)

    @cached_property
    def _probe(self) -> tuple[slice | Array, "_Probed", tuple[Any, ...]]:
        """The rows on which design effects are measured, with their columns and units."""
        if len(self.weight) <= _PROBED_ROWS:
            return slice(None), _Probed.of(self.columns, slice(None)), self.units
        rng = np.random.default_rng(0)
        some = np.sort(rng.choice(len(self.weight), _PROBED_ROWS, replace=False))
        units = (unit[:, some] for unit in self.units)
        columns = _Probed.of(self.columns, some)
        return some, columns, tuple(unit[np.diff(unit.indptr) > 0] for unit in units)


@dataclass(frozen=True)
class _Probed:
    """Some rows' columns: the `dense` ones and then the sparse `dummies`, at these `places`."""

    dense: Array
    dummies: Any
    places: Array

    @classmethod
    def of(cls, columns: Design | BinnedDesign, some: slice | Array) -> "_Probed":
        if isinstance(columns, BinnedDesign):
            return cls(*columns.with_sparse_dummies(some))
        dense = np.ascontiguousarray(columns.make(some))
        return cls(dense, sparse.csr_array((len(dense), 0)), np.arange(dense.shape[1]))

    def __matmul__(self, coef: Array) -> Array:
        of_dense, of_dummies = np.split(coef[self.places], [self.dense.shape[1]])
        return self.dense @ of_dense + self.dummies @ of_dummies

    def weighted_squares(self, weight: Array) -> Array:
        """By column. A dummy is its own square."""
        of_dense = np.einsum("i,ij,ij->j", weight, self.dense, self.dense)
        return self._in_place(of_dense, self.dummies.T @ weight)

    def summed_squares(self, unit: Any, values: Array) -> Array:
        """By column: the sum over the units of the square of their sum of `values` x column."""
        weighted = unit @ sparse.diags_array(values)
        of_dense = np.sum((weighted @ self.dense) ** 2, axis=0)
        return self._in_place(of_dense, ((weighted @ self.dummies) ** 2).sum(axis=0))

    def _in_place(self, of_dense: Array, of_dummies: Array) -> Array:
        by_column = np.empty(len(self.places))
        by_column[self.places] = np.append(of_dense, of_dummies)
        return by_column
