"""Ridge-penalised fits whose penalties are chosen by restricted maximum likelihood (REML)."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ridges import ridge_inverses
from ckt_dask.solvers.elimination import VAGUE, SplitGram, inverse_root
from ckt_dask.solvers.grams import diagonals
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.newton import Penalty, minimise

# REML expects a curve as rough as its prior, and so undersmooths one that is smoother. This factor
# on a blend's penalties helps smooth curves, and harms rough ones (benchmarks/paper.py).
_STIFFEN = 1.5
# From so many matrices of at most so many columns on, our own loop inverts them sooner than LAPACK.
_MANY, _SMALL = 16, 48
_MOST_UPDATES = 60
_SETTLED = 0.02


@dataclass(frozen=True)
class Ridge:
    """A batch of solutions. `ridge` is the diagonal penalty, and `inverse` includes it."""

    coef: Array
    inverse: Array
    ridge: Array

    @property
    def freedom(self) -> Array:
        """The effective degrees of freedom of each coefficient."""
        return np.maximum(1 - diagonals(self.inverse) * self.ridge, 0)


def solve_ridge(hessian: Array, target: Array, ridge: Array) -> Ridge:
    """Minimise each b' hessian b / 2 - target' b, plus its diagonal penalty."""
    inverse = inverses(hessian, ridge)
    return Ridge((inverse @ target[:, :, None])[:, :, 0], inverse, ridge)


@dataclass(frozen=True)
class Quadratic:
    """A loss b' hessian b / 2 - target' b for each row of `targets`, with the same penalties.

    `roughness` is by (term, coefficient), and no coefficient is in two terms. `floor` is the
    penalty that every coefficient has.
    """

    hessian: SplitGram
    targets: Array
    roughness: Array
    floor: Array | float = VAGUE

    def ridge(self, strengths: Array) -> Array:
        return strengths @ self.roughness + self.floor

    def sketch(self, strengths: Array) -> tuple[Array, Array]:
        """The coefficients by (target, column), and each column's degrees of freedom.

        Those need no whole inverse.
        """
        ridge = self.ridge(strengths)
        inverse = self.hessian.inverse(ridge)
        return (inverse @ self.targets.T).T, inverse.freedom(ridge)

    def by_term(self, freedom: Array) -> Array:
        return (self.roughness > 0) @ freedom

    def updated(self, freedom: Array, size: Array) -> Array:
        """Strengths by the update of Wood and Fasiolo (Biometrics 73, 2017).

        Each term has so many degrees of `freedom`, and its roughness has this `size` in variances.
        """
        stiffest = 1e4 * self.hessian.corner[0, 0] + 1e3
        strengths = np.where(freedom > 1e-9, freedom / (size + 1e-150), stiffest)
        return strengths.clip(1e-16 * stiffest, stiffest)


def _choose_strengths(problem: Quadratic, strengths: Array) -> tuple[Array, Array]:
    """And the coefficients, once each term's freedom has settled. There is one target."""
    previous = np.full(len(strengths), np.inf)
    for _ in range(_MOST_UPDATES):
        (coef,), by_column = problem.sketch(strengths)
        freedom = problem.by_term(by_column)
        if (np.abs(freedom - previous) <= _SETTLED * (1 + freedom / 5)).all():
            return strengths, coef
        strengths, previous = problem.updated(freedom, problem.roughness @ coef**2), freedom
    return strengths, problem.sketch(strengths)[0][0]


def inverses(hessians: Array, ridges: Array) -> Array:
    if len(ridges) >= _MANY and ridges.shape[1] <= _SMALL:
        return ridge_inverses(np.ascontiguousarray(hessians), np.ascontiguousarray(ridges))
    penalised = hessians.copy()
    diagonals(penalised)[:] += ridges
    if len(ridges) > 1:
        # SciPy's Cholesky is a little quicker, but would keep the other threads waiting.
        scale = np.sqrt(diagonals(penalised))[:, :, None]
        scale = scale * scale.mT
        return np.linalg.inv(penalised / scale) / scale
    root = inverse_root(penalised[0])
    return (root.T @ root)[None]


@dataclass(frozen=True)
class Smoothed:
    """The fit of one likelihood. `strengths[t]` multiplies term t's roughness, giving `ridge`."""

    coef: Array
    hessian: Array
    strengths: Array
    ridge: Array


def evidence(likelihood: Likelihood, fit: Smoothed) -> float:
    """The log marginal likelihood, by Laplace's approximation."""
    volume = np.linalg.slogdet(fit.hessian + np.diag(fit.ridge))[1] - np.log(fit.ridge).sum()
    return float(-likelihood.loss(fit.coef) - (fit.ridge @ fit.coef**2 + volume) / 2)


def fit_ridge(likelihood: Likelihood, roughness: Array, strengths: Array, start: Array) -> Smoothed:
    ridge = strengths @ roughness + VAGUE
    coef, hessian = minimise(likelihood, Penalty(np.diag(ridge)), start, 1e-6)
    return Smoothed(coef, hessian, strengths, ridge)


def fit_reml(likelihood: Likelihood, roughness: Array, start: Smoothed | None = None) -> Smoothed:
    """For weights that count independent pairs. The expansion is renewed until the fit settles."""
    size = float((likelihood.up + likelihood.down).sum())
    strengths = np.full(len(roughness), 1e-3 * size) if start is None else start.strengths
    coef = np.zeros(roughness.shape[1]) if start is None else start.coef
    fit = fit_ridge(likelihood, roughness, strengths, coef)
    for _ in range(8 if len(roughness) else 0):
        target = fit.hessian @ fit.coef + fit.ridge * fit.coef
        problem = Quadratic(SplitGram.of(fit.hessian, roughness), target[None], roughness)
        chosen = _choose_strengths(problem, fit.strengths)
        previous, fit = fit, fit_ridge(likelihood, roughness, *chosen)
        change = fit.coef - previous.coef
        if change @ fit.hessian @ change < 1e-2:
            break
    return fit


def stiffen(likelihood: Likelihood, roughness: Array, reml: Smoothed) -> Smoothed:
    return fit_ridge(likelihood, roughness, _STIFFEN * reml.strengths, reml.coef)
