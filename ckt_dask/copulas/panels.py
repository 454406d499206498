"""Twins: a column of a panel that is another one in other units."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Rows

# Two columns are twins only on so many rows, and only the closest couples are looked at.
_FEWEST_ROWS, _MOST_SUSPECTS, _MOST_NAMED = 20, 600, 3


def twin_notes(sample: Rows, names: Sequence[str]) -> list[str]:
    return [
        f"{names[second]!r} is a copy of {names[first]!r}, perhaps in other units: no two rows "
        "disagree on their order. Both are kept, so it counts twice in a mean or a joint tail."
        for first, second in twins_of(sample.y)[:_MOST_NAMED]
    ]


def twins_of(y: Array) -> list[tuple[int, int]]:
    """The couples of which one is a monotone function of the other, up to rounding."""
    known = 1.0 * ~np.isnan(y[:: len(y) // 1500 + 1])
    ranks = np.nan_to_num(rankdata(y[:: len(y) // 1500 + 1], axis=0, nan_policy="omit"))
    count = np.maximum(known.T @ known, 1)
    means = ranks.T @ known / count
    variances = np.maximum((ranks**2).T @ known / count - means**2, 1e-6)
    rho = np.triu((ranks.T @ ranks / count - means * means.T) / np.sqrt(variances * variances.T), 1)
    closest = np.argwhere(np.abs(rho) > 0.95)
    closest = closest[np.argsort(-np.abs(rho[*closest.T]), kind="stable")[:_MOST_SUSPECTS]]
    return sorted(
        (i, j) for i, j in closest.tolist() if _agree(y[:, i], np.sign(rho[i, j]) * y[:, j])
    )


def _agree(x: Array, y: Array) -> bool:
    known = ~np.isnan(x) & ~np.isnan(y)
    ordered = y[known][np.lexsort((y[known], x[known]))]
    return known.sum() >= _FEWEST_ROWS and bool((ordered[1:] >= ordered[:-1]).all())
