"""A rough additive regression, by which the checks hold the covariates fixed.

It takes milliseconds and needs no tuning. It decides what to do with the rows, and never gives an
estimate.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array

# A regression has a column for so many rows, and a number at most so many columns. More follow a
# quicker curve, and leave a small table less to test with.
_ROWS_PER_COLUMN, _MOST_COLUMNS = 12, 16
# A category's rarer labels share one effect.
MOST_LABELS = 50


def rank_shares(values: Array) -> Array:
    """Each value's midrank as a share of the known values, and 1/2 for a missing one."""
    order = np.argsort(values)
    ordered = values[order]
    # Missing values come last.
    n_known = int(np.searchsorted(ordered, np.nan))
    ordered = ordered[:n_known]
    rises = ordered[1:] != ordered[:-1]
    if rises.all():
        midranks = np.arange(0.5, n_known)
    else:
        edges = np.concatenate([[0], np.flatnonzero(rises) + 1, [n_known]])
        midranks = np.repeat((edges[:-1] + edges[1:]) / 2, np.diff(edges))
    shares = np.full(len(values), 0.5)
    shares[order[:n_known]] = midranks / max(n_known, 1)
    return shares


def normal_scores(y: Array) -> Array:
    """By (row, variable). A missing value gets 0."""
    return np.array([special.ndtri(rank_shares(column)) for column in y.T]).T


def n_smooth_columns(n_rows: int, n_covariates: int) -> int:
    """How many columns so many rows afford each of so many covariates."""
    return int(np.clip(n_rows / _ROWS_PER_COLUMN / max(n_covariates, 1), 1, _MOST_COLUMNS))


def columns_of(values: Array, is_label: bool, n_smooth: int) -> Array:
    """A category's dummies, or a number's normal score and the slowest cosines of its rank."""
    if is_label:
        return _dummies(values)
    return _smooth_columns(values, np.empty((n_smooth, len(values))))


def additive_columns(covariates: Array, is_label: Sequence[bool]) -> list[Array]:
    """The columns of each covariate, from their values by (row, covariate)."""
    n_rows, n_covariates = covariates.shape
    # One large array gets its memory from the system much sooner than several smaller ones do.
    room = np.empty((n_covariates, n_smooth_columns(n_rows, n_covariates), n_rows))
    each = zip(covariates.T, is_label, room, strict=True)
    return [_dummies(own) if label else _smooth_columns(own, out) for own, label, out in each]


def _dummies(values: Array) -> Array:
    labels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    commonest = labels[np.argsort(-counts, kind="stable")[:MOST_LABELS]]
    return 1.0 * (values[:, None] == commonest)


def _smooth_columns(values: Array, out: Array) -> Array:
    """Fill `out`, by (column, row), and return it by (row, column)."""
    shares = rank_shares(values)
    out[0] = special.ndtri(shares)
    # Each cosine follows from the two before it, by Chebyshev's recurrence.
    twice_slowest = 2 * np.cos(np.pi * shares)
    before, last = twice_slowest / 2, np.ones(len(shares))
    for cosine in out[1:]:
        np.multiply(twice_slowest, last, out=cosine)
        cosine -= before
        before, last = last, cosine
    return out.T


class Projection:
    """Least squares on a constant and some columns, which may be collinear."""

    def __init__(self, columns: Sequence[Array], n_rows: int) -> None:
        # Column by column in memory, as the smooth columns come.
        self.design = np.empty((n_rows, 1 + sum(own.shape[1] for own in columns)), order="F")
        np.concatenate([np.ones((n_rows, 1)), *columns], axis=1, out=self.design)
        values, vectors = np.linalg.eigh(self.design.T @ self.design)
        used = values > 1e-9 * values[-1]
        self.root = vectors[:, used] / np.sqrt(values[used])

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def residuals(self, responses: Array) -> Array:
        """Column by column in memory: NumPy is slow to sum over rows of two or three values."""
        coefficients = responses.T @ self.design @ self.root @ self.root.T
        return (responses.T - coefficients @ self.design.T).T


def scaled(residuals: Array) -> Array:
    """Each column with a mean square of 1, or all 0 if only rounding was left of it."""
    size = np.sqrt(np.mean(residuals**2, axis=0))
    return residuals / np.where(size > 1e-8, size, np.inf)


def means_by(label: Array, values: Array) -> Array:
    """By (label, column), for labels that are numbered from 0."""
    sums = np.column_stack([np.bincount(label, column) for column in values.T])
    return sums / np.bincount(label)[:, None]


def dependence_scores(residuals: Array, couples: Array) -> Array:
    """By (row, couple): each row's influence on the correlation of two columns of residuals.

    Its mean given anything else is 0 unless the dependence changes with that, however the two
    variables' common spread does. A residual of exactly 0 is a gap, which has no influence.
    """
    first = residuals[:, couples[:, 0]]
    second = residuals[:, couples[:, 1]]
    known = (first != 0) & (second != 0)
    first, second = scaled(first * known), scaled(second * known)
    products = first * second
    return products - products.mean(axis=0) * (first**2 + second**2) / 2
