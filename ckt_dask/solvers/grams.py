"""Weighted sums of the products of columns, which take most of a large fit's time."""

import numpy as np

from ckt_dask.loops.compiled import Array

# Below so many multiplications, a Gram matrix is not worth remembering.
_COSTLY = 2e7
# How far weights may be from a multiple of the remembered ones: typically, and at most.
_TYPICAL_DRIFT, _MOST_DRIFT = 0.005, 0.05
# The most numbers in a table of each two columns' products, which serves many curves at once.
_MOST_PRODUCTS = 4e6


def gram(columns: Array, weight: Array) -> Array:
    """`(columns.T * weight) @ columns`. A matrix times itself takes BLAS half the time."""
    total = np.zeros((columns.shape[1],) * 2)
    # In runs that stay in the processor's cache.
    length = max(100_000 // max(len(total), 1), 1024)
    for start in range(0, len(weight), length):
        some, own = columns[start : start + length], weight[start : start + length]
        scaled = some * np.sqrt(np.abs(own))[:, None]
        if (negative := own < 0).any():
            below, scaled = scaled[negative], scaled[~negative]
            total -= below.T @ below
        total += scaled.T @ scaled
    return total


def grams(weight: Array, columns: Array) -> Array:
    """A Gram matrix for each row of weights."""
    if (table := _products(columns, len(weight))) is None:
        return np.array([gram(columns, own) for own in weight])
    return (weight @ table).reshape(len(weight), columns.shape[1], -1)


def quadratic_forms(matrices: Array, columns: Array) -> Array:
    """x' M x, by (matrix M, row x of the columns)."""
    if (table := _products(columns, len(matrices))) is None:
        return np.array([np.einsum("ij,ij->i", columns @ own, columns) for own in matrices])
    return matrices.reshape(len(matrices), -1) @ table.T


def _products(columns: Array, n_uses: int) -> Array | None:
    if n_uses < 8 or columns.size * columns.shape[1] > _MOST_PRODUCTS:
        return None
    return (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def diagonals(matrices: Array) -> Array:
    return np.einsum("sii->si", matrices)


def traces(one: Array, symmetric: Array) -> Array:
    """The trace of each product."""
    return np.einsum("sij,sij->s", one, symmetric)


class Design:
    """Columns that are fitted again and again, under weights that hardly change but in scale.

    The gradient is always exact, so a Hessian that is half a percent off finds the same optimum.
    """

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self._known: tuple[Array, Array] | None = None

    def gram(self, weight: Array) -> Array:
        if self._known is not None:
            known, matrix = self._known
            scale = weight.sum() / known.sum()
            drift = np.abs(weight - scale * known)
            typical = drift.sum() < _TYPICAL_DRIFT * weight.sum()
            if typical and (drift <= _MOST_DRIFT * weight).all():
                return scale * matrix
        matrix = gram(self.columns, weight)
        if self.columns.size * len(matrix) > _COSTLY and weight.any():
            self._known = weight, matrix.copy()
        return matrix

    def grams(self, weight: Array) -> Array:
        return self.gram(weight[0])[None] if len(weight) == 1 else grams(weight, self.columns)
