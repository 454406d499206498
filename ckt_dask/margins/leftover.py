"""What the margins have left over, as rows that are near in all the regressors show it.

One row's score cannot foretell another's, unless both have some of the same margin left. As in a
variogram, what two rows share fades with their distance, and what counts is its size at none.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import hilbert_keys
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.midranks import space_of, standardised
from ckt_dask.margins.model import Margins
from ckt_dask.rows.tables import Rows

# Rows this close in the input, or within this part of all the time, may share noise. They tell
# nothing about the margins.
_TOO_CLOSE = 8
_MEMORY = 1 / 12
# Each row meets so many later ones, and those pairs are pooled up to these quantiles of distance.
_LAGS = 16
_RINGS = 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 0.9
# What is shared fades as exp(-(d / length) ** power). A rough margin, as of a tree, has the first
# power and a smooth one the second, with these prior chances. More of the first covers more real
# margins, and gives a wave a needlessly wide interval (benchmarks/margins.py).
_POWERS = np.array([0.5, 2.0])
_CHANCES_OF_POWERS = np.array([0.9, 0.1])
# The squared lengths run between these multiples of the inner and the outer ring's.
_SHORTEST = 0.3
_LONGEST = 4
_N_LENGTHS = 7
# The shares of a score's variance that are weighed, and the prior's median for each root of the
# rows. A larger median heeds fainter signs, and widens the intervals of margins that are exact.
_SHARES = np.geomspace(2e-6, 0.9, 48)
_TYPICAL_SHARE = 0.07
# The penalties' own figure is an expectation, and a kink leaves about so many times as much.
_BEYOND_SHRINKING = 1.5
# In standard errors. Chance reaches that in about one variable of a thousand.
_CLEARLY = 3.5
# Chance reaches this in none of a test's thousands of sums.
_BEYOND_DOUBT = 5
_MOST_AXES = 40
_MOST_LOCATIONS = 8
_BINS = 16
_COUPLES_AT_ONCE = 1000


def doubts(
    rows: Rows,
    y: Array,
    locations: Array,
    fits: Sequence[Margins],
    couples: Array,
    partners: Array | None,
    n_rows: int,
) -> tuple[Array, Array]:
    """By couple: the standard error of the tau that its margins leave, and the part that shows.

    The columns of `y` have had the `fits` removed, which gave their `locations`. The `rows` are
    a sample of `n_rows`. If rows pair with neighbours, `partners` has the regressors of one for
    each of the first rows, and what two such rows share cancels.
    """
    tied = np.concatenate([fit.tied for fit in fits])
    scores = standardised(y, locations, tied, rows.match)
    correlation = np.clip((scores.T @ scores)[*couples.T] / len(scores), -1, 1)
    room = 1 - 2 / np.pi * np.arcsin(np.abs(correlation))
    correlation = correlation.clip(-0.9999, 0.9999)
    shown = np.zeros(len(couples))
    if rows.match is None:
        regressors = fits[0].regressors
        spaces = _spaces(regressors, rows, locations, partners)
        views = _views(regressors.unclocked(rows), scores, spaces)
        shown = _shown(views, couples, correlation, n_rows)

    shrunk = np.array([fit.shrunk for fit in fits for _ in fit.margins])[couples].mean(axis=1)
    sensitivity = np.sqrt((1 + correlation**2) / (1 - correlation**2) / np.pi)
    by_shrinking = special.erf(_BEYOND_SHRINKING * shrunk * sensitivity)
    # Where the noise spans only a few rows, both variables' ranks follow the rows' own spacing.
    by_spacing = locations.std(axis=0)[couples].min(axis=1) / 2 / len(rows)
    # Any error in a margin would have spoilt a perfect order.
    expected = np.minimum(np.hypot(by_shrinking, by_spacing), room / 2)
    return np.hypot(shown, expected), shown


def doubts_of_scores(
    rows: Rows,
    scores: Array,
    locations: Array,
    regressors: Regressors,
    lines: Array,
    couples: Array,
    n_rows: int,
) -> Array:
    """By couple of `scores`, which are by (row, score): the standard error of their correlation.

    That is the part of `doubts` that shows. Neighbours are also sought along each of the `lines`,
    which holds the rows' places between 0 and 1.
    """
    scores = scores / np.maximum(scores.std(axis=0), 1e-12)
    correlation = (scores.T @ scores / len(scores))[*couples.T].clip(-0.9999, 0.9999)
    spaces = list(_spaces(regressors, rows, locations, None))
    spaces += [(own[:, None].astype(np.float32).clip(max=0.999999), None) for own in lines]
    views = _views(regressors.unclocked(rows), scores, spaces)
    of_tau = _shown(views, couples, correlation, n_rows)
    # Where one score has much left and the other little, the shift falls between two `_SHARES`.
    measured = [view.clearly_shared(couples) for view in views]
    return np.max([of_tau * np.pi / 2 * np.sqrt(1 - correlation**2), *measured], axis=0)


def _views(
    rows: Rows, scores: Array, spaces: Iterable[tuple[Array, Array | None]]
) -> list["_View"]:
    """Of those `spaces` in which any two rows may meet."""
    views = (_View.of(rows, scores, *space) for space in spaces)
    return [view for view in views if view is not None]


def _shown(views: list["_View"], couples: Array, correlation: Array, n_rows: int) -> Array:
    """As `_shift`, for any number of couples, and 0 with no view."""
    shown = np.zeros(len(couples))
    for start in range(0, len(couples) if views else 0, _COUPLES_AT_ONCE):
        run = slice(start, start + _COUPLES_AT_ONCE)
        shown[run] = _shift(views, couples[run], correlation[run], n_rows)
    return shown


def is_foretold(rows: Rows, y: Array, locations: Array, fit: Margins) -> bool:
    """Whether neighbours clearly agree in what a `fit` leaves of any one variable."""
    scores = standardised(y, locations, fit.tied, rows.match)
    space = next(_spaces(fit.regressors, rows, locations, None))
    view = _View.of(fit.regressors.unclocked(rows), scores, *space)
    if view is None or rows.match is not None:
        return False
    variances = np.outer(view.information, np.diag(view.kurtosis))
    return bool(np.any(np.einsum("wii->wi", view.products) > _CLEARLY * np.sqrt(variances)))


def _spaces(
    regressors: Regressors, rows: Rows, locations: Array, partners: Array | None
) -> Iterator[tuple[Array, Array | None]]:
    """The rows' places, and some rows' squared distances from their partners.

    The regressors first count alike, and then by how far each moves the locations. Among many no
    row has neighbours, but what is left tends to lie along those that matter.
    """
    matrix = regressors(rows)
    if partners is not None:
        matrix = np.vstack([matrix, partners])
    space = space_of(regressors.with_cycles(matrix))[:, :_MOST_AXES].astype(np.float32)
    own, others = np.split(space, [len(rows)])
    stretches = [np.ones(space.shape[1], np.float32)]
    if space.shape[1] > 2:
        some = locations[:, :_MOST_LOCATIONS]
        centred = some - some.mean(axis=0)
        bins = (own.T * _BINS).astype(np.int64)
        sums = [[np.bincount(along, x, _BINS) for x in centred.T] for along in bins]
        effect = np.linalg.norm(sums, axis=(1, 2)) + 1e-9
        stretches.append((effect / effect.max()).astype(np.float32))
    steps = (others - own[: len(others)]) ** 2
    for stretch in stretches:
        yield own * stretch, None if partners is None else steps @ stretch**2


@dataclass(frozen=True)
class _View:
    """What neighbours in one space share, for each way in which that may fade.

    Attributes
    ----------
    products : by (way, variable, variable), the neighbours' products, weighed by their nearness.
    n_pairs : by way, the sum of those weights.
    information : by way, the variance of such a sum for normal scores.
    kurtosis : by (variable, variable), how many times heavy tails, groups and time raise that.
    chances : by way, its prior chance.
    felt : by way, the part that does not cancel between a row and its partner.
    """

    products: Array
    n_pairs: Array
    information: Array
    kurtosis: Array
    chances: Array
    felt: Array

    @classmethod
    def of(
        cls, rows: Rows, scores: Array, space: Array, to_partner: Array | None
    ) -> "_View | None":
        """None if no two rows may meet."""
        order, distances = _neighbours(rows, space)
        if not (rings := list(_rings(distances))):
            return None
        scores = scores[order].astype(np.float32)
        sums = np.array([scores.T @ (pairs @ scores) for pairs, _ in rings], float)
        counts = np.array([pairs.nnz for pairs, _ in rings])
        radii = np.array([radius for _, radius in rings])
        widest = rings[counts.argmax()][0]
        squares = (scores**2).T @ (widest @ scores**2) / widest.nnz
        kurtosis = np.maximum((squares + squares.T) / 2, 1)
        kurtosis *= _design_effect(rows.take(order), scores, [pairs for pairs, _ in rings])

        outer = max(radii[-1], 1e-12)
        shortest = max(_SHORTEST * radii[0], outer / 1000)
        lengths = np.geomspace(shortest, _LONGEST * outer, _N_LENGTHS)

        def nearness(squared_distances: Array) -> Array:
            relative = squared_distances / lengths[:, None]
            return np.vstack([np.exp(-(relative ** (power / 2))) for power in _POWERS])

        weights = nearness(radii)
        felt = np.ones(len(weights))
        if to_partner is not None:
            felt -= nearness(to_partner).mean(axis=1)
        products = np.tensordot(weights, (sums + sums.mT) / 2, 1)
        chances = _CHANCES_OF_POWERS.repeat(_N_LENGTHS)
        return cls(products, weights @ counts, weights**2 @ counts, kurtosis, chances, felt)

    def clearly_shared(self, couples: Array) -> Array:
        """By couple: the correlation of one score with a neighbour's other one, if it is clear."""
        products = np.abs(self.products[:, *couples.T])
        errors = np.sqrt(np.outer(self.information, self.kurtosis[*couples.T]))
        means = products / np.maximum(self.n_pairs, 1e-12)[:, None]
        return np.max(means * (products > _BEYOND_DOUBT * errors), axis=0)

    def log_likelihood(self, couples: Array, correlation: Array) -> Array:
        """By (way, sum or difference of two scores, couple, share of its variance that is left)."""
        first, second = couples.T
        own = self.products[:, first, first] + self.products[:, second, second]
        signs = np.array([[1], [-1]])
        score = own[:, None] / 2 + signs * self.products[:, None, first, second]
        score /= 1 + signs * correlation
        each = [self.kurtosis[a, b] for a, b in ((first, first), (first, second), (second, second))]
        kurtosis = np.max(each, axis=0)[:, None]
        information = self.information[:, None, None, None]
        return (score[..., None] - information * _SHARES / 2) * _SHARES / kurtosis


