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
from ckt_dask.loops.pooling import N_SUMS, SIGNED, TOTAL, UNTIED, UNTIED1, UNTIED2, add_rows
from ckt_dask.loops.scoring import fill_scores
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
    n_rows = np.bincount(stratum)
    sums, n_partners = _partner_sums(y, weight, stratum, n_rows, bars, graded)
    # Subtracting the barred pairs leaves some rounding.
    sums[n_partners == 0] = 0

    # All that follows is by stratum, until the rows' scores are filled in.
    per_weight = 1 / np.bincount(stratum, weight)
    totals = np.zeros((len(n_rows), sums.shape[1]))
    add_rows(totals, stratum, sums)
    totals = totals[:, :N_SUMS] * per_weight[:, None]
    shares = totals / np.maximum(totals[:, [TOTAL]], 1e-300)
    counted = rule_weights(rule, shares)
    counted_share = np.sum(counted * shares, axis=1)
    # Where a variable is constant, tau-b's ratio of the ties would leave a trace of weight.
    counted_share *= (shares[:, UNTIED] > 0) | (rule not in ("b", "spearman"))
    counted *= (counted_share > 0)[:, None]
    value = np.divide(
        shares[:, SIGNED], counted_share, out=np.zeros(len(shares)), where=counted_share > 1e-12
    )

    shared, single, informative = _moments(totals, n_rows, graded)

    # The measure is a ratio of two sums, and is linearised around its value. But one rare event can
    # make a stratum's value 1, and around that it would pass for the agreement of all its rows.
    load = totals[:, TOTAL] * counted_share
    overall = value @ load / max(load.sum(), 1e-300)
    trust = n_rows * informative / (n_rows * informative + _PRIOR_EVENTS)
    around = overall + trust * (value - overall)

    strata = [per_weight, counted_share, value, around, shared, single, informative]
    scores = np.empty((len(RowScores._fields), len(y)))
    fill_scores(scores, sums, n_partners, stratum, counted, np.column_stack(strata))
    return RowScores(*scores)


def _partner_sums(
    y: Array, weight: Array, stratum: Array, n_rows: Array, bars: Sequence[Array], graded: bool
) -> tuple[Array, Array]:
    """Each row's sums over its partners, and their number, by inclusion and exclusion."""
    sum_within = rank_sums if graded else sign_sums
    sums = sum_within(y, weight, stratum)
    n_partners = (n_rows - 1)[stratum]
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
    if labels.dtype.kind != "i" or int(labels.max()) - int(labels.min()) > 4 * len(labels):
        return np.unique(labels, return_inverse=True)[1]
    # Integers in a short range need no sort.
    shifted = labels - labels.min()
    return (np.cumsum(np.bincount(shifted) > 0) - 1)[shifted]
