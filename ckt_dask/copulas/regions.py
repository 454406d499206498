"""The covariates as a matrix, and the rows cut into regions along each of them."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.tables import Points, Rows

_QUARTERS = np.array([0.25, 0.5, 0.75])
# A region has at least so many rows, and a category so many regions at most.
_FEWEST_ROWS, _MOST_LABELS = 50, 12


def covariates_at(regressors: Regressors, points: Points) -> Array:
    """By (point, covariate), for regressors without columns to adjust for."""
    return regressors(Rows(points.z, points.z[:, :0], np.arange(len(points)), points.level))


@dataclass(frozen=True)
class Regions:
    """Each holds the rows whose covariate in its `column` lies above `low`, and up to `high`.

    A number's regions are its quarters, and a category's are its commoner labels.
    """

    column: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, x: Array, n_labels: Array) -> "Regions":
        each = []
        for column, values in enumerate(x.T):
            if n_labels[column]:
                counts = np.bincount(values.astype(np.int64))
                labels = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
                ends = np.column_stack([labels - 0.5, labels + 0.5])
            else:
                cuts = np.r_[-np.inf, np.unique(Places.of(values).quantiles(_QUARTERS)), np.inf]
                ends = np.column_stack([cuts[:-1], cuts[1:]])
            each += [(column, *own) for own in ends]
        column, low, high = np.reshape(each, (-1, 3)).T
        enough = cls(column.astype(np.int64), low, high).hold(x).sum(axis=1) >= _FEWEST_ROWS
        return cls(column[enough].astype(np.int64), low[enough], high[enough])

    def hold(self, x: Array) -> Array:
        """By (region, row)."""
        values = x.T[self.column]
        return (self.low[:, None] < values) & (values <= self.high[:, None])
