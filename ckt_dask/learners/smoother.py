"""The penalised logit behind every answer of the default: coefficients, and their covariance.

It fits a batch of curves on one basis, and every array's first axis is the curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ckt_dask.curves.waves import CachedColumns
from ckt_dask.inference.variance import ScoreCovariance, Terms, roots, score_covariance
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.scores import TINY, Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import Design, diagonals
from ckt_dask.solvers.smoothing import STIFFEN, Quadratic, Ridge, choose_strengths

# The degrees of freedom that the terms share when the data show no sign of any. More would cover a
# faint effect more often, and widen the band where there is none. Set on benchmarks/tables.py.
_LEAST_FREEDOM = 0.4
# In log-odds: a slope, over one standard deviation, that is plausible before any data.
_SLOPE_SIZE = 1.0
# The first penalty of a term's smoothest column, for each independent pair.
_FIRST_PENALTY = 2.5e-4
# The turns that the curve and its penalties take: for independent rows, and for dependent ones.
_TURNS = 2, 3
_MOST_STEPS, _LONGEST_STEP = 30, 2.0
# In squared standard errors: the step of the coefficients that ends a turn, and the fit.
_ROUGHLY, _SETTLED = 10.0, 1e-2


class Basis(Protocol):
    def columns(self, points: Points) -> Array:
        """By (point, column), starting with the constant 1."""

    def roughness(self) -> Array:
        """By (term, column)."""

    def slopes(self) -> Array:
        """By column: whether it is a covariate's straight line, which has no roughness."""

    def plausible_sizes(self) -> Array:
        """By term: how large a coefficient of roughness 1 may be, before any data, or else 0."""


@dataclass(frozen=True)
class SplineFits:
    """`inflation` is by region, and `noise`, by term, is how far the score's variance exceeds it.

    `problem` is the likelihood's expansion that `solution` solves. Its last term is the basis's
    slopes. `precisions` are the inverse squares of the terms' plausible sizes.
    """

    basis: Basis
    precisions: Array
    problem: Quadratic
    solution: Ridge
    inflation: Array
    noise: Array
    covariance: ScoreCovariance

    @property
    def coef(self) -> Array:
        return self.solution.coef

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom."""
        return self.solution.freedom.sum(axis=1)

    @cached_property
    def dispersion(self) -> Array:
        """The terms' typical noise."""
        weight = self.solution.freedom @ (self.problem.roughness > 0).T + TINY
        return np.average(self.noise, axis=1, weights=weight)

    def root(self) -> Array:
        """Of the coefficients' covariance. Read as a prior, the penalty allows for the bias.

        Its intervals hold on average over the covariates (Marra and Wood 2012).
        """
        return roots(self._covariance(self.solution, STIFFEN))

    def unshrunk_root(self) -> Array:
        """Of the coefficients' expected squared error, if any term may be of a plausible size.

        Its intervals hold for one contrast by itself, also where the fit has shrunk a real effect.
        """
        loosest = self.noise * self.precisions
        loose = self.problem.solve(np.minimum(self.solution.strengths, loosest))
        shrunk = self.coef - loose.coef
        return roots(self._covariance(loose, 1.0) + shrunk[:, :, None] * shrunk[:, None, :])

    def _covariance(self, solution: Ridge, stiffened: float) -> Array:
        middle = self.covariance.with_doubt().moderated(solution.freedom.sum(axis=1))
        prior = (stiffened * self.noise * solution.strengths) @ self.problem.roughness
        diagonals(middle)[:] += prior + self.problem.floor
        return solution.inverse @ middle @ solution.inverse


def fit_splines(
    scores: Scores,
    basis: Basis,
    smoothing: float | str = "auto",
    offset: Array | None = None,
    scepticism: float = 1.0,
) -> SplineFits:
    """By quasi-likelihood, with each curve's own penalties.

    `offset` is a logit at each point, for scores whose sums are all at the same points. With more
    `scepticism`, a term must stand out from so many times its noise.
    """
    # A stated penalty leaves the slopes free.
    roughness = np.vstack([basis.roughness(), basis.slopes() * isinstance(smoothing, str)])
    with np.errstate(divide="ignore"):
        precisions = np.append(basis.plausible_sizes(), _SLOPE_SIZE) ** -2.0
    columns = CachedColumns(basis.columns)
    model = _Model(scores, columns, Design(columns(scores.points)), roughness, offset)
    coef = np.zeros((len(scores), roughness.shape[1]))
    if offset is None:
        coef[:, 0] = 2 * np.arctanh(np.clip(scores.mean_tau, -0.9, 0.9))
    if isinstance(smoothing, str):
        coef, strengths, noise = _choose_penalties(model, coef, precisions, scepticism)
    else:
        strengths = np.outer(smoothing * model.effective_weight(), np.ones(len(roughness)))
    problem, inflation, solution = _settle(model, coef, strengths, _SETTLED)
    covariance = model.covariance(solution.coef, inflation, solution)
    if not isinstance(smoothing, str):
        noise = _noise(problem, solution, covariance)
    return SplineFits(basis, precisions, problem, solution, inflation, noise, covariance)


