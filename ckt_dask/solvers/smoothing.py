"""A ridge-penalised fit whose penalties are chosen by restricted maximum likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.newton import Penalty, minimise

# Each unpenalised coefficient gets a normal prior with this precision, so that it stays finite.
VAGUE = 1e-3
_LARGE = 300
# REML expects a curve as rough as its prior, and so undersmooths one that is smoother.
_STIFFEN = 1.5


@dataclass(frozen=True)
class Smoothed:
    """`strengths[t]` multiplies term t's roughness, which gives the diagonal penalty `ridge`."""

    coef: Array
    hessian: Array
    strengths: Array
    ridge: Array

    @cached_property
    def freedom(self) -> Array:
        """The effective degrees of freedom of each coefficient."""
        root = inverse_root(self.hessian + np.diag(self.ridge))
        return 1 - (root * root).sum(axis=0) * self.ridge


def evidence(likelihood: Likelihood, fit: Smoothed) -> float:
    """The log marginal likelihood, by Laplace's approximation."""
    volume = np.linalg.slogdet(fit.hessian + np.diag(fit.ridge))[1] - np.log(fit.ridge).sum()
    return float(-likelihood.loss(fit.coef) - (fit.ridge @ fit.coef**2 + volume) / 2)


def fit_ridge(likelihood: Likelihood, roughness: Array, strengths: Array, start: Array) -> Smoothed:
    """`roughness` is by (term, coefficient); no coefficient is in two terms."""
    ridge = strengths @ roughness + VAGUE
    coef, hessian = minimise(likelihood, Penalty(np.diag(ridge)), start, 1e-6)
    return Smoothed(coef, hessian, strengths, ridge)


def fit_reml(likelihood: Likelihood, roughness: Array, start: Smoothed | None = None) -> Smoothed:
    """The likelihood's weights must count independent pairs.

    Uses the update of Wood and Fasiolo (Biometrics 73, 2017) on the quadratic expansion of the
    likelihood, which is renewed until the strengths settle.
    """
    size = float((likelihood.up + likelihood.down).sum())
    strengths = np.full(len(roughness), 1e-3 * size) if start is None else start.strengths
    coef = np.zeros(roughness.shape[1]) if start is None else start.coef
    fit = fit_ridge(likelihood, roughness, strengths, coef)
    for _ in range(8 if len(roughness) else 0):
        strengths = _settle(fit, roughness, 1e3 * size + 1e3)
        previous, fit = fit, fit_ridge(likelihood, roughness, strengths, fit.coef)
        change = fit.coef - previous.coef
        if _is_small(change, fit):
            break
    return fit


def stiffen(likelihood: Likelihood, roughness: Array, reml: Smoothed) -> Smoothed:
    return fit_ridge(likelihood, roughness, _STIFFEN * reml.strengths, reml.coef)


def _is_small(change: Array, fit: Smoothed) -> bool:
    """In squared standard errors. Steps on a large basis cost more, and spread more thinly."""
    return bool(change @ fit.hessian @ change < (1e-4 if len(change) < _LARGE else 1e-2))


def inverse_root(matrix: Array) -> Array:
    """R with R' R the inverse, in a third of the time that the inverse takes."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if not failed:
        return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.maximum(values, VAGUE))).T


def _settle(fit: Smoothed, roughness: Array, most: float) -> Array:
    strengths, coef = fit.strengths, fit.coef
    target = fit.hessian @ coef + fit.ridge * coef
    large, last = len(coef) >= _LARGE, np.zeros(len(strengths))
    for _ in range(15 if large else 100):
        ridge = strengths @ roughness + VAGUE
        root = inverse_root(fit.hessian + np.diag(ridge))
        previous, coef = coef, root.T @ (root @ target)
        freedom = (roughness > 0) @ np.maximum(1 - np.sum(root * root, axis=0) * ridge, 0)
        updated = np.clip(
            freedom / np.maximum(roughness @ coef**2, 1e-300), 1e-12 * most / 1e3, most
        )
        step = np.log(updated / strengths)
        moved = np.abs(step) * np.minimum(freedom, 1)
        if large:
            # A term that is on its way out creeps there by equal steps, each of which is costly.
            creeping = (freedom < 1) & (last > 0) & (step > 0.7 * last)
            updated = np.minimum(updated * np.where(creeping, 3.0, 1.0), most)
        strengths, last = updated, step
        if moved.max() < (1e-2 if large else 1e-3) and _is_small(coef - previous, fit):
            break
    return strengths
