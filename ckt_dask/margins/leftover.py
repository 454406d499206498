"""What the margins have left over, as rows that are near in all the regressors show it.

One row's score cannot foretell another's, unless both have some of the same margin left.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import hilbert_keys
from ckt_dask.loops.searching import add_broken_line, find_segments
from ckt_dask.rows.tables import Rows

# Rows this close in the input may share noise, and so tell nothing about the margins.
_TOO_CLOSE = 8
# Each row meets so many others for each fourth root of the rows.
_NEIGHBOURS = 0.7
# Neighbours are taken to share at least this much of what is left, however far apart they lie.
_LEAST_SHARED = 0.25


def midranks(values: Array) -> Array:
    """By column, from 1 on: as SciPy's rankdata, whose stable sort takes several times as long."""
    ranks = np.empty(values.shape[::-1])
    for out, x in zip(ranks, values.T, strict=True):
        order = np.argsort(x)
        ends = np.flatnonzero(np.append(x[order[1:]] != x[order[:-1]], True)) + 1
        counts = np.diff(ends, prepend=0)
        out[order] = np.repeat(ends - (counts - 1) / 2, counts)
    return ranks.T


def standardised(y: Array, locations: Array, tied: Array, match: Array | None = None) -> Array:
    """The variables as ranks of mean 0 and variance 1; a tied one's, given its location.

    Rows that pair within a label are taken about its mean, and a gap is 0.
    """
    if (gaps := np.isnan(y)).any():
        ranks = np.zeros(y.shape)
        for j, known in enumerate(~gaps.T):
            own = y[known][:, [j]], locations[known][:, [j]], tied[[j]]
            if known.any():
                ranks[known, j] = standardised(*own, None if match is None else match[known])[:, 0]
        return ranks
    ranks = midranks(y)
    for j in np.flatnonzero(tied).tolist():
        n_bins = int(np.clip(len(y) / 20, 1, 200))
        part = np.argsort(np.argsort(locations[:, j], kind="stable")) * n_bins // len(y)
        ranks[:, j] -= (np.bincount(part, ranks[:, j]) / np.bincount(part))[part]
    if match is not None:
        label = np.unique(match, return_inverse=True)[1]
        for own in ranks.T:
            own -= (np.bincount(label, own) / np.bincount(label))[label]
    ranks -= ranks.mean(axis=0)
    return ranks / np.maximum(ranks.std(axis=0), 1e-300)


