"""Turn a variable's conditional ranks into scores whose mean is 0 at any covariates.

What a margin has missed is alike in both variables, and would pass for their dependence. So each
score is regressed once more, with far less penalty than would predict best. The product of two
such residuals is biased only by the product of what both regressions miss (Shah and Peters 2020).

Every array is by (column, row).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.lesson import Ranked
from ckt_dask.margins.scores.quick import Placed
from ckt_dask.margins.scores.smoother import Smoother
from ckt_dask.margins.scores.waves import Basis, Spacing, waves_of
from ckt_dask.measures.forms import MOST_SCORES, Scores

# The likeliest penalties are divided by this. More removes more bias, and costs power. Set on
# benchmarks/independence.py, as are the next two.
_UNDERSMOOTHING = 5
# A location or an index gets so many waves for each cube root of the rows, and at most so many.
_WAVES_PER_ROOT, _MOST_WAVES = 0.8, 16
# Steps and an index are sought from so many rows on, for each number.
_ROWS_TO_SEARCH = 25
# The precision of an index before it is refined. A variable that ignores it leaves it be.
_STEADYING = 50
# For each row, a column has this penalty, which is just above the rounding of single precision.
_RIDGE = 1e-5
# A tied variable's noise is measured in bins of its location, with so many rows and no more bins.
_ROWS_PER_BIN, _MOST_BINS = 40, 16


@dataclass(frozen=True)
class OwnColumns:
    """What waves of single covariates miss most often, as one variable shows it.

    Those are waves of its `location`; the clearest step along each number, at these `cuts` of
    their ranks; and waves of the `index` of their normal scores that moves it most.
    """

    location: Spacing
    n_waves: int
    cuts: Array | None
    index: Array | None

    def along_index(self, basis: Basis) -> Array | None:
        """About each row's rank in it."""
        return None if self.index is None else special.ndtr(self.index @ basis.normal)

    def at(self, basis: Basis, location_ranks: Array) -> Array:
        parts = [waves_of(location_ranks, self.n_waves)]
        if self.cuts is not None:
            parts.append(basis.ranks > self.cuts[:, None])
        if (places := self.along_index(basis)) is not None:
            parts.append(waves_of(places, self.n_waves))
        return np.concatenate(parts)


@dataclass(frozen=True)
class Centring:
    """The regression of one variable's scores, for any rows.

    Attributes
    ----------
    coef, own_coef, of_cells : by score, on the basis, on the `own` columns and for each cell.
    mix : by (score, residual). It takes the earlier scores out of each, so that a dependence of one
        form does not also show in the next.
    variances : by (score, bin of the location), or in one bin for a variable without ties.
    left, n_beyond : the share of each direction that stays in the residuals, and the degrees of
        freedom outside those.
    """

    own: OwnColumns
    coef: Array
    own_coef: Array
    of_cells: Array
    mix: Array
    variances: Array
    left: Array
    n_beyond: float

    def __call__(self, placed: Placed, basis: Basis) -> Scores:
        location_ranks = self.own.location(placed.location)
        residuals = _raw_scores(placed, len(self.coef))
        residuals -= self.coef @ basis.columns
        residuals -= self.own_coef @ self.own.at(basis, location_ranks)
        residuals -= self.of_cells.take(basis.cell, axis=1)
        return self.scores(self.mix @ residuals, location_ranks)

    def scores(self, residuals: Array, location_ranks: Array) -> Scores:
        n_bins = self.variances.shape[1]
        variances = self.variances
        if n_bins > 1:
            variances = variances[:, _bin(location_ranks, n_bins)]
        return Scores(residuals, variances.astype(np.float32))

    def inflation(self, other: "Centring", n_rows: int) -> float:
        """How many times the variance of two residuals' summed products exceeds their squares.

        Both regressions have used up the same directions of these `n_rows`, so fewer are left to
        average over.
        """
        n_beyond = max(min(self.n_beyond, other.n_beyond), 1)
        first, second = self.left**2, other.left**2
        shared = n_beyond + first @ second
        return n_rows * shared / (n_beyond + first.sum()) / (n_beyond + second.sum())