def _choose_penalties(
    model: "_Model", coef: Array, precisions: Array, scepticism: float
) -> tuple[Array, Array, Array]:
    """Coefficients, strengths and noise, by turns between REML and the noise around its curve.

    The first turn starts rough, and takes the rows as independent. Around a stiff curve, what it
    missed would pass for noise that the units share, and keep it stiff.
    """
    roughness, scores = model.roughness, model.scores
    least = np.isfinite(precisions) * _LEAST_FREEDOM / max(roughness.any(axis=1).sum(), 2)
    smoothest = roughness.min(axis=1, where=roughness > 0, initial=1e9)
    strengths = np.outer(_FIRST_PENALTY * (model.effective_weight() + 1), 1 / smoothest)
    for turn in range(_TURNS[bool(scores.units)]):
        problem, inflation, solution = _settle(model, coef, strengths, _ROUGHLY)
        if scores.units or not turn:
            around = model if turn else replace(model, scores=replace(scores, units=()))
            noise = _noise(problem, solution, around.covariance(solution.coef, inflation, solution))
        loosest = np.where(least > 0, noise * precisions, 0)
        solution = choose_strengths(problem, strengths, scepticism * noise, least, loosest)
        coef, strengths = model.towards(coef, solution.coef), solution.strengths
    return coef, STIFFEN * strengths, noise


def _settle(
    model: "_Model", coef: Array, strengths: Array, small: float
) -> tuple[Quadratic, Array, Ridge]:
    """Newton steps on `coef`, until each curve's own is `small`. Also gives the last inflation."""
    problem, inflation = model.expand(coef)
    solution = problem.solve(strengths)
    for _ in range(_MOST_STEPS):
        step = solution.coef - coef
        sizes = np.sum(step * (problem.hessian @ step[:, :, None])[:, :, 0], axis=1)
        if not len(moving := np.flatnonzero(sizes > small)):
            break
        coef[moving] = model.towards(coef[moving], solution.coef[moving])
        others = replace(model, scores=model.scores.take(moving))
        some, inflation[moving] = others.expand(coef[moving])
        problem.hessian[moving], problem.target[moving] = some.hessian, some.target
        for name, array in vars(some.solve(strengths[moving])).items():
            getattr(solution, name)[moving] = array
    return problem, inflation, solution


@dataclass(frozen=True)
class _Model:
    scores: Scores
    columns: CachedColumns
    design: Design
    roughness: Array
    offset: Array | None

    def tau(self, coef: Array, points: Points) -> Array:
        eta = coef @ self.columns(points).T
        return np.tanh((eta if self.offset is None else eta + self.offset) / 2)

    def expand(self, coef: Array) -> tuple[Quadratic, Array]:
        """The quasi-likelihood around some coefficients, and the inflation that suits them."""
        scores, design = self.scores, self.design
        tau = self.tau(coef, scores.points)
        inflation = scores.inflation(tau)
        gain = 0.5 / inflation[:, scores.region]
        hessian = design.grams(gain * _slope(tau) * scores.weight)
        score = (gain * (scores.signed - tau * scores.weight)) @ design.columns
        target = (hessian @ coef[:, :, None])[:, :, 0] + score
        return Quadratic(hessian, target, self.roughness), inflation

    def effective_weight(self) -> Array:
        """By curve: the independent pairs that its pairs are worth, where tau is 0."""
        scores = self.scores
        return np.sum(scores.weight / scores.inflation(np.zeros(1))[:, scores.region], axis=1)

    def towards(self, coef: Array, wanted: Array) -> Array:
        """A Newton step, cut short where it would move a logit far."""
        longest = np.abs((wanted - coef) @ self.design.columns.T).max(axis=1, keepdims=True)
        return coef + (wanted - coef) * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)

    def covariance(self, coef: Array, inflation: Array, solution: Ridge) -> ScoreCovariance:
        def terms(points: Points, region: Array) -> Terms:
            tau = self.tau(coef, points)
            return Terms(self.columns(points), 0.5 / inflation[:, region], tau, _slope(tau))

        return score_covariance(self.scores, terms, solution.inverse)


def _slope(tau: Array) -> Array:
    return np.maximum(1 - tau * tau, 1e-6) / 2


def _noise(problem: Quadratic, solution: Ridge, covariance: ScoreCovariance) -> Array:
    """By term: the noise in its roughness, over what the Hessian implies.

    A shock that lifts a whole curve at once is thus no reason to smooth its shape.
    """
    inverse, middle = solution.inverse, covariance.moderated(solution.freedom.sum(axis=1))
    seen, implied = (
        np.sum((inverse @ own) * inverse, axis=2) @ problem.roughness.T
        for own in (middle, problem.hessian)
    )
    return np.clip(np.divide(seen, implied, out=np.ones(seen.shape), where=implied > 0), 1e-3, 1e6)
