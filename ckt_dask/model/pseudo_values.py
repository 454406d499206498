"""Each row's own evidence on tau, once the margins are the same for all rows of a stratum.

A row is compared with all the others of its stratum, wherever they lie. Twice its mean sign, less
the stratum's, is its jackknife pseudo-value. Its mean is about the tau at that row, and it is about
as independent of the others as the row is. So it serves as the response of a plain regression.
"""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pieces import Pieces
from ckt_dask.loops.pooling import N_SUMS, POWERS, SIGNED, SQUARE, TOTAL, UNTIED1, UNTIED2
from ckt_dask.loops.searching import count_below
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.measures.ties import rule_weights
from ckt_dask.pairs.scores import (
    RowMoments,
    Scores,
    UnitSums,
    over_time,
    rank_moments,
    sign_moments,
)
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.tables import Points, Rows, sums_by

# A stratum's shares of ties are mixed with the overall ones as if those came from so many rows.
_PRIOR_ROWS = 20
# A table has at most so many bins for each variable, and about so many cells in all.
_MOST_BINS, _MOST_CELLS = 64, 500_000


def pseudo_values(rows: Rows, rule: str, stretches: Stretches | None) -> Scores:
    """For rows in the order of their strata.

    Rows of one group or time are compared too: they are a small part of a row's partners.
    """
    _, starts, stratum, sizes = np.unique(rows.strata, True, True, True)
    each, weight = np.arange(len(starts)), rows.weights
    pieces = Pieces.arrange(rows.x1, rows.x2, np.append(starts, len(rows)))
    sums = pieces.row_sums(weight, each, each, 1 / np.bincount(stratum, weight))[0]
    if graded := MEASURES[rule].graded:
        _grade(sums, rows, stratum)
    totals = np.add.reduceat(sums[:, :N_SUMS], starts)
    own, shares = _shares(totals, sizes)
    shares = shares[stratum]

    pseudo = 2 * sums[:, :N_SUMS] - sums[:, [TOTAL]] * own[stratum]
    counted = rule_weights(rule, shares)
    signed, weight = pseudo[:, SIGNED], np.maximum(np.sum(pseudo * counted, axis=1), 0)
    untied = np.maximum(shares[:, [UNTIED1, UNTIED2]], 1e-6)
    shared, single, informative = rank_moments(untied, 1.0) if graded else sign_moments(untied)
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


def _grade(sums: Array, rows: Rows, stratum: Array) -> None:
    """Put the differences of the ranks within each stratum in place of their signs."""
    share, ranks = rows.weights / np.bincount(stratum, rows.weights)[stratum], []
    for y in rows.y.T:
        value = np.unique(y, return_inverse=True)[1]
        same = np.unique(stratum * len(y) + value, return_inverse=True)[1]
        each = np.bincount(same, share)
        ranks.append(6**0.5 * ((np.cumsum(each) - each / 2)[same] - stratum - 0.5))
    for channel, (a, b) in {SIGNED: (0, 1), UNTIED1: (0, 0), UNTIED2: (1, 1)}.items():
        # A row that is alone in its stratum has the rank 0, but for rounding.
        product = ranks[a] * ranks[b] * (np.bincount(stratum)[stratum] > 1)
        sums[:, channel] = rows.weights * (product + np.bincount(stratum, share * product)[stratum])


def _shares(totals: Array, sizes: Array) -> tuple[Array, Array]:
    """Each channel's share of a stratum's pairs: as it is, and steadied."""
    own = totals / np.maximum(totals[:, [TOTAL]], 1e-300)
    overall = totals.sum(axis=0) / max(totals[:, TOTAL].sum(), 1e-300)
    return own, overall + (own - overall) * (sizes / (sizes + _PRIOR_ROWS))[:, None]


@dataclass(frozen=True)
class PseudoTable:
    """The pseudo-value of any row beside a sample's, from the bins that its variables fall in.

    `values` is by (sign or weight, stratum among the `strata`, bin of X1, bin of X2). Its last
    stratum is for those that the sample lacks.
    """

    strata: Array
    edges: tuple[Array, ...]
    values: Array

    @classmethod
    def of(cls, rows: Rows, rule: str) -> "PseudoTable":
        strata, stratum, sizes = np.unique(rows.strata, False, True, True)
        n_bins = int(np.clip(np.sqrt(_MOST_CELLS / len(strata)), 4, _MOST_BINS))
        edges = tuple(_edges(y, n_bins) for y in rows.y.T)
        shape, weight = (len(strata), *(len(own) + 1 for own in edges)), rows.weights
        cell = np.ravel_multi_index((stratum, *map(count_below, (rows.x1, rows.x2), edges)), shape)
        load = np.bincount(stratum, weight)
        table = np.bincount(cell, weight / load[stratum], int(np.prod(shape))).reshape(shape)
        one, other = (np.sign(np.subtract.outer(np.arange(n), np.arange(n))) for n in shape[1:])
        if MEASURES[rule].graded:
            ranks = (np.cumsum(own, 1) - own / 2 for own in (table.sum(2), table.sum(1)))
            one, other = (6**0.5 * (own[:, :, None] - own[:, None]) for own in ranks)
        each = (1.0 * one**a @ table @ (1.0 * other.mT**b) for a, b in POWERS)
        sums = np.stack(list(each), axis=3)
        # A row is no partner of itself.
        others = 1 - np.bincount(stratum, weight**2) / load**2
        totals = np.einsum("sij,sijc->sc", table, sums)
        totals[:, TOTAL] = others
        own, shares = _shares(totals * load[:, None], sizes)
        pseudo = (2 * sums - own[:, None, None]) * (sizes > 1)[:, None, None, None]
        counted = np.einsum("sijc,sc->sij", pseudo, rule_weights(rule, shares))
        values = np.array([pseudo[..., SIGNED], np.maximum(counted, 0)])
        return cls(strata, edges, np.pad(values, [(0, 0), (0, 1), (0, 0), (0, 0)]))

    def __call__(self, rows: Rows) -> Array:
        """The rows' signed sums, and their weights."""
        first, second = map(count_below, (rows.x1, rows.x2), self.edges)
        cell = first * self.values.shape[3] + second
        if rows.stratum is not None:
            place = np.searchsorted(self.strata, rows.strata)
            place[np.append(self.strata, -1)[place] != rows.strata] = len(self.strata)
            cell += place * self.values[0, 0].size
        values = self.values.reshape(2, -1).take(cell, axis=1)
        return values if rows.weight is None else values * rows.weight


def _edges(y: Array, n_bins: int) -> Array:
    """A value that many rows share gets a bin of its own."""
    ordered = np.sort(y)
    if len(values := np.unique(ordered)) <= n_bins:
        return values[:-1]
    cuts, counts = np.unique(ordered[np.arange(1, n_bins) * len(y) // n_bins], return_counts=True)
    return np.union1d(cuts, np.nextafter(cuts[counts > 1], -np.inf))