class Centrer:
    """Fits the centrings of any variables on one smoother's rows."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother
        self.basis = smoother.basis

    def fit(self, variable: Ranked, placed: Placed, n_steps: int = 0) -> tuple[Centring, Scores]:
        """Also gives the scores of these rows. The index is refined in `n_steps`."""
        smoother, basis = self.smoother, self.basis
        raw = _raw_scores(placed, min(len(variable.values) - 1, MOST_SCORES))
        spacing, location_ranks = Spacing.with_ranks(placed.location)
        own = self._own_columns(variable, placed, spacing, n_steps)
        own_columns = own.at(basis, location_ranks)

        responses = np.concatenate([variable.scores[None], raw, own_columns], dtype=np.float32)
        centred = smoother.centred(responses)
        effects = smoother.effects(centred)
        # A direction counts if it moves the variable, or what is left of its level or its size.
        telling = range(1 + min(len(raw), 2))
        noises = [smoother.noise(centred[j], effects[j]) for j in telling]
        penalties = np.min(list(map(smoother.ridge.penalties, effects, noises)), axis=0)
        kept = smoother.ridge.kept(penalties / _UNDERSMOOTHING)

        # The own columns have no penalty, and are fitted beside the directions by elimination.
        of_raw, of_own = slice(1, 1 + len(raw)), slice(1 + len(raw), None)
        products = centred @ centred[of_own].T
        crossed = products - (kept * effects) @ effects[of_own].T
        inverse = np.linalg.inv(crossed[of_own] + _RIDGE * raw.shape[1] * np.eye(len(own_columns)))
        own_coef = (crossed[of_raw] @ inverse).astype(np.float32)
        coef = smoother.coefficients(kept * (effects[of_raw] - own_coef @ effects[of_own]))
        squares = products[of_own] - (kept * (2 - kept) * effects[of_own]) @ effects[of_own].T
        n_beyond = smoother.n_beyond - float(np.sum(inverse * squares))

        residuals = raw - coef @ basis.columns - own_coef @ own_columns
        of_cells = smoother.cell_means(residuals)
        residuals -= of_cells.take(basis.cell, axis=1)
        # A cell that these rows lack gets the mean of the others.
        of_cells = np.column_stack([of_cells, of_cells.mean(axis=1)])
        mix = _orthogonalising(residuals)
        residuals = mix @ residuals
        variances = _variances(residuals, location_ranks, variable.tied)
        centring = Centring(own, coef, own_coef, of_cells, mix, variances, 1 - kept, n_beyond)
        return centring, centring.scores(residuals, location_ranks)

    def _own_columns(
        self, variable: Ranked, placed: Placed, location: Spacing, n_steps: int
    ) -> OwnColumns:
        n_numbers, n_spare = len(self.basis.ranks), self.smoother.n_spare
        n_waves = int(min(_WAVES_PER_ROOT * n_spare ** (1 / 3), _MOST_WAVES))
        searches = n_numbers > 0 and n_spare >= _ROWS_TO_SEARCH * n_numbers
        cuts = self._cuts(placed.rising.astype(np.float32)) if searches else None
        index = None
        if searches and n_numbers > 1:
            whitening, white = self._whitened
            direction = _telling_direction(variable.scores.astype(np.float32), white)
            for _ in range(n_steps):
                direction = _refined(direction, variable.scores, white, n_waves)
            index = direction @ whitening
        return OwnColumns(location, n_waves, cuts, index)

    def _cuts(self, residual: Array) -> Array:
        """By number. A smooth fit through a step leaves a running sum that peaks right at it."""
        sums = np.cumsum((residual - residual.mean()).take(self.orders), axis=1)
        peaks = np.argmax(np.abs(sums[:, :-1]) * self._is_edge, axis=1)
        numbers = np.arange(len(peaks))
        return self.basis.ranks[numbers, self.orders[numbers, peaks]]

    @cached_property
    def orders(self) -> Array:
        """The rows in the order of each number."""
        return np.argsort(self.basis.ranks, axis=1)

    @cached_property
    def _is_edge(self) -> Array:
        return np.diff(np.take_along_axis(self.basis.ranks, self.orders, axis=1), axis=1) > 0

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """The matrix that makes the numbers' normal scores uncorrelated, and what it gives."""
        normal = self.basis.normal - self.basis.normal.mean(axis=1, keepdims=True, dtype=float)
        values, vectors = np.linalg.eigh(normal @ normal.T / normal.shape[1])
        whitening = (vectors / np.sqrt(values + 1e-3)).T
        return whitening, (whitening @ normal).astype(np.float32)


