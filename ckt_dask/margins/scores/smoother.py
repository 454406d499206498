"""Regress any responses on one `Basis`: on its cells exactly, and on its columns with a penalty.

Responses are by (response, row), or by row.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.scores.waves import Basis
from ckt_dask.rows.tables import sums_by
from ckt_dask.solvers.spectral import SpectralRidge


class Smoothed(NamedTuple):
    """A response's `residual`. By direction: the share that was `kept`, and the effect's `size`.

    The sizes are in standard errors.
    """

    residual: Array
    kept: Array
    size: Array


class Smoother:
    """The decomposition is made once, and serves every variable with these covariates."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._counts = np.bincount(basis.cell)
        # Some columns are nearly collinear, so their Gram matrix needs double precision.
        columns = basis.columns.astype(float)
        means = self.cell_means(columns)
        gram = columns @ columns.T - (means * self._counts) @ means.T
        self.ridge = SpectralRidge.of(gram, basis.widths)
        # The degrees of freedom that the cells leave, and those that no direction reaches either.
        self.n_spare = len(basis.cell) - len(self._counts)
        self.n_beyond = self.n_spare - len(self.ridge.eigenvalues)

    def smoothed(self, response: Array) -> Smoothed:
        """With the likeliest penalties."""
        centred = self.centred(response)
        effects = self.effects(centred)
        variance = self.noise(centred, effects)
        kept = self.ridge.kept(self.ridge.penalties(effects, variance))
        fitted = self.coefficients(kept * effects) @ self.basis.columns
        return Smoothed(centred - self.centred(fitted), kept, effects / np.sqrt(variance))

    def effects(self, centred: Array) -> Array:
        """In each orthonormal direction."""
        return (
            self.basis.columns @ centred.astype(np.float32, copy=False).T
        ).T @ self.ridge.directions.T

    def noise(self, centred: Array, effects: Array) -> float:
        """The variance of one response beyond all the directions."""
        return max((centred @ centred - effects @ effects) / max(self.n_beyond, 1), 1e-12)

    def coefficients(self, effects: Array) -> Array:
        return (effects @ self.ridge.directions).astype(np.float32)

    def centred(self, responses: Array) -> Array:
        """Less the mean of each row's cell."""
        means = self.cell_means(responses)
        return responses - (means if len(self._counts) == 1 else means[..., self.basis.cell])

    def with_cells_shrunk(self, values: Array, prior_rows: float) -> Array:
        """Each cell's mean moves towards that of all, as if that came from so many more rows."""
        departures = self.cell_means(values) - values.mean()
        return values - (departures * prior_rows / (self._counts + prior_rows))[self.basis.cell]

    def cell_means(self, responses: Array) -> Array:
        """With a last axis for the cells."""
        if len(self._counts) == 1:
            return responses.sum(axis=-1, keepdims=True) / responses.shape[-1]
        return ((self._members @ responses.T).T / self._counts).astype(responses.dtype)

    @cached_property
    def _members(self) -> Array:
        return sums_by(self.basis.cell, np.ones(len(self.basis.cell)))
