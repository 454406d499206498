"""Penalised Gram matrices with a large diagonal block, such as a category's dummies make.

That block is eliminated first, so the time grows with the labels and not with their cube.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ckt_dask.loops.compiled import Array

# Each unpenalised coefficient gets a normal prior with this precision, so that it stays finite.
VAGUE = 1e-3
# With fewer labels, the whole matrix is factorised as quickly.
_MANY_LABELS = 100


def inverse_root(matrix: Array) -> Array:
    """R with R' R the inverse."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if not failed:
        return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.maximum(values, VAGUE))).T


@dataclass(frozen=True)
class Inverse:
    """The matrix root' root + diag(own). `root` is by (column that is no label, column)."""

    root: Array
    own: Array

    def __matmul__(self, values: Array) -> Array:
        """For `values` by (column, response)."""
        return self.root.T @ (self.root @ values) + self.own[:, None] * values

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self.root, self.root) + self.own

    def whole(self) -> Array:
        return self.root.T @ self.root + np.diag(self.own)

    def freedom(self, ridge: Array) -> Array:
        """By column: the diagonal of the smoother F, if this `ridge` is the matrix's penalty."""
        return np.maximum(1 - self.diagonal() * ridge, 0)

    def shrunk(self, ridge: Array) -> Array:
        """Likewise, the diagonal of F - F^2."""
        diagonal = self.diagonal()
        twice = np.einsum("ij,ij->j", self.root * ridge @ self.root.T @ self.root, self.root)
        twice += ridge * self.own * (2 * diagonal - self.own)
        return ridge * (diagonal - twice)

    def log_determinant(self) -> float:
        is_label = self.own > 0
        of_others = np.linalg.slogdet(self.root[:, ~is_label])[1]
        return float(2 * of_others + np.log(self.own[is_label]).sum())


@dataclass(frozen=True)
class SplitGram:
    """A Gram matrix, as the `diagonal` of its `labels`, the `others`' corner, and what is between.

    `labels` and `others` number the columns, and `between` is by (other, label).
    """

    labels: Array
    others: Array
    diagonal: Array
    corner: Array
    between: Array

    @classmethod
    def of(cls, gram: Array, terms: Array) -> "SplitGram":
        """`terms` is by (term, column), and positive in a term's own columns.

        The labels are the largest term whose block is diagonal. A small term is not taken.
        """
        sizes = np.count_nonzero(terms, axis=1)
        for term in np.argsort(-sizes, kind="stable")[: np.sum(sizes > _MANY_LABELS)]:
            labels, others = np.flatnonzero(terms[term]), np.flatnonzero(terms[term] == 0)
            diagonal, rows = gram[labels, labels], gram[others]
            corner, between = rows[:, others], rows[:, labels]
            n_expected = sum(map(np.count_nonzero, (diagonal, corner, between, between)))
            if np.count_nonzero(gram) == n_expected:
                return cls(labels, others, diagonal, corner, between)
        none = np.empty(0, np.int64)
        return cls(none, np.arange(len(gram)), np.empty(0), gram, np.empty((len(gram), 0)))

    def __matmul__(self, coef: Array) -> Array:
        """For `coef` by (column, response)."""
        of_labels, of_others = coef[self.labels], coef[self.others]
        product = np.empty(coef.shape)
        product[self.labels] = self.diagonal[:, None] * of_labels + self.between.T @ of_others
        product[self.others] = self.corner @ of_others + self.between @ of_labels
        return product

    def inverse(self, ridge: Array) -> Inverse:
        """With this diagonal penalty, through the Schur complement of the labels' block."""
        own = np.zeros(len(ridge))
        corner = self.corner + np.diag(ridge[self.others])
        if not len(self.labels):
            return Inverse(inverse_root(corner), own)
        own[self.labels] = 1 / (self.diagonal + ridge[self.labels])
        slopes = self.between * own[self.labels]
        of_others = inverse_root(corner - slopes @ self.between.T)
        root = np.empty((len(self.others), len(ridge)))
        root[:, self.others] = of_others
        root[:, self.labels] = -of_others @ slopes
        return Inverse(root, own)
