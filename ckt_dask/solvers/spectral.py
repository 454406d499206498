"""Ridge regression in the eigenvectors of its Gram matrix, where a penalty costs next to nothing.

The columns come in blocks, and each block is taken beyond those before it. The blocks are then
orthogonal, so each finds its own penalty by restricted maximum likelihood, with no iteration.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ckt_dask.loops.compiled import Array

# The penalties that are tried, for columns whose values are about 1.
_PENALTIES = np.geomspace(1e-3, 3e4, 24)
# A direction with a smaller sum of squares is rounding, or would be shrunk away in any case.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class SpectralRidge:
    """Orthonormal `directions` by (direction, column), each with its `eigenvalue` and `block`."""

    directions: Array
    eigenvalues: Array
    block: Array

    @classmethod
    def of(cls, gram: Array, widths: list[int]) -> "SpectralRidge":
        """For blocks of so many columns."""
        directions, eigenvalues, block = np.empty((0, len(gram))), np.empty(0), np.empty(0, int)
        stop = 0
        for number, width in enumerate(widths):
            if not width:
                continue
            own = slice(stop, stop := stop + width)
            explained = directions @ gram[:, own]
            values, vectors = np.linalg.eigh(gram[own, own] - explained.T @ explained)
            used = values > _NEGLIGIBLE
            roots = (vectors[:, used] / np.sqrt(values[used])).T
            added = -(roots @ explained.T) @ directions
            added[:, own] += roots
            directions = np.vstack([directions, added])
            eigenvalues = np.append(eigenvalues, values[used])
            block = np.append(block, np.full(len(added), number))
        return cls(directions, eigenvalues, block)

    def penalties(self, effects: Array, variance: float) -> Array:
        """By direction: its block's likeliest, for a response with these `effects` in them."""
        squares = (effects**2 / variance)[:, None] * self._in_block
        best = np.argmin(self._shrunk @ squares + self._volumes, axis=0)
        return _PENALTIES[best][self.block]

    def kept(self, penalties: Array) -> Array:
        """The share of each direction's effect that a fit keeps."""
        return self.eigenvalues / (self.eigenvalues + penalties)

    @cached_property
    def _in_block(self) -> Array:
        """By (direction, block)."""
        return 1.0 * (self.block[:, None] == np.arange(self.block.max(initial=0) + 1))

    @cached_property
    def _shrunk(self) -> Array:
        """By (penalty, direction)."""
        return _PENALTIES[:, None] / (self.eigenvalues + _PENALTIES[:, None])

    @cached_property
    def _volumes(self) -> Array:
        """By (penalty, block): the likelihood's log determinant."""
        return -np.log(self._shrunk) @ self._in_block
