"""Gaussian and Student copulas of any number of variables. Infinite `freedom` is the Gaussian."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array

# The least eigenvalue that is left as it is, and the most that a repair raises one to.
_DEFINITE, _MOST_FLOOR = 1e-6, 0.02
_REPAIR_STEPS = 30
_BATCH_VALUES = 500_000


def correlation_of(tau: Array) -> Array:
    """sin(pi tau / 2) if that is positive definite, and else the nearest matrix that is.

    The repair is Higham's alternating projections, in which a missing entry is free. A matrix that
    noise has made indefinite would come out singular, so its eigenvalues get a floor of that size.
    """
    wanted, known = np.sin(np.pi / 2 * tau), ~np.isnan(tau)
    others = wanted[known & ~np.eye(len(tau), dtype=bool)]
    current = np.where(known, wanted, others.mean() if len(others) else 0.0)
    if (least := np.linalg.eigvalsh(current)[0]) >= _DEFINITE:
        return current
    floor, correction = float(np.clip(-least, 2 * _DEFINITE, _MOST_FLOOR)), np.zeros(tau.shape)
    for _ in range(_REPAIR_STEPS):
        values, vectors = np.linalg.eigh(current - correction)
        definite = vectors * np.maximum(values, floor) @ vectors.T
        correction = (definite - current + correction) * known
        current = definite.copy()
        np.fill_diagonal(current, 1.0)
    size = np.sqrt(np.diag(definite))
    out = (definite + definite.T) / 2 / np.outer(size, size)
    np.fill_diagonal(out, 1.0)
    return out


def to_scores(u: Array, freedom: float) -> Array:
    if np.isinf(freedom):
        return special.ndtri(u)
    # SciPy gives both ends the same sign.
    return np.where(u <= 0, -np.inf, special.stdtrit(freedom, u))


def log_density(x: Array, y: Array, rho: Array, freedom: float) -> Array:
    """Of the copula of two variables, at their scores."""
    left = 1 - rho * rho
    distance = (x * x - 2 * rho * x * y + y * y) / left
    if np.isinf(freedom):
        return (x * x + y * y - distance - np.log(left)) / 2
    constant = special.gammaln(freedom / 2 + np.array([1, 0, 0.5])) @ [1, 1, -2]
    margins = (freedom + 1) / 2 * (np.log1p(x * x / freedom) + np.log1p(y * y / freedom))
    return constant - np.log(left) / 2 - (freedom + 2) / 2 * np.log1p(distance / freedom) + margins


def draw(correlation: Array, freedom: float, n: int, generator: np.random.Generator) -> Array:
    normal = generator.standard_normal((n, len(correlation))) @ np.linalg.cholesky(correlation).T
    if np.isinf(freedom):
        return special.ndtr(normal)
    return special.stdtr(freedom, normal / np.sqrt(generator.chisquare(freedom, (n, 1)) / freedom))


def chances_below(
    correlation: Array, freedom: float, u: Array, least: int, seed: int
) -> Iterator[Array]:
    """Batches of unbiased draws of the chance that at least so many variables are below their `u`.

    The variables' sum, which carries most of a joint fall, is integrated out exactly, and Student's
    scale is drawn more often where it makes the event likely. So rare events need few draws.
    """
    generator, limits = np.random.default_rng(seed), to_scores(u, freedom)
    loading = correlation.sum(axis=1) / np.sqrt(correlation.sum())
    root = np.linalg.cholesky(correlation)
    common = np.linalg.solve(root, loading)
    root, size = root - np.outer(loading, common), max(min(_BATCH_VALUES // len(u), 16_384), 1)
    loading = np.where(np.abs(loading) < 1e-12, 1e-12, loading)
    while True:
        scale, weight = _scales(freedom, size, generator)
        rest = generator.standard_normal((size, len(u))) @ root.T
        # Where the sum's score passes a variable's edge, that variable leaves or joins the count.
        edges = (limits * scale - rest) / loading
        order = np.argsort(edges, axis=1)
        steps = np.cumsum(-np.sign(loading)[order], axis=1)
        counts = np.sum(loading > 0) + np.pad(steps, ((0, 0), (1, 0)))
        below = special.ndtr(np.take_along_axis(edges, order, axis=1))
        yield weight * np.sum(np.diff(below, prepend=0, append=1) * (counts >= least), axis=1)


def _scales(freedom: float, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Student's divisors and their importance weights, from a mixture of ever smaller ones."""
    if np.isinf(freedom):
        return np.ones((size, 1)), np.ones(size)
    shrink = 1 + np.array([0, 4, 16, 64]) / freedom
    squares = generator.chisquare(freedom, size) / np.resize(shrink, size)
    ratios = np.exp(freedom / 2 * np.log(shrink) - np.outer(squares, shrink - 1) / 2)
    return np.sqrt(squares / freedom)[:, None], 1 / ratios.mean(axis=1)
