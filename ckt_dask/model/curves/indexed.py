"""Let a curve follow where tied variables lie, which no sum of the covariates' effects could.

Two binary variables with one copula have less tau where either is rare. That goes by their two
locations, each of which mixes all the covariates. So each location becomes an index, and the basis
gets a quadratic in the indexes. One of a higher degree follows more noise than it gains.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.rows.disclosure.places import FEWEST_SHARING
from ckt_dask.rows.tables import Points

# An index levels off beyond about so many of its standard deviations.
_REACH = 2.5


@dataclass(frozen=True)
class IndexedBasis:
    """The columns of `basis`, then the quadratic's. `indexes` is by (basis's column, index)."""

    basis: SplineBasis | LevelBasis
    indexes: Array

    @classmethod
    def of(
        cls, basis: SplineBasis | LevelBasis, points: Points, locations: Array
    ) -> "IndexedBasis":
        """Each index is a smooth regression of one of the `locations`, by (point, variable)."""
        columns = basis.columns(points)
        # A rare label's own effect would show its few rows.
        columns = columns * (np.count_nonzero(columns, axis=0) >= FEWEST_SHARING)
        ridge = FEWEST_SHARING * basis.roughness().sum(axis=0) + 1e-3
        scaled = (locations - locations.mean(axis=0)) / locations.std(axis=0) / _REACH
        return cls(basis, np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T @ scaled))

    @property
    def _n_added(self) -> int:
        n_indexes = self.indexes.shape[1]
        return n_indexes * (n_indexes + 3) // 2

    def columns(self, points: Points) -> Array:
        columns = self.basis.columns(points)
        lines = np.tanh(columns @ self.indexes)
        first, second = np.triu_indices(lines.shape[1])
        return np.hstack([columns, lines, lines[:, first] * lines[:, second]])

    def roughness(self) -> Array:
        return block_diag(self.basis.roughness(), np.ones(self._n_added))

    def slopes(self) -> Array:
        return np.pad(self.basis.slopes(), (0, self._n_added))

    def kinds(self) -> list[str]:
        return [*self.basis.kinds(), "locations"]
