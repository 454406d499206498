"""Fill the gaps of covariates with known values, drawn by a hash of each row's position."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.rows.covariates import Covariates, level_key
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

# Every block's task carries the known values, so a column has at most so many.
_MOST_DONORS = 8192


@dataclass(frozen=True)
class Filler:
    """Gives each gap that `Rows.gaps` marks the value of a sampled row that has one.

    Attributes
    ----------
    numbers, nuisance : the known values of each numeric covariate, and of each column to adjust
        for, in order.
    codes : by (level, category), the number of its label.
    level_rows : by level, the sampled rows that have all its labels.
    """

    numbers: tuple[Array, ...]
    nuisance: tuple[Array, ...]
    codes: Array
    level_rows: Array
    seed: int

    @classmethod
    def of(cls, sample: Rows, sampled: Covariates, covariates: Covariates, seed: int) -> "Filler":
        """For rows with these `covariates`, from a sample whose levels are those of `sampled`."""
        n_axes, codes = len(covariates.numeric), covariates.level_codes()
        numbers = tuple(map(_donors, sample.z.T[:n_axes]))
        nuisance = () if sample.nuisance is None else tuple(map(_donors, sample.nuisance.T))
        labelled = ~sample.has_gaps(range(n_axes, n_axes + codes.shape[1])).any(axis=1)
        counts = np.bincount(sample.levels[labelled], minlength=len(sampled.levels))
        by_key = dict(zip(map(level_key, sampled.levels), counts, strict=True))
        level_rows = np.array([by_key[level_key(labels)] for labels in covariates.levels])
        return cls(numbers, nuisance, codes, level_rows, seed)

    def __call__(self, rows: Rows, draw: int = 0) -> Rows:
        """Each number of a `draw` gives the gaps other values."""
        n_axes, n_categories = len(self.numbers), self.codes.shape[1]
        rows = replace(rows, z=self._filled(rows, rows.z, self.numbers, 0, draw))
        if rows.nuisance is not None:
            first = n_axes + n_categories
            nuisance = self._filled(rows, rows.nuisance, self.nuisance, first, draw)
            rows = replace(rows, nuisance=nuisance)
        if rows.level is not None:
            rows = replace(rows, level=self._levels(rows, draw))
        return rows

    def _filled(
        self, rows: Rows, values: Array, donors: tuple[Array, ...], first: int, draw: int
    ) -> Array:
        """`values` are the rows' covariates from number `first` on."""
        values = values.copy()
        for column, known in enumerate(donors):
            gaps = rows.has_gaps([first + column])[:, 0]
            if gaps.any():
                shares = self._uniforms(rows.position[gaps], first + column, draw)
                values[gaps, column] = known[(shares * len(known)).astype(np.int64)]
        return values

    def _levels(self, rows: Rows, draw: int) -> Array:
        """Each row's level is drawn among those that have the labels which the row does have."""
        first = len(self.numbers)
        lacking = rows.has_gaps(range(first, first + self.codes.shape[1]))
        unlabelled = np.flatnonzero(lacking.any(axis=1))
        level = rows.levels.copy()
        shares = self._uniforms(rows.position[unlabelled], first, draw)
        known = np.where(lacking[unlabelled], -1, self.codes[level[unlabelled]])
        patterns, pattern_of = np.unique(known, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            fitting = np.flatnonzero(((self.codes == pattern) | (pattern < 0)).all(axis=1))
            # A level that the sample lacks is drawn only if it lacks them all.
            ends = np.cumsum(self.level_rows[fitting] + 1e-9)
            own = pattern_of == number
            level[unlabelled[own]] = fitting[np.searchsorted(ends, shares[own] * ends[-1])]
        return level

    def _uniforms(self, position: Array, column: int, draw: int) -> Array:
        return uniforms(position.view(np.uint64), salt_for(self.seed, f"gaps {column}", draw))


def _donors(values: Array) -> Array:
    known = np.sort(values[~np.isnan(values)])
    return known[:: len(known) // _MOST_DONORS + 1].copy()
