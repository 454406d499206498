"""The penalised regression of the scores behind every curve: coefficients, and their covariance.

The link is the logit, so tau is tanh of half the linear predictor. The fit goes in turns: Newton
steps on the quasi-likelihood, then the size of each term, and with it its penalty. It fits a batch
of curves on one basis, and every array's first axis is the curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.spline_basis import SplineBasis
from ckt_dask.model.curves.waves import CachedColumns
from ckt_dask.model.jumps.steps import SteppedBasis
from ckt_dask.model.term_sizes import Terms, posterior_sizes
from ckt_dask.model.variance import Equations, ScoreCovariance, roots, score_covariance
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.elimination import VAGUE
from ckt_dask.solvers.grams import Grams, diagonals, near_grams
from ckt_dask.solvers.smoothing import Ridge, solve_ridge

# In log-odds: the size that each term starts from.
_FIRST_SIZE = 0.1
# In the band, a label may be this far from the others whatever they show, so that its interval is
# about that of its own rows. A larger size widens those of the smallest (benchmarks/faint.py).
_LABEL_SIZE = 0.4
# So many pairs of no sign are added, so that a perfect order has a finite logit. Jeffreys's one
# pair would show in the second digit of a hundred rows' tau.
_PRIOR_PAIRS = 0.25
_MOST_STEPS = 30
# In log-odds: the farthest that one Newton step moves any point.
_LONGEST_STEP = 2.0
# In squared standard errors: a step so small ends a turn, and the fit.
_ROUGHLY = 10.0
_SETTLED = 0.3
# A costly Hessian is renewed only at the points whose weight has moved by more than this share. The
# coefficients still settle where they would, and no variance moves by more than about twice that.
_STALE = 0.03
# The same for a rough fit, which has no variance.
_ROUGHLY_STALE = 0.3


class Basis(Protocol):
    def columns(self, points: Points) -> Array:
        """By (point, column), starting with the constant 1."""

    def roughness(self) -> Array:
        """By (block, column). No column is in two blocks."""

    def kinds(self) -> list[str]:
        """By block: its family, such as "curve", "interaction" or "labels"."""

    def slopes(self) -> Array:
        """By column: whether it is a covariate's straight line, which has no roughness."""


@dataclass(frozen=True)
class Expansion:
    """The quasi-likelihood `around` some coefficients, as the loss b' hessian b / 2 - target' b.

    `inflation`, by region, is the noise of a unit of weight that it has assumed. `weight`, by
    point, is what the Hessian adds up.
    """

    around: Array
    hessian: Array
    target: Array
    inflation: Array
    weight: Array

    @property
    def grams(self) -> Grams:
        return Grams(self.hessian, self.weight)

    def solve(self, ridge: Array) -> Ridge:
        return solve_ridge(self.hessian, self.target, ridge)


