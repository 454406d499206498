"""Correlation matrices, and normal mixtures on them. Infinite `freedom` is the Gaussian."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats
from scipy.linalg import lapack

from ckt_dask.copulas.law import rows_by_value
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


def normalised(stack: Array) -> Array:
    """With ones on the diagonal. The stack itself is changed."""
    diagonal = np.einsum("tii->ti", stack)
    factor = 1 / np.sqrt(np.maximum(diagonal, 1e-6))
    stack *= factor[:, :, None] * factor[:, None, :]
    diagonal[:] = 1
    return stack


def floored(stack: Array, floor: Array) -> Array:
    """With each matrix's eigenvalues raised to about its `floor`. The stack itself is changed."""
    identity = np.eye(stack.shape[1])
    if stack.shape[1] <= 6:
        low = np.flatnonzero(np.linalg.eigvalsh(stack)[:, 0] < floor).tolist()
    else:
        # A Cholesky factor takes a twentieth of the eigenvalues' time.
        each = enumerate(zip(stack, floor, strict=True))
        low = [i for i, (own, least) in each if lapack.dpotrf(own - least * identity)[1]]
    if low:
        values, vectors = np.linalg.eigh(stack[low])
        raised = vectors * np.maximum(values, floor[low, None])[:, None] @ vectors.mT
        stack[low] = normalised((raised + raised.mT) / 2)
    return stack


def observed_part(stack: Array, known: Array) -> Array:
    """With the identity in place of the variables that a row lacks."""
    if known.all():
        return stack
    return np.where(known[:, :, None] & known[:, None, :], stack, np.eye(known.shape[1]))


def to_scores(u: Array, freedom: float) -> Array:
    if np.isinf(freedom):
        return special.ndtri(u)
    # SciPy gives both ends the same sign.
    return np.where(u <= 0, -np.inf, special.stdtrit(freedom, u))


def log_density(distance: Array, width: Array | int, freedom: float) -> Array:
    """Of the law itself at a squared Mahalanobis distance, without the determinant."""
    if np.isinf(freedom):
        return -(distance + width * np.log(2 * np.pi)) / 2
    constant = special.gammaln((freedom + width) / 2) - special.gammaln(freedom / 2)
    spread = width * np.log(np.pi * freedom) + (freedom + width) * np.log1p(distance / freedom)
    return constant - spread / 2


def draw(
    correlation: Array, freedom: float, skew: float, n: int, generator: np.random.Generator
) -> Array:
    """Scores."""
    normal = generator.standard_normal((n, len(correlation))) @ np.linalg.cholesky(correlation).T
    if np.isinf(freedom):
        return normal
    scale = np.sqrt(generator.chisquare(freedom, (n, 1)) / freedom)
    return normal / scale + skew / scale**2


def draw_given(
    correlation: Array, freedom: float, skew: float, first: Array, generator: np.random.Generator
) -> Array:
    """The scores of the other variables, given those of the `first` ones by (draw, variable)."""
    n, count = first.shape
    root = np.linalg.cholesky(correlation)
    white = np.linalg.solve(root[:count, :count], first.T).T
    white_push = np.linalg.solve(root[:count, :count], np.full(count, skew))
    mixing = _mixing_given(freedom, white, float(white_push @ white_push), generator)[:, None]
    noise = np.sqrt(mixing) * generator.standard_normal((n, len(root) - count))
    return skew * mixing + np.hstack([white - mixing * white_push, noise]) @ root[count:].T


def _mixing_given(
    freedom: float, white: Array, squared_push: float, generator: np.random.Generator
) -> Array:
    """Student's mixing variable, given some whitened scores. With a skew it is a GIG variable."""
    if np.isinf(freedom):
        return np.ones(len(white))
    order, size = freedom + white.shape[1], freedom + np.sum(white**2, axis=1)
    if not squared_push:
        return size / generator.chisquare(order, len(white))
    mixing = np.empty(len(white))
    for own, rows in rows_by_value(size):
        law = -order / 2, np.sqrt(own * squared_push), 0, np.sqrt(own / squared_push)
        mixing[rows] = stats.geninvgauss.rvs(*law, size=len(rows), random_state=generator)
    return mixing


def chances_below(
    correlation: Array, freedom: float, skew: float, limits: Array, least: int, seed: int
) -> Iterator[Array]:
    """Batches of unbiased draws of the chance that at least so many variables score below a limit.

    The variables' sum, which carries most of a joint fall, is integrated out exactly, and Student's
    scale is drawn more often where it makes the event likely. So rare events need few draws.
    """
    generator = np.random.default_rng(seed)
    loading = correlation.sum(axis=1) / np.sqrt(correlation.sum())
    root = np.linalg.cholesky(correlation)
    common = np.linalg.solve(root, loading)
    root, size = root - np.outer(loading, common), max(min(_BATCH_VALUES // len(limits), 16_384), 1)
    loading = np.where(np.abs(loading) < 1e-12, 1e-12, loading)
    while True:
        scale, weight = _scales(freedom, size, generator)
        rest = generator.standard_normal((size, len(limits))) @ root.T
        # Where the sum's score passes a variable's edge, that variable leaves or joins the count.
        edges = (limits * scale - skew / scale - rest) / loading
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
