"""Values that many rows share, such as no rain: which they are, and their chance in each row."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.learning.likelihoods import binary, maximise
from ckt_dask.margins.quantiles import thinned_basis
from ckt_dask.rows.tables import Rows

# The share of tied pairs beyond which ties change what tau says of the dependence.
MOST_TIES = 0.05
# A point mass has this share of the rows at an end of the range, or the larger one inside it. It
# also has several times the rows of the commonest value that rounding alone makes.
_AT_END, _INSIDE, _FEWEST_ROWS, _STANDS_OUT = 0.02, 0.1, 5, 1.5
_MOST_MASSES, _KNOTS, _MOST_LOGIT = 2, 10, 8


@dataclass(frozen=True)
class Masses:
    """`coef` is by (column, value): the logit of that value, among rows without an earlier one."""

    values: Array
    regressors: Regressors
    basis: MarginBasis
    coef: Array

    @classmethod
    def of(cls, lesson: Lesson, values: Array) -> "Masses":
        basis, y = lesson.additive.coarser(_KNOTS), lesson.rows.y[:, 0]
        problem, each = lesson.problem(basis), []
        for count, value in enumerate(values):
            weight, hit = lesson.weight * ~np.isin(y, values[:count]) + 1e-9, y == value
            start = np.full(len(y), special.logit(weight @ hit / weight.sum()))
            among = replace(problem, weight=weight)
            each.append(maximise(among, binary(hit, _MOST_LOGIT), start, centred=False)[0].coef)
        return cls(values, lesson.regressors, thinned_basis(basis), np.column_stack(each))

    def __call__(self, rows: Rows) -> Array:
        """The chances by (row, value)."""
        logits = self.basis.columns(self.regressors.with_cycles(self.regressors(rows))) @ self.coef
        chances = special.expit(np.clip(logits, -_MOST_LOGIT, _MOST_LOGIT))
        chances[:, 1:] *= np.cumprod(1 - chances, axis=1)[:, :-1]
        return chances


def point_masses(y: Array) -> Array:
    """In increasing order."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _MOST_MASSES + 1:
        return values[:0]
    needed = np.full(len(values), _INSIDE * len(y))
    needed[[0, -1]] = _AT_END * len(y)
    usual = np.sort(counts)[-_MOST_MASSES - 1]
    found = (counts >= np.maximum(needed, _FEWEST_ROWS)) & (counts > _STANDS_OUT * usual)
    return values[found & np.isfinite(values)]


def bounds_of(y: Array) -> tuple[float, float]:
    """An end at which rows pile up; else 0 for one sign, and 1 or 100 for shares."""
    low, high, many = float(y.min()), float(y.max()), max(0.005 * len(y), _FEWEST_ROWS)
    lower, upper = 0.0 if low >= 0 else -np.inf, 0.0 if high <= 0 else np.inf
    if low >= 0 and (high <= 1 or 90 < high <= 100):
        upper = 1.0 if high <= 1 else 100.0
    return low if np.sum(y == low) >= many else lower, high if np.sum(y == high) >= many else upper


def tied_share(y: Array) -> float:
    """Of the pairs of rows that have a value."""
    counts = np.unique(y[~np.isnan(y)], return_counts=True)[1]
    return float(counts @ (counts - 1) / max(counts.sum() * (counts.sum() - 1), 1))
