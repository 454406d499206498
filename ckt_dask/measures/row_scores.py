"""Each row's score: a number whose mean, given the covariates, is the measure at that row.

A row is compared with all the others of its stratum, in which the variables have the same margins.
Twice its mean label, less the stratum's own value, is its jackknife pseudo-value. The scores of a
stratum average to exactly that stratum's value, and are about as independent as the rows are. So
they serve as the response of a plain regression.

The partners need only have about the row's own tau, since the score's bias is of the second order.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import N_SUMS, SIGNED, SQUARE, TOTAL, UNTIED, UNTIED1, UNTIED2
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.measures.ranks import rank_moments, rank_sums
from ckt_dask.measures.signs import sign_moments, sign_sums
from ckt_dask.measures.ties import rule_weights

# For the noise that ties imply, a stratum's shares of them are mixed with the overall ones as if
# those came from so many rows. With fewer, a stratum that happens to lack a rare value looks exact.
_PRIOR_ROWS = 20
# A stratum's own value is trusted as far as it has more than so many rows without ties would tell.
_PRIOR_EVENTS = 3


class RowScores(NamedTuple):
    """Each array is by row. A row's score is `signed / weight`, and one with no partner has 0s.

    Attributes
    ----------
    weight : the row's own weight, times the share of its stratum's pairs that the measure counts.
    shared, single, informative : as in `RowMoments`.
    total : the weight if every pair counted.
    n_pairs, n_untied : half of the row's pairs, and of those with no tie.
    """

    signed: Array
    weight: Array
    shared: Array
    single: Array
    informative: Array
    total: Array
    n_pairs: Array
    n_untied: Array


def score_rows(
    y: Array, weight: Array, stratum: Array, rule: str, bars: Sequence[Array] = ()
) -> RowScores:
    """For the two columns of `y`, and strata that are numbered from 0.

    Rows that are equal in one of the `bars` are no partners.
    """
    graded = MEASURES[rule].graded
    sums, n_partners = _partner_sums(y, weight, stratum, bars, graded)
    # Subtracting the barred pairs leaves some rounding.
    sums[n_partners == 0] = 0
    stratum_weight = np.bincount(stratum, weight)[stratum]
    sums[:, :N_SUMS] /= stratum_weight[:, None]
    sums[:, SQUARE] /= stratum_weight**2

    totals = np.column_stack([np.bincount(stratum, channel) for channel in sums.T[:N_SUMS]])
    shares = totals / np.maximum(totals[:, [TOTAL]], 1e-300)
    counted = rule_weights(rule, shares)
    counted_share = np.sum(counted * shares, axis=1)
    # Where a variable is constant, tau-b's ratio of the ties would leave a trace of weight.
    counted_share *= (shares[:, UNTIED] > 0) | (rule not in ("b", "spearman"))
    value = np.divide(
        shares[:, SIGNED], counted_share, out=np.zeros(len(shares)), where=counted_share > 1e-12
    )

    load = sums[:, TOTAL] * counted_share[stratum]
    n_rows = np.bincount(stratum)
    shared, single, informative = _moments(totals, n_rows, graded)

    # The measure is a ratio of two sums, and is linearised around its value. But one rare event can
    # make a stratum's value 1, and around that it would pass for the agreement of all its rows.
    overall = value[stratum] @ load / max(load.sum(), 1e-300)
    trust = n_rows * informative / (n_rows * informative + _PRIOR_EVENTS)
    around = (overall + trust * (value - overall))[stratum]
    counted_weight = np.sum(sums[:, :N_SUMS] * counted[stratum], axis=1)
    influence = 2 * (sums[:, SIGNED] - around * counted_weight)
    # Each pair has been counted at both of its rows.
    influence -= (value[stratum] - around) * counted_weight
    return RowScores(
        signed=around * load + influence,
        weight=load,
        shared=4 * shared[stratum] * sums[:, TOTAL] ** 2,
        # This part is right for a contrast between rows. In their mean, half of it cancels.
        single=4 * (single - shared)[stratum] * sums[:, SQUARE],
        informative=informative[stratum],
        total=sums[:, TOTAL],
        n_pairs=n_partners / 2,
        n_untied=n_partners / 2 * sums[:, UNTIED] / np.maximum(sums[:, TOTAL], 1e-300),
    )


def _partner_sums(
    y: Array, weight: Array, stratum: Array, bars: Sequence[Array], graded: bool
) -> tuple[Array, Array]:
    """Each row's sums over its partners, and their number, by inclusion and exclusion."""
    sum_within = rank_sums if graded else sign_sums
    sums = sum_within(y, weight, stratum)
    n_partners = np.bincount(stratum)[stratum] - 1
    for n_bars in range(1, len(bars) + 1):
        for some in combinations(bars, n_bars):
            part = stratum
            for bar in some:
                part = numbered(part * len(y) + numbered(bar))
            if part.max() + 1 < len(part):
                sums += (-1) ** n_bars * sum_within(y, weight, part)
                n_partners += (-1) ** n_bars * (np.bincount(part)[part] - 1)
    return sums, n_partners


def _moments(totals: Array, n_rows: Array, graded: bool) -> tuple[Array, Array, Array]:
    """By stratum, from its channels' `totals`: as `sign_moments` gives them."""
    untied = totals[:, [UNTIED1, UNTIED2]]
    overall = untied.sum(axis=0) / max(totals[:, TOTAL].sum(), 1e-300)
    own = untied / np.maximum(totals[:, [TOTAL]], 1e-300)
    trust = (n_rows / (n_rows + _PRIOR_ROWS))[:, None]
    steadied = np.maximum(trust * own + (1 - trust) * overall, 1e-6)
    return rank_moments(steadied, 1.0) if graded else sign_moments(steadied)


def numbered(labels: Array) -> Array:
    """The same number for equal labels, from 0 on and in their order."""
    return np.unique(labels, return_inverse=True)[1]
