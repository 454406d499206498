"""The variance of sums of scores, when pairs share rows or groups."""

from collections.abc import Callable

import numpy as np

from ckt_dask.curves.shapes import LinearCurve
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.links import LINKS


def score_variance(pool: Pool, terms: Callable[[Points], tuple[Array, Array]]) -> Array:
    """The covariance of the sum, over pairs, of columns x (signed - tau x weight).

    `terms` gives the columns and tau at some points. The result is the sum over rows of S S', for
    S a row's total score, less the sum over pairs of s s', which that counts twice. With groups,
    they take the place of rows, and two groups that of a pair.
    """
    if pool.sketch is not None:
        columns, tau = terms(pool.points)
        buckets = (pool.sketch[:, :, 0] - tau[:, None] * pool.sketch[:, :, 1]).T @ columns
        groups, links = buckets[:GROUP_BUCKETS], buckets[GROUP_BUCKETS:]
        whole = groups.T @ groups
        # The true variance lies between half of the groups' sum and all of it.
        return whole / 2 + _positive_part(whole / 2 - links.T @ links, whole)
    assert pool.moments is not None
    rows = pool.moments
    columns, tau = terms(rows)
    squares = rows.signed_signed - 2 * tau * rows.signed_weight + tau * tau * rows.weight_weight
    return (columns.T * squares) @ columns


def linear_score_variance(pool: Pool, curve: LinearCurve, inflated: bool = False) -> Array:
    """The covariance of a linear model's score; with `inflated`, on effective weights."""
    link = LINKS[curve.link]

    def terms(points: Points) -> tuple[Array, Array]:
        columns = curve.design.columns(points)
        eta = columns @ curve.coef
        gain = link.gain(eta) / (pool.inflation.at(points) if inflated else 1)
        return columns * gain[:, None], link.tau(eta)

    return score_variance(pool, terms)


def whitener(matrix: Array) -> Array:
    """W with W' matrix W = I, over the directions in which the matrix is not nearly zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * max(values.max(initial=0.0), 1e-300)
    return vectors[:, kept] / np.sqrt(values[kept])


def square_root(covariance: Array) -> Array:
    """R with R R' the covariance, less any negative part. Symmetric, and so unique."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _positive_part(matrix: Array, scale: Array) -> Array:
    white = whitener(scale)
    root = scale @ white @ square_root(white.T @ matrix @ white)
    return root @ root.T


def degrees_of_freedom(n_groups: int) -> float:
    return float(max(n_groups - 1, 1)) if n_groups else np.inf
