"""Designs in which each record touches a few common columns and those of its own block.

A block is a level of a category. The Hessian is then an arrow: a dense corner, a small square for
each block, and the sides that join them. Its cost grows with the blocks, not with their cube.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import add_block_products, arrow_sweep, solve_squares


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix. `side` is by (block, own column, common column).

    In a vector, the common entries come first, and then those of each block in turn.
    """

    corner: Array
    side: Array
    squares: Array

    # So that `vector @ arrow` comes here.
    __array_ufunc__ = None

    def __matmul__(self, vector: Array) -> Array:
        common, own = self._split(vector)
        side = self._flat_side()
        within = np.einsum("bij,bj->bi", self.squares, own).ravel()
        return np.append(self.corner @ common + own.ravel() @ side, side @ common + within)

    __rmatmul__ = __matmul__

    def __add__(self, other: "Arrow") -> "Arrow":
        return Arrow(
            self.corner + other.corner, self.side + other.side, self.squares + other.squares
        )

    def __mul__(self, factor: float) -> "Arrow":
        return Arrow(factor * self.corner, factor * self.side, factor * self.squares)

    def plus_diagonal(self, diagonal: Array) -> "Arrow":
        common, own = self._split(diagonal)
        squares = self.squares + own[:, None] * np.eye(own.shape[1])
        return replace(self, corner=self.corner + np.diag(common), squares=squares)

    def among(self, kept: Array) -> "Arrow":
        """With the identity's rows and columns in place of those that are not `kept`."""
        common, own = self._split(kept)
        masked = Arrow(
            self.corner * np.outer(common, common),
            self.side * own[:, :, None] * common,
            self.squares * own[:, :, None] * own[:, None],
        )
        return masked.plus_diagonal(1.0 - kept)

    def solve(self, target: Array) -> Array:
        """Eliminates the blocks, and solves for the common entries."""
        common, own = self._split(target)
        both = np.concatenate([own[:, :, None], self.side], axis=2)
        solve_squares(self.squares.copy(), both)
        both = both.reshape(own.size, -1)
        taken = self._flat_side().T @ both
        common = np.linalg.solve(self.corner - taken[:, 1:], common - taken[:, 0])
        return np.append(common, both[:, 0] - both[:, 1:] @ common)

    def sweep(self, target: Array, penalty: Array, coef: Array) -> None:
        arrow_sweep(self.corner, self.side, self.squares, target, penalty, coef)

    def _flat_side(self) -> Array:
        return self.side.reshape(-1, len(self.corner))

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: len(self.corner)], vector[len(self.corner) :].reshape(len(self.side), -1)


@dataclass(frozen=True)
class BlockDesign:
    """Each record's `common` columns, and its `own` ones, which belong to its `block`."""

    common: Array
    own: Array
    block: Array
    n_blocks: int

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.block), self.common.shape[1] + self.n_blocks * self.own.shape[1]

    @property
    def nbytes(self) -> int:
        return self.common.nbytes + self.own.nbytes + self.block.nbytes

    def __matmul__(self, coef: Array) -> Array:
        width = self.common.shape[1]
        own = coef[width:].reshape(self.n_blocks, -1).take(self.block, axis=0)
        return self.common @ coef[:width] + np.einsum("ij,ij->i", self.own, own)

    def __rmatmul__(self, values: Array) -> Array:
        own = [np.bincount(self.block, values * column, self.n_blocks) for column in self.own.T]
        return np.append(values @ self.common, np.column_stack(own))

    def gram(self, weight: Array) -> Arrow:
        root = np.sqrt(np.maximum(weight, 0))[:, None]
        common, own = (np.multiply(x, root, order="C") for x in (self.common, self.own))
        side = np.zeros((self.n_blocks, own.shape[1], common.shape[1]))
        squares = np.zeros((self.n_blocks, own.shape[1], own.shape[1]))
        add_block_products(side, self.block, own, common)
        add_block_products(squares, self.block, own, own)
        return Arrow(common.T @ common, side, squares)


def plus_diagonal(matrix: Any, diagonal: Array) -> Any:
    """For an arrow or a dense matrix, as is `solve`."""
    if isinstance(matrix, Arrow):
        return matrix.plus_diagonal(diagonal)
    return matrix + np.diag(diagonal)


def solve(matrix: Any, target: Array, kept: Array | None = None) -> Array:
    """With a mask `kept`, solve among those entries, and leave the others at 0."""
    if isinstance(matrix, Arrow):
        return matrix.solve(target) if kept is None else matrix.among(kept).solve(target * kept)
    if kept is None:
        return np.linalg.solve(matrix, target)
    solved = np.zeros(len(target))
    solved[kept] = np.linalg.solve(matrix[kept][:, kept], target[kept])
    return solved
