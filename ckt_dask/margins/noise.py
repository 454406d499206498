"""How a variable's noise about its location changes with the regressors: in size, and in shape."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import integrate_densities
from ckt_dask.loops.searching import ranks_between
from ckt_dask.margins.basis import MarginBasis
from ckt_dask.margins.lookup import Lookup, Segments
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares, shrunk_away
from ckt_dask.solvers.smoothing import Quadratic, choose_strengths

# The cosines grow with the fourth root of the rows, within these limits. More follow a sharper gap.
_FEWEST_COSINES, MOST_COSINES = 8, 16
# A layer's density is constant in each of so many bins, and never below this floor. A lower floor
# opens a gap in fewer layers, but squeezes the rows that lie in it.
_BINS, _FLOOR = 32, 0.1
_MOST_LAYERS = 5
# A layer must gain so many squared standard errors beyond twice its degrees of freedom, for
# each root of the rows, and within these limits. A smaller gain moves tau by little.
_LAYER_GAIN, _GAIN_LIMITS = 0.4, (10, 70)
_RUN = 2048


def cosines(ranks: Array, count: int) -> Array:
    """By (row, turn). For uniform ranks they are uncorrelated, with mean 0 and variance 1."""
    out = np.ones((count + 1, len(ranks)))
    out[1] = np.cos(np.pi * ranks)
    for turns in range(2, count + 1):
        out[turns] = 2 * out[1] * out[turns - 1] - out[turns - 2]
    return np.sqrt(2) * out[1:].T


_IN_BINS = cosines((np.arange(_BINS) + 0.5) / _BINS, MOST_COSINES).T


@dataclass(frozen=True)
class Scale:
    """The noise's size: log-linear in a small basis of the regressors and the location.

    Its centre may bend with the location, by `shift` on the same basis: the scale on which the
    noise is most nearly normal need not be that on which the regressors' effects add up.
    """

    basis: MarginBasis
    coef: Array
    shift: Array | None = None

    @classmethod
    def of(
        cls,
        basis: MarginBasis,
        matrix: Array,
        residual: Array,
        weight: Array,
        units: tuple[Any, ...],
    ) -> "Scale":
        """`matrix` ends with the location."""
        problem, shift = _problem(basis, matrix, weight, units), None
        if len(basis.terms) > 2:
            link = _problem(MarginBasis(basis.terms[-1:]), matrix[:, -1:], weight, units)
            coef = link.fit(residual, np.full(len(link.roughness), weight.sum() / 10)).coef
            residual, n_others = (
                residual - link.columns @ coef,
                problem.roughness.shape[1] - len(coef),
            )
            shift = np.insert(coef, 1, np.zeros(n_others))
        size = np.abs(residual) / max(np.average(np.abs(residual), weights=weight), 1e-300)
        log_scale = np.zeros(len(size))
        strengths = np.full(len(problem.roughness), weight.sum() / 10)
        for _ in range(2):
            fit = problem.fit(log_scale + np.minimum(size / np.exp(log_scale), 5) - 1, strengths)
            log_scale, strengths = np.clip(problem.columns @ fit.coef, -2, 2), fit.strengths
        return cls(basis, fit.coef, shift)

    @cached_property
    def _lookup(self) -> Lookup:
        shift = 0 * self.coef if self.shift is None else self.shift
        return Lookup.of(self.basis, np.column_stack([shift, self.coef]))

    def __call__(self, matrix: Array, known: Segments | None = None) -> tuple[Array, Array]:
        """The noise's centre, and its size."""
        shift, log_scale = self._lookup(matrix, known).T
        return shift, np.exp(np.clip(log_scale, -2, 2))


def _problem(
    basis: MarginBasis,
    matrix: Array,
    weight: Array,
    units: tuple[Any, ...],
    hidden: Array | None = None,
) -> LeastSquares:
    """A wrong size or shape invents little, so here the slopes are shrunk too."""
    hidden = matrix[:, :0] if hidden is None else hidden
    columns = Design(lambda rows: basis.columns(matrix[rows], hidden[rows]), len(matrix))
    roughness = basis.roughness(hidden.shape[1])
    slopes = np.append(0.0, ~roughness[:, 1:].any(axis=0))
    return LeastSquares(columns, weight, np.vstack([roughness, slopes]), units=units)


