"""Wide columns whose products with each other need only a few sums: splines, and many labels."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array

# A cubic B-spline overlaps so many on either side.
_REACH = 3


class Structured(np.ndarray):
    """An array by (point, column). Its slices and results do not inherit its `structure`."""

    structure: "Line | Surface | Labelled | Bordered | None" = None

    @classmethod
    def of(cls, columns: Array, structure: "Line | Surface | Labelled | Bordered") -> "Structured":
        own = columns.view(cls)
        own.structure = structure
        return own

    def __rmatmul__(self, values: Any) -> Any:
        if isinstance(self.structure, Labelled) and np.ndim(values) == 2:
            return self.structure.crossed(values)
        return values @ np.asarray(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def with_border(columns: Array, added: Sequence[Array]) -> Array:
    """The columns and a few `added` ones. They keep any structure."""
    whole = np.column_stack([columns, *added])
    if not (isinstance(columns, Structured) and columns.structure):
        return whole
    return Structured.of(whole, Bordered(columns.structure, whole, len(added)))


class Bordered:
    """All the `columns` but the last `n_added` have an `inner` structure."""

    def __init__(
        self, inner: "Line | Surface | Labelled | Bordered", columns: Array, n_added: int
    ) -> None:
        self.inner = inner
        self.columns = columns
        self.n_added = n_added

    def gram(self, weight: Array) -> Array:
        gram = np.pad(self.inner.gram(weight), (0, self.n_added))
        added = slice(len(gram) - self.n_added, None)
        gram[added] = (self.columns[:, added].T * weight) @ self.columns
        gram[:, added] = gram[added].T
        return gram


class Labelled:
    """The columns are [dense, the dummies of `label`] @ `transform`, a sparse matrix."""

    def __init__(self, dense: Array, label: Array, transform: Any) -> None:
        self.dense, self.label, self.transform = dense, label, transform
        self.n_labels = transform.shape[0] - dense.shape[1]

    def gram(self, weight: Array) -> Array:
        shape = self.n_labels, len(weight)
        by_label = sparse.csr_array((weight, (self.label, np.arange(len(weight)))), shape)
        width = self.dense.shape[1]
        of_dense, of_labels = self.transform[:width].toarray(), self.transform[width:]

        # All the products that have a dense column in them are of a low rank.
        corner, between = self.dense.T * weight @ self.dense, by_label @ self.dense
        half = corner @ of_dense / 2 + between.T @ of_labels
        gram = np.vstack([of_dense, half]).T @ np.vstack([half, of_dense])
        own = (of_labels.T @ sparse.diags_array(by_label.sum(axis=1)) @ of_labels).tocoo()
        gram[own.row, own.col] += own.data
        return gram

    def crossed(self, values: Array) -> Array:
        """`values @ columns`, for values by (sum, point)."""
        by_label = [np.bincount(self.label, own, self.n_labels) for own in values]
        return np.hstack([values @ self.dense, by_label]) @ self.transform

    def forms(self, symmetric: Array) -> Array:
        matrix, width = self.transform @ (self.transform @ symmetric).T, self.dense.shape[1]
        others = self.dense @ matrix[:width, :width] + 2 * matrix[width:, :width][self.label]
        return np.einsum("ij,ij->i", others, self.dense) + np.diag(matrix)[width + self.label]


class Line:
    """The columns are one axis's B-splines, by (point, spline), times `transform`."""

    def __init__(self, splines: Array, transform: Array) -> None:
        (place, self.values), self.transform = _overlaps(splines), transform
        first, step = np.divmod(place.ravel().astype(np.int64), 2 * _REACH + 1)
        self.place = first * (len(transform) + 1) + step - _REACH

    def gram(self, weight: Array) -> Array:
        size = len(self.transform)
        sums = np.bincount(self.place, (self.values * weight[:, None]).ravel(), size**2)
        return self.transform.T @ sums.reshape(size, size) @ self.transform


class Surface:
    """`splines` has each axis's B-splines, by (point, spline).

    Each of the `groups` gives sums of those for both axes, and its columns are all their products.
    """

    def __init__(self, splines: Sequence[Array], groups: Sequence[tuple[Array, Array]]) -> None:
        (first, one), (second, other) = map(_overlaps, splines)
        self.shape = tuple((2 * _REACH + 1) * own.shape[1] for own in splines)
        place, values = (
            first[:, :, None] * self.shape[1] + second[:, None],
            one[:, :, None] * other[:, None],
        )
        parts = values.ravel(), place.ravel(), np.arange(len(one) + 1) * values[0].size
        self.overlaps = sparse.csc_array(parts, (int(np.prod(self.shape)), len(one)))
        self.widths = [(a.shape[1], b.shape[1]) for a, b in groups]
        self.products = {
            (i, j): [_products(*both) for both in zip(groups[i], groups[j], strict=True)]
            for i, j in combinations_with_replacement(range(len(groups)), 2)
        }

    def gram(self, weight: Array) -> Array:
        sums, blocks = (self.overlaps @ weight).reshape(self.shape), {}
        for (i, j), (one, other) in self.products.items():
            (a, b), (c, d) = self.widths[i], self.widths[j]
            block = np.linalg.multi_dot([one.T, sums, other]).reshape(a, c, b, d)
            blocks[i, j] = block.transpose(0, 2, 1, 3).reshape(a * b, c * d)
            blocks[j, i] = blocks[i, j].T
        each = range(len(self.widths))
        return np.block([[blocks[i, j] for j in each] for i in each])


def _overlaps(splines: Array) -> tuple[Array, Array]:
    """By (point, two splines there): the number of (the first, the step on), and their product."""
    steps, width = np.arange(_REACH + 1), 2 * _REACH + 1
    index = np.minimum((splines > 0).argmax(axis=1), splines.shape[1] - len(steps))[:, None] + steps
    values = np.take_along_axis(splines, index, axis=1)
    place = index[:, :, None] * width + _REACH + steps - steps[:, None]
    products = values[:, :, None] * values[:, None]
    return place.reshape(len(index), -1).astype(np.int32), products.reshape(len(index), -1)


def _products(one: Array, other: Array) -> Array:
    """By (spline and step to another, column of `one` and column of `other`)."""
    padded = np.pad(other, [(_REACH, _REACH), (0, 0)])
    near = padded[np.arange(len(one))[:, None] + np.arange(2 * _REACH + 1)]
    return (one[:, None, :, None] * near[:, :, None]).reshape(near.shape[0] * near.shape[1], -1)
