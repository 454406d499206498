"""The penalised logit behind every answer of the default: coefficients, and their covariance.

It fits a batch of curves on one basis, and every array's first axis is the curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.spline_basis import SplineBasis
from ckt_dask.model.curves.waves import CachedColumns
from ckt_dask.model.variance import ScoreCovariance, Terms, roots, score_covariance
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import diagonals, grams
from ckt_dask.solvers.smoothing import Quadratic, Ridge, choose_strengths

# Random tables with a known tau set the constants down to `_PRIOR_VARIANCE`.
# The degrees of freedom left to terms that the data show no sign of: in a flat curve, and in one
# whose chi-square is far above `_CLEARLY`. More cover a faint effect more often, in a wider band.
_LEAST_FREEDOM, _CLEARLY = (0.1, 1.0), 40.0
# In log-odds: a slope, over one standard deviation, that is plausible before any data.
_SLOPE_SIZE = 1.0
# The penalties grow with the square of this over the curve's chi-square, up to so many times: a
# curve that is barely more than flat is most likely noise. A higher one shrinks faint effects too.
_FAINT, _MOST_SHRUNK = 8.0, 100.0
# The band's prior variance over REML's, for the error of that. Less misses a tau that varies, and
# more widens every band.
_PRIOR_VARIANCE = 1.3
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
    slopes. `precisions` are the inverse squares of the terms' plausible sizes, and `reml` the
    strengths that REML chose, which the solution's exceed.
    """

    basis: Basis
    precisions: Array
    reml: Array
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
        """Of the coefficients' expected squared error, with REML's own penalties read as a prior.

        Its intervals hold on average over the covariates (Marra and Wood 2012).
        """
        return self._root(self.reml)

    def unshrunk_root(self, lighter: float = 1.0) -> Array:
        """The same if any term may be of a plausible size, and with penalties so much `lighter`.

        Its intervals hold for one contrast by itself, also where the fit has shrunk a real effect.
        """
        return self._root(np.minimum(self.reml / lighter, self.noise * self.precisions))

    def _root(self, strengths: Array) -> Array:
        """The posterior's covariance, plus the square of the fit's distance from its mean."""
        posterior = self.problem.solve(strengths)
        middle = self.covariance.with_doubt().moderated(posterior.freedom.sum(axis=1))
        prior = (_PRIOR_VARIANCE * self.noise * strengths) @ self.problem.roughness
        diagonals(middle)[:] += prior + self.problem.floor
        shrunk = (self.coef - posterior.coef)[:, :, None]
        return roots(posterior.inverse @ middle @ posterior.inverse + shrunk @ shrunk.mT)


def fit_splines(
    scores: Scores,
    basis: Basis,
    smoothing: float | str = "auto",
    around: Array | None = None,
    scepticism: float = 1.0,
) -> SplineFits:
    """By quasi-likelihood, with each curve's own penalties.

    With `around`, a tau for each row of pseudo-values, the fit is a small change to its logit. It
    is then linear, because pseudo-values lie beyond -1 and 1 too. With more `scepticism`, a term
    must stand out from so many times its noise.
    """
    # A stated penalty leaves the slopes free.
    roughness = np.vstack([basis.roughness(), basis.slopes() * isinstance(smoothing, str)])
    with np.errstate(divide="ignore"):
        precisions = np.append(basis.plausible_sizes(), _SLOPE_SIZE) ** -2.0
    columns = CachedColumns(
        basis.columns_for_fit if isinstance(basis, SplineBasis) else basis.columns
    )
    model = _Model(scores, columns, roughness, around)
    if around is not None:
        slope = model.tau(np.zeros((1, roughness.shape[1])), scores.points)[1]
        model = replace(model, information=grams(slope * scores.weight, columns(scores.points)))
    coef = np.zeros((len(scores), roughness.shape[1]))
    if around is None:
        coef[:, 0] = 2 * np.arctanh(np.clip(scores.mean_tau, -0.9, 0.9))
    if isinstance(smoothing, str):
        coef, strengths, reml, noise = _choose_penalties(model, coef, precisions, scepticism)
    else:
        strengths = reml = np.outer(smoothing * model.effective_weight(), np.ones(len(roughness)))
    problem, inflation, solution = _settle(model, coef, strengths, _SETTLED)
    covariance = model.covariance(solution.coef, inflation, solution)
    if not isinstance(smoothing, str):
        noise = _noise(problem, solution, covariance)
    return SplineFits(basis, precisions, reml, problem, solution, inflation, noise, covariance)