@dataclass(frozen=True)
class Shape:
    """Turns a scaled residual into the normal score of its rank given the regressors.

    Its rank among all rows is a broken line of its arctangent, through `knots` and `ranks`. Each
    layer then has a density for that rank, as a cosine series whose coefficients are regressed on
    the `basis` (Izbicki and Lee 2017), and replaces the rank by that density's integral. `coef` is
    by (column, layer, cosine), with a network's columns last.
    """

    basis: MarginBasis
    knots: Array
    ranks: Array
    coef: Array

    @classmethod
    def of(
        cls,
        basis: MarginBasis,
        matrix: Array,
        hidden: Array,
        residual: Array,
        weight: Array,
        units: tuple[Any, ...],
    ) -> tuple["Shape | None", float]:
        """None if no layer gains. Also what the last penalties leave, as in `RidgeFit.shrunk`."""
        reach = -special.ndtri(2 / len(residual))
        shares = special.ndtr(np.linspace(-reach, reach, min(int(len(residual) ** 0.5), 257)))
        inner = Places.of(np.arctan(residual), weight).quantiles(shares, inwards=True)
        knots = np.r_[-np.pi / 2, inner, np.pi / 2]
        own = cls(basis, knots + 1e-9 * np.arange(len(knots)), np.r_[0, shares, 1], np.empty(0))
        problem = _problem(basis, matrix, weight, units, hidden)
        ranks, layers, shrunk = own._ranked(residual), list[Array](), 0.0
        count = int(np.clip(0.75 * weight.sum() ** 0.25, _FEWEST_COSINES, MOST_COSINES))
        while len(layers) < _MOST_LAYERS:
            coef, gain, left = _fit_layer(problem, cosines(ranks, count))
            shrunk = max(shrunk, left)
            if gain < np.clip(_LAYER_GAIN * np.sqrt(weight.sum()), *_GAIN_LIMITS):
                break
            layers.append(coef)
            ranks = _through(ranks, (problem.columns @ coef)[:, None])
        return (replace(own, coef=np.stack(layers, axis=1)) if layers else None), shrunk

    def _ranked(self, residual: Array) -> Array:
        return ranks_between(np.arctan(residual), self.knots, self.ranks)

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, self.coef.reshape(len(self.coef), -1))

    def series(self, matrix: Array, hidden: Array, known: Segments | None = None) -> Array:
        """The coefficients by (row, layer, cosine). `matrix` ends with the location."""
        return self._lookup(matrix, known, hidden).reshape(len(matrix), *self.coef.shape[1:])

    def scores(self, residual: Array, series: Array) -> Array:
        ranks = _through(self._ranked(np.nan_to_num(residual)), series)
        return special.ndtri(np.clip(ranks, 1e-15, 1 - 1e-15))

    def residuals(self, scores: Array, series: Array) -> Array:
        """The inverse of `scores`, for one row's series."""
        ranks, edges = special.ndtr(scores), np.linspace(0, 1, _BINS + 1)
        for density in _density(series[::-1]):
            ranks = np.interp(ranks, np.append(0, np.cumsum(density)) / density.sum(), edges)
        return np.tan(np.interp(ranks, self.ranks, self.knots).clip(-1.5707, 1.5707))


def _fit_layer(problem: LeastSquares, values: Array) -> tuple[Array, float, float]:
    """The coefficients by (column, cosine), their gain, and what their penalties leave."""
    weight, in_term = problem.weight, problem.roughness > 0
    target = problem.columns.crossed(weight[:, None] * values).T
    blank = np.zeros(target.shape[1])
    noise = np.array([problem.design_effects(own, blank) for own in values.T])
    hessian = np.broadcast_to(problem.gram, (len(target), *problem.gram.shape))
    losses = Quadratic(hessian, target, problem.roughness, 1.0)
    start = np.tile(100 * problem.rough, (len(target), 1))
    fit = choose_strengths(losses, start, noise, tolerance=0.2, n_steps=12)
    effects = np.maximum(noise @ in_term, 1)
    gain = np.sum(fit.coef * target, axis=1) - 2 * np.sum(fit.freedom * effects, axis=1)
    # A quicker cosine moves a rank less.
    shrunk = shrunk_away(fit, effects) @ np.arange(1.0, len(target) + 1) ** -2
    return fit.coef.T, float(np.maximum(gain, 0).sum()), float(shrunk)


def _density(series: Array) -> Array:
    density = series @ _IN_BINS[: series.shape[-1]]
    density += 1
    return np.maximum(density, _FLOOR, out=density)


def _through(ranks: Array, series: Array) -> Array:
    """The ranks after each layer in turn."""
    out = np.array(ranks, float)
    for start in range(0, len(ranks), _RUN):
        for layer in series[start : start + _RUN].transpose(1, 0, 2):
            integrate_densities(out[start : start + _RUN], _density(layer))
    return out
