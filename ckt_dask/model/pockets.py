"""Small boxes of one or two covariates in which tau differs. Slow waves would average them away."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import sum_in_table
from ckt_dask.loops.searching import count_below
from ckt_dask.model.curves.waves import Waves
from ckt_dask.model.score_tests import WaveScores
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.support import quantiles
from ckt_dask.rows.tables import Points

# A number's bins end at these shares of the rows. They halve towards the tails.
_TAIL = 2.0 ** np.arange(-12, -5)
_SHARES = np.r_[_TAIL, np.arange(1, 32) / 32, 1 - _TAIL[::-1]]
# A box holds at least so many rows' information, for its sum to be normal far into the tails, and
# at most this share of them: the waves see a larger one.
FEWEST_ROWS, _LARGEST_SHARE = 300, 1 / 16
_MOST_CELLS = 50_000

# One covariate, or two.
Term = tuple[int, ...]


@dataclass(frozen=True)
class Bins:
    """The `edges` of each numeric covariate. A category has a bin for each label."""

    waves: Waves
    edges: tuple[Array, ...]

    @classmethod
    def of(cls, waves: Waves, points: Points, weight: Array) -> "Bins":
        edges = []
        for z, values in zip(points.z.T[: waves.n_axes], waves.support.values, strict=False):
            edges.append(values[:-1] if len(values) else np.unique(quantiles(z, weight, _SHARES)))
        return cls(waves, tuple(edges))

    @property
    def sizes(self) -> list[int]:
        return [*(len(own) + 1 for own in self.edges), *(self.waves.codes.max(axis=0) + 1).tolist()]

    @property
    def terms(self) -> list[Term]:
        sizes = self.sizes
        couples = combinations(range(len(sizes)), 2)
        fitting = ((a, b) for a, b in couples if sizes[a] * sizes[b] <= _MOST_CELLS)
        return [*((j,) for j in range(len(sizes))), *fitting]

    def __call__(self, points: Points) -> list[Array]:
        numbers = zip(points.z.T, self.edges, strict=False)
        bins = [count_below(np.ascontiguousarray(z), edges) for z, edges in numbers]
        return bins + [codes[points.level] for codes in self.waves.codes.T]

    def cells(self, bins: list[Array], term: Term) -> Array:
        """Each row's place in a term's table, once that is flattened."""
        return (
            bins[term[0]] if len(term) == 1 else bins[term[0]] * self.sizes[term[1]] + bins[term[1]]
        )

    def tables(self, bins: list[Array], values: list[Array]) -> dict[Term, Array]:
        """For each term: the sums of the `values`, by (value, bin) or by (value, bin, bin)."""
        tables, sizes = {}, self.sizes
        for term in self.terms:
            shape = [sizes[j] for j in term]
            step = shape[-1] * (len(term) - 1)
            sums = sum_in_table(prod(shape), bins[term[0]], step, bins[term[-1]], values)
            tables[term] = sums.reshape(len(values), *shape)
        return tables


class Pocket(NamedTuple):
    """`size` is in squared standard errors, and `pvalue` is Bonferroni's bound over all boxes.

    `bins` has the first and the last bin of each covariate in the term.
    """

    pvalue: float
    size: float
    term: Term
    bins: tuple[tuple[int, int], ...]


def find_pockets(
    bins: Bins, tables: dict[Term, Array], n_rows: float, freedom: float = 1e9
) -> list[Pocket]:
    """The best boxes, no two with a covariate in common. The tables hold residuals and variances.

    `n_rows` is the effective number behind them, and `freedom` the variances' degrees of freedom.
    """
    found = []
    for term, table in tables.items():
        if (total := table[1].sum()) <= 0:
            continue
        sums = np.array([table[0] - table[1] * table[0].sum() / total, table[1] / total])
        kept = []
        for axis, j in enumerate(term, 1):
            spans = _spans(table.shape[axis], j < bins.waves.n_axes)
            own = table[1].sum(axis=2 - axis) if len(term) == 2 else table[1]
            kept.append(spans[spans @ own <= total / 2])
            sums = np.moveaxis(np.moveaxis(sums, axis, -1) @ kept[-1].T, -1, axis)
        fair = (sums[1] * n_rows >= FEWEST_ROWS) & (sums[1] <= _LARGEST_SHARE)
        if fair.any():
            residual, share = sums[:, fair]
            sizes = residual**2 / (total * share * (1 - share))
            best = zip(kept, np.argwhere(fair)[sizes.argmax()], strict=True)
            ends = tuple(tuple(np.flatnonzero(spans[i])[[0, -1]].tolist()) for spans, i in best)
            pvalue = len(sizes) * special.fdtrc(1, min(freedom, 1e9), sizes.max())
            found.append(Pocket(pvalue, float(sizes.max()), term, ends))
    pockets = list[Pocket]()
    # A pocket also shows, more faintly, in each other term that has one of its covariates.
    for pocket in sorted(found, key=lambda own: (own.pvalue, -own.size)):
        if not any({*pocket.term} & {*own.term} for own in pockets):
            pockets.append(pocket._replace(pvalue=pocket.pvalue * len(found)))
    return pockets


def may_have_pockets(scores: Scores) -> bool:
    return _effective_rows(scores) * _LARGEST_SHARE >= FEWEST_ROWS


def _effective_rows(scores: Scores) -> float:
    return float(np.sum(scores.moments.n_rows * scores.moments.informative))


def cell_bins(scores: Scores, waves: Waves) -> Bins:
    return Bins.of(waves, scores.moments.points, scores.moments.n_rows[0])


def tau_by_waves(scores: Scores, tested: WaveScores) -> Array:
    information = tested.information[0]
    ridge = (1e-7 * information[0, 0] + TINY) * np.eye(len(information))
    return tested.basis.columns(scores.points) @ np.linalg.solve(
        information + ridge, tested.score[0]
    )


def pockets_of_cells(scores: Scores, tested: WaveScores, waves: Waves) -> list[Pocket]:
    """In what the waves of one curve's tests leave of its cells."""
    if not may_have_pockets(scores):
        return []
    rows, information, covariance = scores.moments, tested.information[0], tested.covariance
    gain, fitted = 1 / scores.inflation(np.zeros(1))[0], tau_by_waves(scores, tested)
    weight = gain[scores.region] * scores.weight[0]
    residual = gain[scores.region] * scores.signed[0] - weight * fitted
    own = gain[rows.region] ** 2 * rows.observed(scores.mean_tau[:, None])[0]
    # The noise of the slowest waves, where that is most, has what groups and time add.
    slow = (tested.basis.turns <= 2) & (np.diag(information) > 1e-5 * information[0, 0])
    noise = np.max(np.diag(covariance.sandwich[0])[slow] / np.diag(information)[slow])
    effect = max(noise * weight.sum() / max(own.sum(), TINY), 1) if scores.units else 1.0
    bins = cell_bins(scores, waves)
    tables = bins.tables(bins(scores.points), [residual, weight * own.sum() / weight.sum()])
    for term, (squares,) in bins.tables(bins(rows.points), [own]).items():
        tables[term][1] = effect * np.maximum(tables[term][1], squares)
    return find_pockets(
        bins, tables, _effective_rows(scores) / effect, covariance.degrees_of_freedom[0]
    )


@cache
def _spans(n_bins: int, ordered: bool) -> Array:
    """By (span, bin): runs of 1, 2, 4, ... bins that overlap by half, and all that reach an end."""
    if not ordered:
        return np.eye(n_bins)
    ends = {(0, i) for i in range(1, n_bins)} | {(i, n_bins) for i in range(1, n_bins)}
    for length in (2**power for power in range(n_bins.bit_length())):
        ends |= {(i, i + length) for i in range(0, n_bins - length + 1, max(length // 2, 1))}
    low, high = np.array(sorted(ends)).T[:, :, None]
    return 1.0 * ((low <= np.arange(n_bins)) & (np.arange(n_bins) < high))