def _choose_penalties(
    model: "_Model", coef: Array, precisions: Array, scepticism: float
) -> tuple[Array, Array, Array, Array]:
    """Coefficients, strengths, REML's own and the noise, by turns between REML and the noise.

    The first turn starts rough, and takes the rows as independent. Around a stiff curve, what it
    missed would pass for noise that the units share, and keep it stiff.
    """
    roughness, scores = model.roughness, model.scores
    shares = np.isfinite(precisions) / max(roughness.any(axis=1).sum(), 2)
    evidence = np.zeros((len(scores), 1))
    smoothest = roughness.min(axis=1, where=roughness > 0, initial=1e9)
    strengths = np.outer(_FIRST_PENALTY * (model.effective_weight() + 1), 1 / smoothest)
    for turn in range(_TURNS[bool(scores.units)]):
        problem, inflation, solution = _settle(model, coef, strengths, _ROUGHLY)
        if scores.units or not turn:
            assumed = model if turn else replace(model, scores=replace(scores, units=()))
            noise = _noise(
                problem, solution, assumed.covariance(solution.coef, inflation, solution)
            )
        flat = 1 / (1 + (evidence / (_CLEARLY * scepticism)) ** 2)
        least = shares * (flat * _LEAST_FREEDOM[0] + (1 - flat) * _LEAST_FREEDOM[1])
        loosest = np.where(shares > 0, noise * precisions, 0)
        solution = choose_strengths(problem, strengths, scepticism * noise, least, loosest)
        coef, strengths = model.towards(coef, solution.coef), solution.strengths
        evidence = _chi_square(problem, solution.coef, noise)
    faint = np.minimum((_FAINT * scepticism / (evidence + 1e-9)) ** 2, _MOST_SHRUNK)
    return coef, strengths * (1 + faint), strengths, noise


def _chi_square(problem: Quadratic, coef: Array, noise: Array) -> Array:
    """What each curve adds to a constant, over its noise."""
    hessian = problem.hessian
    spread = diagonals(hessian) - hessian[:, 0] ** 2 / (hessian[:, :1, 0] + TINY)
    return np.sum((coef**2 * spread) @ (problem.roughness > 0).T / noise, axis=1, keepdims=True)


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
    """A linear model's Hessian is always a multiple of its `information`."""

    scores: Scores
    columns: CachedColumns
    roughness: Array
    around: Array | None
    information: Array | None = None

    def tau(self, coef: Array, points: Points) -> tuple[Array, Array]:
        """Tau, and its derivative in the logit."""
        eta = coef @ self.columns(points).T
        tau = np.tanh(eta / 2) if self.around is None else self.around + 0 * eta
        slope = np.maximum(1 - tau * tau, 1e-6) / 2
        return tau if self.around is None else tau + slope * eta, slope

    def expand(self, coef: Array) -> tuple[Quadratic, Array]:
        """The quasi-likelihood around some coefficients, and the inflation that suits them."""
        scores, columns = self.scores, self.columns(self.scores.points)
        tau, slope = self.tau(coef, scores.points)
        inflation = scores.inflation(tau)
        gain = 0.5 / inflation[:, scores.region]
        if self.information is None:
            hessian = grams(gain * slope * scores.weight, columns)
        else:
            hessian = gain[0, 0] * self.information
        score = (gain * (scores.signed - tau * scores.weight)) @ columns
        target = (hessian @ coef[:, :, None])[:, :, 0] + score
        return Quadratic(hessian, target, self.roughness), inflation

    def effective_weight(self) -> Array:
        """By curve: the independent pairs that its pairs are worth, where tau is 0."""
        scores = self.scores
        return np.sum(scores.weight / scores.inflation(np.zeros(1))[:, scores.region], axis=1)

    def towards(self, coef: Array, wanted: Array) -> Array:
        """A Newton step, cut short where it would move a logit far."""
        columns = self.columns(self.scores.points)
        longest = np.abs((wanted - coef) @ columns.T).max(axis=1, keepdims=True)
        return coef + (wanted - coef) * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)

    def covariance(self, coef: Array, inflation: Array, solution: Ridge) -> ScoreCovariance:
        def terms(points: Points, region: Array) -> Terms:
            return Terms(self.columns(points), 0.5 / inflation[:, region], *self.tau(coef, points))

        return score_covariance(self.scores, terms, solution.inverse)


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