def _telling_direction(scores: Array, white: Array) -> Array:
    """That of the `white` columns in which a variable's level and size slope and curve the most.

    The curvature gives Li's (1992) principal Hessian direction.
    """
    slope = white @ scores / len(scores)
    residual = scores - scores.mean() - slope @ white
    telling = np.outer(slope, slope) / (residual.var() + 1e-12)
    for response in (residual, np.abs(residual)):
        weighted = white * ((response - response.mean()) / (response.std() + 1e-12))
        slope, curvature = weighted.mean(axis=1), weighted @ white.T / len(scores)
        telling += np.outer(slope, slope) + curvature @ curvature / 2
    return np.linalg.eigh(telling)[1][:, -1]


def _refined(direction: Array, scores: Array, white: Array, n_waves: int) -> Array:
    """One Gauss-Newton step of a single-index regression, for a variable's level and its size."""

    def columns(index: Array) -> Array:
        return np.vstack([np.ones(len(index)), waves_of(special.ndtr(index), n_waves)]).T

    index = direction @ white
    at_index = columns(index)
    slopes = (columns(index + 0.01) - at_index) / 0.01
    precision, pull = _STEADYING * np.eye(len(white)), np.zeros(len(white))
    inverse = np.linalg.pinv(at_index.T @ at_index, hermitian=True)
    response = scores
    for _ in ("level", "size"):
        coef = inverse @ (response @ at_index)
        residual = response - at_index @ coef
        moves = white * (slopes @ coef)
        precision += moves @ moves.T / (residual.var() + 1e-12)
        pull += moves @ residual / (residual.var() + 1e-12)
        response = np.abs(residual)
    direction = direction + np.linalg.solve(precision, pull)
    return direction / np.linalg.norm(direction)


def _raw_scores(placed: Placed, count: int) -> Array:
    """The rising score, its size, and then quicker waves of the rank."""
    scores = waves_of(placed.ranks, count)
    scores[0] = placed.rising
    scores[1:2] = np.abs(placed.rising)
    return scores


def _orthogonalising(residuals: Array) -> Array:
    """The matrix of Gram and Schmidt's process, which leaves the first residual as it is."""
    gram = residuals @ residuals.T + _RIDGE * residuals.shape[1] * np.eye(len(residuals))
    lower = np.linalg.cholesky(gram)
    return np.linalg.inv(lower / np.diag(lower)).astype(np.float32)


def _variances(residuals: Array, location_ranks: Array, tied: bool) -> Array:
    """A rare event's variance is far larger where it is likely."""
    if not tied:
        return np.mean(residuals**2, axis=1, keepdims=True)
    n_bins = int(np.clip(len(location_ranks) / _ROWS_PER_BIN, 1, _MOST_BINS))
    part = _bin(location_ranks, n_bins)
    sums = np.array([np.bincount(part, own, n_bins) for own in residuals**2])
    return sums / np.maximum(np.bincount(part, minlength=n_bins), 1)


def _bin(ranks: Array, n_bins: int) -> Array:
    return (ranks * n_bins).astype(np.int64)
