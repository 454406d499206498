"""Weighted sums of the products of columns, which take most of a large fit's time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.structured import Labelled, Line, Structured

# The most numbers in a table of each two columns' products, which serves many curves at once.
_MOST_PRODUCTS = 4e6
_NARROW, _WIDE = 100, 300
# From so many multiplications on, a Gram matrix takes milliseconds.
_COSTLY = 1e8
# A rough Gram matrix gains this share of its diagonal, so that rounding leaves it positive.
_ROUGH_MARGIN = 1e-5


class Grams(NamedTuple):
    """Some columns' Gram `matrices`, and the `weight` by (matrix, point) that they add up."""

    matrices: Array
    weight: Array


def gram(columns: Array, weight: Array, rough: bool = False) -> Array:
    """`(columns.T * weight) @ columns`. A matrix times itself takes BLAS half the time.

    A `rough` one may be multiplied in single precision, which takes half the time again.
    """
    if isinstance(columns, Structured) and columns.structure:
        return columns.structure.gram(weight)
    if (
        columns.shape[1] > _WIDE
        and (rare := np.mean(columns[:256] != 0, axis=0) < 0.05).mean() > 0.7
    ):
        return _sparse_gram(columns, weight, rare)
    rough = rough and is_costly(columns)
    total = np.zeros((columns.shape[1],) * 2)
    # In runs that stay in the processor's cache.
    length = max(100_000 // max(len(total), 1), 1024)
    for start in range(0, len(weight), length):
        some, own = columns[start : start + length], weight[start : start + length]
        root = np.sqrt(np.abs(own))[:, None]
        scaled = np.multiply(some, root, dtype=np.float32 if rough else None)
        if (negative := own < 0).any():
            below, scaled = scaled[negative], scaled[~negative]
            total -= below.T @ below
        total += scaled.T @ scaled
    if rough:
        total[np.diag_indices_from(total)] += _ROUGH_MARGIN * np.abs(total.diagonal())
    return total


def is_costly(columns: Array) -> bool:
    """Whether a Gram matrix of these columns takes so long that a near one is worth having."""
    if isinstance(columns, Structured) and isinstance(columns.structure, Line | Labelled):
        return False
    return columns.size * columns.shape[1] >= _COSTLY


def _sparse_gram(columns: Array, weight: Array, rare: Array) -> Array:
    """For columns that are mostly labels' dummies, which are `rare`ly other than 0."""
    row, column = np.divmod(np.flatnonzero((columns != 0) & rare), len(rare))
    labels = sparse.csr_array((columns[row, column], (row, column)), columns.shape)
    total = (labels.T @ (sparse.diags_array(weight) @ labels)).toarray()
    total[~rare] = (columns[:, ~rare].T * weight) @ columns
    total[:, ~rare] = total[~rare].T
    return total


def grams(weight: Array, columns: Array, rough: bool = False) -> Array:
    """A Gram matrix for each row of weights."""
    if (table := _products(columns, len(weight))) is None:
        return np.array([gram(columns, own, rough) for own in weight])
    return (weight @ table).reshape(len(weight), columns.shape[1], -1)


def near_grams(
    weight: Array, columns: Array, known: Grams | None, tolerance: Array, rough: bool = False
) -> Grams:
    """As `grams`, but a point's weight may be off by the share `tolerance`, by row of weights.

    So the variance in any direction is off by that share at most. A costly matrix is made from the
    `known` one of the same columns: that is rescaled, and corrected at the points that need it.
    """
    if known is None or not is_costly(columns):
        return Grams(grams(weight, columns, rough), weight)
    scale = weight.sum(axis=1) / np.maximum(known.weight.sum(axis=1), 1e-300)
    matrices = scale[:, None, None] * known.matrices
    used = scale[:, None] * known.weight
    for curve, wanted in enumerate(weight):
        missing = wanted - used[curve]
        stale = np.flatnonzero(np.abs(missing) > tolerance[curve] * wanted)
        if 2 * len(stale) > len(wanted):
            matrices[curve] = gram(columns, wanted, rough)
            used[curve] = wanted
        elif len(stale):
            matrices[curve] += gram(columns[stale], missing[stale], rough)
            used[curve, stale] = wanted[stale]
    return Grams(matrices, used)


def quadratic_forms(matrices: Array, columns: Array) -> Array:
    """x' M x, by (matrix M, row x of the columns). Each M is symmetric."""
    if isinstance(columns, Structured) and isinstance(columns.structure, Labelled):
        return np.array([columns.structure.forms(own) for own in matrices])
    if (table := _products(columns, len(matrices))) is None:
        return np.array([np.einsum("ij,ij->i", columns @ own, columns) for own in matrices])
    return matrices.reshape(len(matrices), -1) @ table.T


def whitened(lower: Array, symmetric: Array, vector: Array) -> tuple[Array, Array]:
    """L^-1 S L^-T and L^-1 v, for a batch of lower triangles L, matrices S and vectors v."""
    if lower.shape[1] <= _NARROW:
        white = np.linalg.inv(lower)
        return white @ symmetric @ white.mT, (white @ vector[:, :, None])[:, :, 0]
    # LAPACK's routines for triangles take a seventh of the multiplications.
    matrices, vectors = np.empty(symmetric.shape), np.empty(vector.shape)
    for number, own in enumerate(lower):
        both_sides = (symmetric[number] + symmetric[number].T) / 2
        half = np.triu(linalg.lapack.dsygst(both_sides.T, own.T, overwrite_a=True)[0])
        matrices[number] = half + half.T - np.diag(half.diagonal())
        vectors[number] = linalg.solve_triangular(own, vector[number], lower=True)
    return matrices, vectors


def _products(columns: Array, n_uses: int) -> Array | None:
    if n_uses < 8 or columns.size * columns.shape[1] > _MOST_PRODUCTS:
        return None
    return (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def diagonals(matrices: Array) -> Array:
    return np.einsum("sii->si", matrices)


def traces(one: Array, symmetric: Array) -> Array:
    """The trace of each product."""
    return np.einsum("sij,sij->s", one, symmetric)