@dataclass(frozen=True)
class SplineFits:
    """The `solution` of an `expansion`, and the covariance of its score.

    `noise`, by column, is how many times that variance exceeds the Hessian. `band_ridge` is the
    penalty that the band reads as its prior.
    """

    basis: Basis
    expansion: Expansion
    solution: Ridge
    band_ridge: Array
    noise: Array
    covariance: ScoreCovariance

    @property
    def coef(self) -> Array:
        return self.solution.coef

    @property
    def inflation(self) -> Array:
        return self.expansion.inflation

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom."""
        return self.solution.freedom.sum(axis=1)

    @cached_property
    def dispersion(self) -> Array:
        """The typical noise of what the curve adds to a constant."""
        weight = self.solution.freedom + TINY
        weight[:, 0] = TINY
        return np.average(self.noise, axis=1, weights=weight)

    def squared_error(self) -> Array:
        """Of the coefficients: their noise by a sandwich, plus the smoothing's mean squared bias.

        That is the Bayesian covariance of Marra and Wood (2012), under the band's own prior.
        The estimate is shrunk further, so its squared distance from that posterior is added.
        """
        posterior = self.expansion.solve(self.band_ridge)
        middle = self.covariance.with_doubt().moderated(posterior.freedom.sum(axis=1))
        diagonals(middle)[:] += self.noise * self.band_ridge
        distance = (self.coef - posterior.coef)[:, :, None]
        return posterior.inverse @ middle @ posterior.inverse + distance @ distance.mT

    def root(self) -> Array:
        return roots(self.squared_error())


class Start(NamedTuple):
    """What a fit takes over from an earlier one on the same basis and points.

    Attributes
    ----------
    coef : where its Newton steps begin, if not at a constant.
    ridge : the penalty that a first turn has found, which is then not taken again.
    rough_hessian : serves only another rough fit.
    """

    columns: CachedColumns
    coef: Array | None = None
    ridge: Array | None = None
    rough_hessian: Grams | None = None


def fit_splines(
    scores: Scores, basis: Basis, smoothing: float | str = "auto", start: Start | None = None
) -> SplineFits:
    """Each curve gets its own penalties, or the stated `smoothing` for each unit of its weight."""
    start = start or Start(columns_of(basis))
    model = _Model(scores, basis, start.columns)
    if isinstance(smoothing, str):
        shaping = replace(model, scores=scores.for_smoothing())
        # Dependent rows take a third turn, for their noise.
        n_turns = 2 + shaping.scores.dependent
        expansion = shaping.expand(shaping.first_coef(start))
        solution, band_ridge, noise = _fit_in_turns(shaping, expansion, n_turns, start.ridge)
    else:
        band_ridge = np.outer(smoothing * model.effective_weight, basis.roughness().sum(axis=0))
        band_ridge += VAGUE
        expansion = model.expand(model.constant())
        solution = expansion.solve(band_ridge)
    model.settle(expansion, solution, _SETTLED)
    covariance = model.covariance(expansion, solution)
    if not isinstance(smoothing, str):
        noise = model.noise(expansion, solution, covariance)
    return SplineFits(basis, expansion, solution, band_ridge, noise, covariance)


def rough_start(scores: Scores, basis: Basis, start: Start | None = None) -> Start:
    """The first turn alone. It may go on from the `start` that other scores have given."""
    start = start or Start(columns_of(basis))
    model = _Model(scores.for_smoothing(), basis, start.columns, rough=True)
    expansion = model.expand(model.first_coef(start), start.rough_hessian)
    solution = _fit_in_turns(model, expansion, 1)[0]
    return Start(model.columns, solution.coef, solution.ridge, expansion.grams)


def columns_of(basis: Basis) -> CachedColumns:
    if isinstance(basis, SplineBasis | SteppedBasis):
        return CachedColumns(basis.columns_for_fit)
    return CachedColumns(basis.columns)


def _fit_in_turns(
    model: "_Model", expansion: Expansion, n_turns: int, ridge: Array | None = None
) -> tuple[Ridge, Array, Array]:
    """The solution, the penalty that the band reads, and the noise by column.

    The `expansion` moves along in place. With the `ridge` of a first turn, that turn is left out.
    It measures no dependence between the rows. Around a flat curve, what it missed would pass for
    noise that the units share, and keep it flat.
    """
    basis = model.basis
    terms = Terms.of(basis.roughness(), basis.kinds(), basis.slopes())
    terms = terms.standardised(expansion.hessian)
    mean_by_term = terms.membership / terms.membership.sum(axis=0)
    band_sizes = np.full((len(expansion.around), len(terms)), _FIRST_SIZE)
    turns = range(ridge is not None, n_turns)
    ridge = terms.ridge(band_sizes, np.ones(1)) if ridge is None else ridge.copy()
    solution = expansion.solve(ridge)

    for turn in turns:
        if turn:
            model.settle(expansion, solution, _ROUGHLY)
        if turn and model.scores.dependent:
            noise = model.noise(expansion, solution, model.covariance(expansion, solution))
        else:
            noise = model.dispersion(expansion, solution)
            if model.scores.dependent and model.scores.long_run is not None:
                noise *= model.scores.long_run[:, None]
        if len(terms):
            by_term = noise @ mean_by_term
            found = posterior_sizes(terms, solution, by_term)
            if turn:
                found = _steadied(found, terms, expansion, by_term)
            sizes, band_sizes = found
            solution = expansion.solve(terms.ridge(sizes, by_term))

    band_sizes = np.where(terms.is_label, np.maximum(band_sizes, _LABEL_SIZE), band_sizes)
    return solution, terms.ridge(band_sizes, noise @ mean_by_term), noise


def _steadied(first: Array, terms: Terms, expansion: Expansion, noise: Array) -> Array:
    """The `posterior_sizes`, from their `first` update.

    Terms that can stand in for each other, as two labels or two octaves can, both overshoot in one
    update and both fall short in the next. So the variances of two updates are averaged.
    """
    second = posterior_sizes(terms, expansion.solve(terms.ridge(first[0], noise)), noise)
    return np.sqrt((first**2 + second**2) / 2)


@dataclass(frozen=True)
class _Model:
    scores: Scores
    basis: Basis
    columns: CachedColumns
    rough: bool = False

    @cached_property
    def effective_weight(self) -> Array:
        """By curve: the independent pairs that its scores are worth, where tau is 0."""
        scores = self.scores
        return np.sum(scores.weight / scores.inflation(np.zeros(1))[:, scores.region], axis=1)

    def constant(self) -> Array:
        """The coefficients of each curve's mean tau."""
        coef = np.zeros((len(self.scores), self.columns(self.scores.points).shape[1]))
        coef[:, 0] = 2 * np.arctanh(np.clip(self.scores.mean_tau, -0.9, 0.9))
        return coef

    def first_coef(self, start: Start) -> Array:
        return self.constant() if start.coef is None else start.coef.copy()

    def tau(self, coef: Array, points: Points) -> tuple[Array, Array]:
        """Tau, and its derivative in the logit."""
        tau = np.tanh(coef @ self.columns(points).T / 2)
        return tau, np.maximum(1 - tau * tau, 1e-6) / 2

    def expand(self, coef: Array, known: Grams | None = None) -> Expansion:
        """A `known` Hessian at the same points saves time, as far as its weights still hold."""
        scores = self.scores
        columns = self.columns(scores.points)
        tau, slope = self.tau(coef, scores.points)
        inflation = scores.inflation(tau)
        gain = 0.5 / inflation[:, scores.region]
        weight = scores.weight * (1 + _PRIOR_PAIRS / (self.effective_weight[:, None] + 1))
        tolerance = np.full(len(coef), _ROUGHLY_STALE if self.rough else _STALE)
        hessian, used = near_grams(gain * slope * weight, columns, known, tolerance, self.rough)
        score = (gain * (scores.signed - tau * weight)) @ columns
        target = (hessian @ coef[:, :, None])[:, :, 0] + score
        return Expansion(coef, hessian, target, inflation, used)

    def settle(self, expansion: Expansion, solution: Ridge, small: float) -> None:
        """Take Newton steps until each curve's own is `small`. Both arguments change in place."""
        columns = self.columns(self.scores.points)
        for _ in range(_MOST_STEPS):
            step = solution.coef - expansion.around
            lengths = np.sum(step * (expansion.hessian @ step[:, :, None])[:, :, 0], axis=1)
            moving = np.flatnonzero(lengths > small)
            if not len(moving):
                return
            farthest = np.abs(step[moving] @ columns.T).max(axis=1, keepdims=True)
            share = _LONGEST_STEP / np.maximum(farthest, _LONGEST_STEP)
            others = replace(self, scores=self.scores.take(moving))
            known = Grams(expansion.hessian[moving], expansion.weight[moving])
            renewed = others.expand(expansion.around[moving] + share * step[moving], known)
            solved = renewed.solve(solution.ridge[moving])
            for whole, part in ((expansion, renewed), (solution, solved)):
                for name, array in vars(part).items():
                    getattr(whole, name)[moving] = array

    def covariance(self, expansion: Expansion, solution: Ridge) -> ScoreCovariance:
        def equations(points: Points, region: Array) -> Equations:
            gain = 0.5 / expansion.inflation[:, region]
            return Equations(self.columns(points), gain, *self.tau(solution.coef, points))

        return score_covariance(self.scores, equations, solution.inverse, hessian=expansion.grams)

    def dispersion(self, expansion: Expansion, solution: Ridge) -> Array:
        """As `noise`, for independent rows. It is then the same for all columns."""

        def equations(points: Points, region: Array) -> Equations:
            gain = 0.5 / expansion.inflation[:, region]
            return Equations(np.ones((len(points), 1)), gain, *self.tau(solution.coef, points))

        total = expansion.hessian[:, :1, :1] + TINY
        edf = solution.freedom.sum(axis=1)[:, None, None]
        covariance = score_covariance(self.scores.independent(), equations, edf / total)
        ratio = covariance.moderated(np.ones(1)) / total
        return ratio[:, 0].clip(1e-3, 1e6) * np.ones(solution.coef.shape)

    def noise(self, expansion: Expansion, solution: Ridge, covariance: ScoreCovariance) -> Array:
        """By column: the noise in its block's roughness, over what the Hessian implies.

        A shock that lifts a whole curve at once is thus no reason to smooth its shape.
        """
        blocks = np.vstack([self.basis.roughness(), self.basis.slopes()])
        middle = covariance.moderated(solution.freedom.sum(axis=1))
        seen = np.sum((solution.inverse @ middle) * solution.inverse, axis=2) @ blocks.T
        implied = np.sum((solution.inverse @ expansion.hessian) * solution.inverse, axis=2)
        implied = implied @ blocks.T
        ratio = np.divide(seen, implied, out=np.ones(seen.shape), where=implied > 0)
        return 1 + (ratio.clip(1e-3, 1e6) - 1) @ (blocks > 0)
