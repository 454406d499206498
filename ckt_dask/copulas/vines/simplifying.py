"""The test of the simplifying assumption: does an edge's dependence change with some column?"""

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.noise import cosines
from ckt_dask.model.independence import simes
from ckt_dask.rows.checks.quick_fit import rank_shares
from ckt_dask.rows.tables import sums_by

# A number is tested on so many of its slowest waves, and the tests are joined. A wave needs so many
# rows, as does a label, of which so many at most are told apart.
_WAVES, _ROWS_PER_COLUMN, _MOST_LABELS = (1, 2, 4), 20, 12
# A normal score counts as at most this large, so that no few rows decide.
_MOST_SCORE = 2.5


def column_pvalues(u: Array, x: Array, n_labels: Array, weight: Array, unit: Array) -> Array:
    """For each column of `x`, a score test that the dependence of the ranks `u` stays the same.

    A row's score is its influence on the correlation of the normal scores. That does not move with
    their location or scale, so errors in the edges below hardly reach it. The variance is the
    sandwich of the `unit`s' sums.
    """
    normal = special.ndtri(u).clip(-_MOST_SCORE, _MOST_SCORE)
    normal -= np.average(normal, axis=0, weights=weight)
    normal /= np.sqrt(np.average(normal**2, axis=0, weights=weight)) + 1e-300
    products = normal.prod(axis=1)
    scores = products - np.average(products, weights=weight) * np.sum(normal**2, axis=1) / 2
    by_unit = sums_by(np.unique(unit, return_inverse=True)[1], weight * scores)
    out = []
    for values, is_label in zip(x.T, n_labels > 0, strict=True):
        columns = _dummies(values) if is_label else cosines(rank_shares(values), _WAVES[-1])
        sums = by_unit @ (columns - np.average(columns, axis=0, weights=weight))
        counts = [columns.shape[1]] if is_label else _WAVES
        usable = [n for n in counts if n == counts[0] or n * _ROWS_PER_COLUMN <= len(u)]
        out.append(joined(np.array([_pvalue(sums[:, :count]) for count in usable])))
    return np.array(out)


def joined(pvalues: Array) -> float:
    """Of tests that all count alike."""
    return simes(pvalues, np.ones(len(pvalues)))


def _dummies(labels: Array) -> Array:
    """For the commoner labels, but not for the commonest."""
    counts = np.bincount(labels.astype(np.int64))
    common = np.argsort(-counts, kind="stable")[1:_MOST_LABELS]
    return 1.0 * (labels[:, None] == common[counts[common] >= _ROWS_PER_COLUMN])


def _pvalue(sums: Array) -> float:
    """Hotelling's test that sums by (unit, column) have the mean 0."""
    explained, _, rank, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-8)
    if not 0 < rank < len(sums):
        return 1.0
    share = np.clip(sums.sum(axis=0) @ explained / len(sums), 0, 1)
    return float(special.betainc((len(sums) - rank) / 2, rank / 2, 1 - share))
