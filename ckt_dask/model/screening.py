"""Which covariates move tau so clearly that paired rows should be near in them.

A forward search adds the most significant covariate, or couple of covariates, for as long as one is
significant given those already in.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.census import StandIn
from ckt_dask.model.curves.waves import WaveBasis
from ckt_dask.model.pockets import Term
from ckt_dask.model.score_tests import WaveScores

# The chances that the search takes in some idle covariate, interaction or pocket. Taking one
# in costs a little accuracy, and missing a real one much more. Set on benchmarks/tables.py.
_FALSE_COVARIATE, _FALSE_INTERACTION, _FALSE_POCKET = 0.12, 0.03, 0.01
# On a large table the chances are so much smaller: a faint effect is fitted well enough without
# pairs, and a covariate too many would blur the others.
_AMONG_MANY = 0.05
# The turns of each covariate in the scan for interactions, and the couples that it passes on.
_INTERACTION_TURNS, _SCANNED = 3, 3


def screen(evidence: StandIn) -> tuple[set[int], int, WaveBasis]:
    """The covariates that move tau, numbered as in Waves, and the likeliest one by itself.

    Also the columns that the search took in.
    """
    waves, n_covariates = evidence.waves, len(evidence.waves.waves)
    basis = waves.of_some(range(n_covariates), couples=())
    couples = _likeliest_couples(evidence, basis)
    crossed = (waves.of_some((), [couple]).factors[1:] for couple in couples)
    basis = replace(basis, factors=np.vstack([basis.factors, *crossed]))
    scores = evidence.calibrated(basis)
    tests, (first, second) = WaveScores.of(scores, basis), basis.owners.T
    mains: dict[Term, Array] = {(j,): (first == j) & (second < 0) for j in range(n_covariates)}
    products: dict[Term, Array] = {(a, b): (first == a) & (second == b) for a, b in couples}
    limits = _FALSE_COVARIATE / n_covariates, _FALSE_INTERACTION / special.comb(n_covariates, 2)
    if evidence.sums is not None:
        limits = _AMONG_MANY * limits[0], _AMONG_MANY * limits[1]
    selected, given = set[int](), first < 0

    def most_significant(terms: dict[Term, Array]) -> tuple[float, Term]:
        found = []
        for term, own in terms.items():
            if (own & ~given).any():
                beside = given | (np.isin(first, term) & (second < 0) & ~own)
                statistic, pvalue = tests.squares(own, beside).test()[0, :2]
                found.append((pvalue, -statistic, term))
        return min(found, default=(1.0, 0.0, (0,)))[::2]

    (likeliest,) = (best := most_significant(mains))[1]
    while best[0] < limits[0] or (best := most_significant(products))[0] < limits[1]:
        selected.update(best[1])
        given |= (np.isin(first, best[1]) & (second < 0)) | (mains | products)[best[1]]
        best = most_significant(mains)
    selected.update(*(own.term for own in evidence.pockets() if own.pvalue < _FALSE_POCKET))
    return selected, likeliest, replace(basis, factors=basis.factors[given])


def _likeliest_couples(evidence: StandIn, mains: WaveBasis) -> list[tuple[int, int]]:
    """The few couples worth a test, by a scan of all that takes their products as unrelated."""
    couples = list(combinations(range(len(mains.waves)), 2))
    if len(couples) <= _SCANNED:
        return couples
    if evidence.sums is not None:
        sizes = evidence.couple_sizes()
        return sorted(couples, key=lambda couple: -sizes.get(couple, -np.inf))[:_SCANNED]
    scores = evidence.scores
    columns, slow = mains.columns(scores.points), mains.turns <= _INTERACTION_TURNS
    each = [columns[:, slow & (mains.owners[:, 0] == j)] for j in range(len(mains.waves))]
    residual = scores.signed - scores.mean_tau * scores.weight
    pvalues = scan_couples(each, residual, scores.moments.shared + scores.moments.single)
    return sorted(couples, key=lambda couple: pvalues[couple])[:_SCANNED]


def scan_couples(
    columns: list[Array], residuals: Array, noises: Array, effects: Array | float = 1.0
) -> Array:
    """By two covariates: a rough p-value for the products of their centred columns.

    It is the least for any row of `residuals`, whose variances are the `noises`. Each covariate has
    one of the design `effects`.
    """
    matrix = np.vstack([own.T for own in columns], dtype=np.float32)
    sizes, squares = np.array([own.shape[1] for own in columns]), matrix**2
    starts, df, least = np.cumsum(sizes) - sizes, np.outer(sizes, sizes), 1.0
    factor = np.repeat(np.sqrt(effects) + 0 * sizes, sizes)
    for residual, noise in zip(residuals, noises, strict=True):
        # Scaled into the range of single precision.
        size = noise.mean() + 1e-300
        sums = (matrix * (residual / size**0.5).astype(np.float32)) @ matrix.T
        variances = (squares * (noise / size).astype(np.float32)) @ squares.T
        each = sums**2 / (variances * np.outer(factor, factor) + 1e-30)
        total, most = (
            f.reduceat(f.reduceat(each, starts), starts, 1) for f in (np.add, np.maximum)
        )
        own = np.minimum(special.chdtrc(df, total), df * special.chdtrc(1, most))
        least = np.minimum(least, own)
    return np.asarray(least)
