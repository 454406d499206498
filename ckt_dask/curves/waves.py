"""Plain columns for one covariate at a time, on which tests and screening look for a change."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points


@dataclass(frozen=True)
class Waves:
    """Cosines of a numeric covariate's rank, or a category's dummies.

    The covariates are numbered with the numeric ones first. `codes` is by (level, category).
    """

    support: Support
    periods: Array
    n_axes: int
    codes: Array

    @classmethod
    def of(cls, covariates: Covariates, support: Support) -> "Waves":
        return cls(support, covariates.periods, len(covariates.numeric), covariates.level_codes())

    def __len__(self) -> int:
        return self.n_axes + self.codes.shape[1]

    def degrees(self, covariate: int, most: int) -> Array:
        """How many turns each column has. A dummy counts as one."""
        if covariate >= self.n_axes:
            return np.ones(self.codes[:, covariate - self.n_axes].max() + 1, int)
        if self.periods[covariate]:
            # A sine and its cosine enter together.
            return np.arange(max(most // 2, 1)).repeat(2) * 2 + 1
        n_values = len(self.support.values[covariate]) or most + 1
        return np.arange(1, max(min(most, n_values - 1), 1) + 1)

    def columns(self, points: Points, covariate: int, most: int) -> Array:
        number = np.arange(len(self.degrees(covariate, most)))
        if covariate >= self.n_axes:
            return 1.0 * (self.codes[points.level, covariate - self.n_axes][:, None] == number)
        period = self.periods[covariate]
        rank = self.support.rank(points.z[:, covariate], covariate, period)[:, None]
        if period:
            return np.cos((number // 2 + 1) * 2 * np.pi * rank - number % 2 * np.pi / 2)
        # Chebyshev's recurrence takes one cosine in place of one for each column.
        out = np.ones((len(number) + 1, len(rank)))
        out[1] = np.cos(np.pi * rank[:, 0])
        for turns in number[1:] + 1:
            out[turns] = 2 * out[1] * out[turns - 1] - out[turns - 2]
        return out[1:].T


def products(one: Array, other: Array) -> Array:
    """Each column of one matrix times each of the other."""
    return (one[:, :, None] * other[:, None, :]).reshape(len(one), one.shape[1] * other.shape[1])
