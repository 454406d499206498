"""Each row's own evidence on tau, once the margins are the same for all rows of a stratum.

A row is compared with all the others of its stratum, wherever they lie. Twice its mean sign, less
the stratum's, is its jackknife pseudo-value. Its mean is about the tau at that row, and it is about
as independent of the others as the row is. So it serves as the response of a plain regression.
"""

import numpy as np

from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import N_SUMS, SIGNED, SQUARE, TOTAL, UNTIED1, UNTIED2
from ckt_dask.pooling.scores import RowMoments, Scores, UnitSums, over_time, sign_moments, sums_by
from ckt_dask.pooling.ties import rule_weights
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.tables import Points, Rows

# A stratum's shares of ties are mixed with the overall ones as if those came from so many rows.
_PRIOR_ROWS = 20


def pseudo_values(rows: Rows, rule: str, stretches: Stretches | None) -> Scores:
    """Rows of one group or time are compared too: they are a small part of a row's partners."""
    rows = rows.take(np.argsort(rows.strata, kind="stable"))
    _, starts, stratum, sizes = np.unique(rows.strata, True, True, True)
    each, weight = np.arange(len(starts)), rows.weights
    pieces = Pieces.arrange(rows.x1, rows.x2, np.append(starts, len(rows)))
    sums = pieces.row_sums(weight, each, each, 1 / np.bincount(stratum, weight))[0]
    totals = np.add.reduceat(sums[:, :N_SUMS], starts)
    own = totals / np.maximum(totals[:, [TOTAL]], 1e-300)
    overall = totals.sum(axis=0) / max(totals[:, TOTAL].sum(), 1e-300)
    shares = (overall + (own - overall) * (sizes / (sizes + _PRIOR_ROWS))[:, None])[stratum]

    pseudo = 2 * sums[:, :N_SUMS] - sums[:, [TOTAL]] * own[stratum]
    counted = rule_weights(rule, shares)
    signed, weight = pseudo[:, SIGNED], np.maximum(np.sum(pseudo * counted, axis=1), 0)
    shared, single, informative = sign_moments(np.maximum(shares[:, [UNTIED1, UNTIED2]], 1e-6))
    load = sums[:, TOTAL] * np.sum(shares * counted, axis=1)
    at = Points(rows.levels, rows.z), np.zeros(len(rows), np.int64)
    squares = signed**2, signed * weight, weight**2
    # The single part is right for a contrast between rows. In their mean, half of it cancels.
    expected = 4 * shared * sums[:, TOTAL] ** 2, 4 * (single - shared) * sums[:, SQUARE]
    moments = RowMoments(*at, *np.array([*squares, *expected, load, load**2, informative])[:, None])
    units = []
    if rows.group is not None:
        group = np.unique(rows.group, return_inverse=True)[1]
        by_group, n_groups = (sums_by(group, signed), sums_by(group, weight)), group.max() + 1
        units.append(UnitSums(*by_group, n_groups))
    if stretches is not None and rows.stretch is not None:
        by_time = [sums_by(rows.stretch, values, len(stretches)) for values in (signed, weight)]
        units.append(over_time(by_time[0], by_time[1], stretches.n_frequencies))
    ones = np.ones((1, len(rows)))
    return Scores(*at, signed[None], weight[None], ones, 0 * ones, moments, 1, 1, tuple(units))