def _design_effect(rows: Rows, scores: Array, rings: list[sparse.coo_array]) -> float:
    """The pairs between the same two groups or runs of time rise and fall together."""
    if rows.group is None and rows.stretch is None:
        return 1.0
    first, second = (np.concatenate([pairs.coords[end] for pairs in rings]) for end in (0, 1))
    effect = 1.0
    for label in (rows.group, None if rows.stretch is None else rows.units()):
        if label is None:
            continue
        unit = np.unique(label, return_inverse=True)[1]
        ends = np.sort([unit[first], unit[second]], axis=0)
        block = np.unique(ends[0] * len(rows) + ends[1], return_inverse=True)[1]
        for score in scores.T[:_MOST_LOCATIONS]:
            products = score[first] * score[second]
            products -= products.mean()
            squares = np.sum(np.bincount(block, products) ** 2)
            effect = max(effect, float(squares / (products @ products + 1e-20)))
    return effect


def _neighbours(rows: Rows, space: Array) -> tuple[Array, Array]:
    """The rows' order along a Hilbert curve, and by (row, lag) the squared distance to a later one.

    That is infinite for rows that may share noise: in a group, near in time, or side by side.
    """
    n_rows, n_axes = space.shape
    bits = min(40 // n_axes, int(np.log2(n_rows)) // n_axes + 3)
    grid = np.ascontiguousarray((space.T * 2**bits).astype(np.int64))
    keys = hilbert_keys(grid, bits) if n_axes > 1 else grid[0]
    # Rows at one point come in a random order.
    order = np.argsort(keys << 20 | np.random.default_rng(0).integers(1 << 20, size=n_rows))
    places = space.T.take(order, axis=1)
    position = rows.position[order]
    group, stretch = (None if own is None else own[order] for own in (rows.group, rows.stretch))
    memory = 0 if stretch is None else _MEMORY * np.ptp(stretch)

    distances = np.full((_LAGS, n_rows), np.inf, np.float32)
    for lag in range(1, min(_LAGS + 1, n_rows)):
        step = places[:, lag:] - places[:, :-lag]
        fair = np.abs(position[lag:] - position[:-lag]) > _TOO_CLOSE
        if group is not None:
            fair &= group[lag:] != group[:-lag]
        if stretch is not None:
            fair &= np.abs(stretch[lag:] - stretch[:-lag]) > memory
        np.copyto(distances[lag - 1, :-lag], np.einsum("ij,ij->j", step, step), where=fair)
    return order, distances.T


def _rings(distances: Array) -> Iterator[tuple[sparse.coo_array, float]]:
    """The pairs by (row, later row) in each ring of distances, and their mean squared distance."""
    n_rows = len(distances)
    some = distances[:: n_rows // 500 + 1]
    some = np.sort(some[np.isfinite(some)])
    if not len(some):
        return
    edges = np.unique(some[(np.array(_RINGS) * len(some)).astype(int)])
    by_lag = distances.T.ravel()
    for low, high in pairwise([-1.0, *edges]):
        inside = np.flatnonzero((low < by_lag) & (by_lag <= high)).astype(np.int32)
        lag = inside // np.int32(n_rows)
        row = inside - lag * np.int32(n_rows)
        entries = np.ones(len(row), np.float32), (row, row + lag + 1)
        yield sparse.coo_array(entries, (n_rows, n_rows)), float(by_lag[inside].mean())


def _shift(views: list[_View], couples: Array, correlation: Array, n_rows: int) -> Array:
    """By couple: the root mean square of the shift in tau, over the posterior.

    A share s of the two scores' sum moves their correlation by -log(1 - s) / 2 on Fisher's scale,
    and one of their difference moves it back. Each has a half-Cauchy prior. They, the way in which
    they fade and the space are integrated out.
    """
    log_likelihood = np.concatenate([view.log_likelihood(couples, correlation) for view in views])
    prior = _SHARES / (1 + n_rows * (_SHARES / _TYPICAL_SHARE) ** 2)
    highest = log_likelihood.max(axis=3)
    posterior = prior * np.exp(log_likelihood - highest[..., None])
    evidence = posterior.sum(axis=3)

    moved = -np.log1p(-_SHARES) / 2
    mean, square = (posterior @ moved**power / evidence for power in (1, 2))
    squared_shift = square.sum(axis=1) - 2 * mean.prod(axis=1)

    chances = np.concatenate([view.chances for view in views])[:, None]
    felt = np.concatenate([view.felt for view in views])[:, None]
    of_ways = special.softmax(np.log(chances) + np.sum(np.log(evidence) + highest, axis=1), axis=0)
    fisher = np.sqrt(np.sum(of_ways * felt**2 * squared_shift.clip(0), axis=0))
    return 2 / np.pi * np.sqrt(1 - correlation**2) * fisher