def space_of(matrix: Array, n_knots: int = 256) -> Array:
    """Each regressor's place in [0, 1): about its rank."""
    some = np.sort(matrix[:: len(matrix) // (16 * n_knots) + 1], axis=0)
    places = []
    for x, ordered in zip(matrix.T, some.T, strict=True):
        knots, counts = np.unique(ordered[:: len(ordered) // n_knots + 1], return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        places.append(np.zeros((len(x), 1)))
        add_broken_line(
            places[-1], *find_segments(np.ascontiguousarray(x), knots), ranks[:, None].copy()
        )
    return np.array(places).reshape(-1, len(matrix)).T


@dataclass(frozen=True)
class Neighbours:
    """Rows in `order` along a Hilbert curve, and for each lag which of those rows may meet."""

    order: Array
    fair: dict[int, Array]

    @classmethod
    def of(cls, rows: Rows, space: Array, further: bool = False) -> "Neighbours":
        """Rows of one group or stretch of time never meet. `further` ones skip the nearest."""
        space = space[:, :40]
        bits = min(40 // space.shape[1], int(np.log2(len(rows))) // space.shape[1] + 2)
        keys = hilbert_keys(np.ascontiguousarray((space.T * 2**bits).astype(np.int64)), bits)
        # Rows at one point come in a random order.
        order = np.argsort(keys << 20 | np.random.default_rng(0).integers(1 << 20, size=len(rows)))
        count = max(round(_NEIGHBOURS * len(rows) ** 0.25), 1)
        position = rows.position[order]
        bars = [bar[order] for bar in (rows.group, rows.stretch) if bar is not None]
        fair = {}
        for lag in range(1 + 2 * count * further, min(1 + count + 2 * count * further, len(rows))):
            fair[lag] = np.abs(position[lag:] - position[:-lag]) > _TOO_CLOSE
            for bar in bars:
                fair[lag] &= bar[lag:] != bar[:-lag]
        return cls(order, fair)

    @property
    def n_pairs(self) -> int:
        return max(sum(int(own.sum()) for own in self.fair.values()), 1)

    def around(self, values: Array) -> Array:
        """By (row, column): the sum over the row's later neighbours."""
        ordered, total = np.ascontiguousarray(values[self.order].T), np.zeros(values.shape[::-1])
        for lag, fair in self.fair.items():
            total[:, :-lag] += ordered[:, lag:] * fair
        out = np.empty(values.shape)
        out[self.order] = total.T
        return out

    def foretold(self, values: Array) -> Array:
        """For each centred column: by how many standard errors neighbours agree in it."""
        products = values * self.around(values)
        return products.sum(axis=0) / np.maximum(np.linalg.norm(products, axis=0), 1e-300)


def left_over(
    rows: Rows, scores: Array, couples: Array, space: Array, paired: Array
) -> tuple[Array, Array]:
    """By couple: about how far the margins still move tau, and that figure's standard error.

    `scores` are standardised. With C their covariance between neighbours in all of `space`, and r
    their correlation, C12 adds to r and (C11 + C22) r / 2 takes from it. What also shows between
    rows that are near only in the columns `paired` cancels in a pair.
    """
    correlation = _correlations(scores, couples)
    near = Neighbours.of(rows, space)
    left, error = _shared_by(near, scores, couples, correlation)
    if paired.shape[1]:
        further = Neighbours.of(rows, paired, further=True)
        cancelled, noise = _shared_by(further, scores, couples, correlation)
        left = left - cancelled
        error = np.hypot(error, noise)
    # Neighbours share only a part of what is left: as much as of a wave in two regressors.
    waves = np.cos(2 * np.pi * space[:, :4])
    waves = waves * np.roll(waves, 1, axis=1) if waves.shape[1] > 1 else waves
    waves -= waves.mean(axis=0)
    shared = np.sum(waves * near.around(waves)) / near.n_pairs / (waves.var(axis=0).sum() + 1e-9)
    factor = 2 / np.pi / np.sqrt(1 - correlation**2) / max(shared, _LEAST_SHARED)
    return factor * left, factor * error


def _shared_by(
    near: Neighbours, scores: Array, couples: Array, correlation: Array
) -> tuple[Array, Array]:
    """By couple: C12 - (C11 + C22) r / 2 between these neighbours, and its standard error.

    A row's part in it is (p12 + p21 - r p11 - r p22) / 2, where pij is its score i times the sum of
    its neighbours' scores j. Its square is multiplied out, so that one matrix product serves
    all couples.
    """
    around = near.around(scores) / near.n_pairs
    own = scores * around
    first, second = couples.T

    def both_ways(matrix: Array) -> Array:
        return matrix[first, second] + matrix[second, first]

    totals = own.sum(axis=0)
    left = both_ways(scores.T @ around) - correlation * (totals[first] + totals[second])
    of_own = own.T @ own
    crossed = both_ways((scores**2).T @ around**2) + both_ways(of_own)
    mixed = both_ways((own * scores).T @ around) + both_ways((own * around).T @ scores)
    straight = np.diag(of_own)[first] + np.diag(of_own)[second] + both_ways(of_own)
    squares = crossed - 2 * correlation * mixed + correlation**2 * straight
    return left / 2, np.sqrt(squares.clip(0)) / 2


def shift_by_shrinking(shrunk: Array, scores: Array, couples: Array) -> Array:
    """By couple: the tau that a share `shrunk` of the noise's variance adds, if left in both."""
    squared = _correlations(scores, couples) ** 2
    return special.erf(shrunk / np.sqrt(np.pi) * np.sqrt((1 + squared) / (1 - squared)))


def _correlations(scores: Array, couples: Array) -> Array:
    return np.clip((scores.T @ scores)[*couples.T] / len(scores), -0.99, 0.99)
