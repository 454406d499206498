"""Shrink each couple's curve to the mean curve, and the matrix to one of equal correlations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ckt_dask.copulas.elliptical import correlation_of, floored
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix, list_couples
from ckt_dask.risk.matrices import squares
from ckt_dask.rows.tables import Points

_MOST_TAU = 0.9999
# No eigenvalue falls below this share of what the matrix's usual conditioning suggests. A larger
# share would hide a real hedge, and a smaller one lets an optimiser bet on noise.
_FLOOR_SHARE, _LEAST_FLOOR = 0.5, 1e-3
_ONE_ERROR = 0.6827
# From this correlation on, a variable may be a rounded copy of another, which has no say in the
# pull. A lower one would tie real neighbours together, such as a yield curve's.
_COPY = 0.98


@dataclass(frozen=True)
class Shrinkage:
    """For the `live` variables of a matrix, which are those that vary.

    By curve, on Fisher's scale: its `level`, and the share of its `own` moves that it keeps. For
    the rest it follows the mean curve's moves about `mean_level`, by the share `common`. The matrix
    then moves to equal correlations by the share `pull`. A copy of another variable moves as that
    one does: `originals` has each variable's own number, or that of the first one that it copies.

    The pull is chosen on the levels, and says nothing of how couples part along the covariates. So
    it `spares_departures` from the mean curve, except in a fit that an earlier release saved.

    The levels are of tau, also where the matrix's `measure` is rho.
    """

    live: Array
    curve_of: Array
    centre: Array
    level: Array
    own: Array
    mean_level: float
    common: float
    pull: float
    originals: Array | None = None
    measure: str = "kendall"
    spares_departures: bool = False

    def __post_init__(self) -> None:
        # These may come from a file.
        width, each = len(self.live), self.centre.shape
        if not (
            self.curve_of.shape == (width * (width - 1) // 2,)
            and each == self.level.shape == self.own.shape
            and np.isfinite([*self.own, self.mean_level, self.common, self.pull]).all()
        ):
            raise ValueError("the shrinkage does not fit the couples")

    def __call__(self, matrix: FittedMatrix, points: Points) -> Array:
        """By (point, live variable, live variable). A missing covariate gives the usual matrix."""
        complete = (points.level >= 0) & ~np.isnan(points.z).any(axis=1)
        shared = np.zeros((len(points), 1))
        departures = np.zeros((len(points), len(self.level)))
        if complete.any():
            shared[complete], departures[complete] = self._moves(matrix, points.take(complete))
        before_pull = np.nan_to_num(self.level) + shared
        if not self.spares_departures:
            before_pull += departures
        rho = self._pulled(_correlation(before_pull)[:, self.curve_of] + self._repair)
        if self.spares_departures and self.own.any():
            pulled = _fisher(2 / np.pi * np.arcsin(rho.clip(-1, 1)))
            rho = _correlation(pulled + departures[:, self.curve_of])
        return self.conditioned(squares(rho, len(self.live)))

    def conditioned(self, stack: Array) -> Array:
        """The floor falls with the closest couple's distance, so that a real hedge is kept."""
        if len(self.live) == 2:
            return floored(stack, np.full(len(stack), 1e-4))
        least, room = self._usual_conditioning
        floor = _FLOOR_SHARE * least * np.minimum(_room(stack) / room, 1)
        return floored(stack, np.maximum(floor, _LEAST_FLOOR))

    @cached_property
    def usual(self) -> Array:
        """The matrix at the curves' levels."""
        rho = _correlation(np.nan_to_num(self.level))[self.curve_of]
        return squares(self._pulled((rho + self._repair)[None]), len(self.live))[0]

    @cached_property
    def axes(self) -> Array:
        """The usual matrix's eigenvectors as columns, the main factor first."""
        return np.ascontiguousarray(np.linalg.eigh(self.usual)[1][:, ::-1])

    def widened(self, correlation: Array) -> "Shrinkage":
        """For other variables with these correlations, which all follow this one's mean curve."""
        level = _fisher(2 / np.pi * np.arcsin(correlation[np.triu_indices(len(correlation), 1)]))
        live, each = np.arange(len(correlation)), np.arange(len(level))
        return replace(
            self, live=live, curve_of=each, centre=level, level=level, own=0 * level, originals=None
        )

    def _moves(self, matrix: FittedMatrix, points: Points) -> tuple[Array, Array]:
        """By point, the move that all curves share, and by (point, curve), their departures."""
        mean_tau = as_tau(matrix, matrix.mean.evaluate(points, None)[0])
        shared = self.common * np.nan_to_num(_fisher(mean_tau) - self.mean_level)[:, None]
        own = 0.0
        if self.own.any():
            tau = as_tau(matrix, matrix.tau(points)[: len(self.own)].T)
            own = np.nan_to_num(_fisher(tau) - self.centre)
        return shared, self.own * (own - shared)

    def _pulled(self, rho: Array) -> Array:
        """Correlations by (point, couple), moved towards equal ones."""
        if self.originals is None:
            target = np.maximum(rho.mean(axis=1, keepdims=True), 0)
            return rho + self.pull * (target - rho)
        width = len(self.live)
        variables = np.arange(width)
        first, second = list_couples(width).T
        is_original = self.originals == variables
        distinct = is_original[first] & is_original[second]
        target = np.maximum(rho[:, distinct].mean(axis=1, keepdims=True), 0)
        moves = squares(self.pull * (target - rho), width) - np.eye(width)
        moves = moves[:, self.originals[first], self.originals[second]]
        sign = np.sign(squares(rho, width)[:, variables, self.originals])
        return rho + moves * sign[:, first] * sign[:, second]

    @cached_property
    def _repair(self) -> Array:
        """What makes the levels positive definite, and fills in the couples that have none."""
        tau, width = np.tanh(self.level)[self.curve_of], len(self.live)
        whole = correlation_of(squares(tau[None], width)[0])[np.triu_indices(width, 1)]
        return whole - np.sin(np.pi / 2 * np.nan_to_num(tau))

    @cached_property
    def _usual_conditioning(self) -> tuple[float, float]:
        return float(np.linalg.eigvalsh(self.usual)[0]), float(_room(self.usual[None])[0])


@dataclass(frozen=True)
class Caution:
    """How many times its noise a curve's moves are charged, for the couples and for the mean."""

    couples: float = 2.0
    mean: float = 1.0


@dataclass(frozen=True)
class Evidence:
    """A matrix's curves, and their noise over the variance of their moves."""

    plain: Shrinkage
    level: Array
    ratios: Array
    mean_ratio: float

    @classmethod
    def of(cls, matrix: FittedMatrix, typical: Points) -> "Evidence":
        tau = as_tau(matrix, matrix.tau(typical))
        mean = as_tau(matrix, matrix.mean.evaluate(typical, _ONE_ERROR))
        centre, mean_level = _fisher(_mean_known(tau)), float(_fisher(_mean_known(mean[:1]))[0])
        live, own = np.arange(len(matrix.variables)), np.ones(len(tau))
        plain = Shrinkage(live, matrix.curve_of, centre, centre, own, mean_level, 1.0, 0.0)
        plain = replace(plain, measure=matrix.mean.measure.name, spares_departures=True)
        if len(live) == 2:
            return cls(plain, centre, 0 * own, 0.0)
        plain = replace(plain, originals=_originals(matrix.square(np.tanh(centre))))
        # Another method's band allows for its bias too, so the spline's tells the noise.
        noise = _noise(replace(matrix, separate=()).evaluate(typical, _ONE_ERROR))
        mean_moves = np.nan_to_num(_fisher(mean[0]) - mean_level)
        moves = np.nan_to_num(_fisher(tau) - centre[:, None] - mean_moves)
        ratios = np.nan_to_num(noise / (moves.var(axis=1) + 1e-12), nan=1e12)
        mean_ratio = np.nan_to_num(_noise(mean[:, None])[0] / (mean_moves.var() + 1e-12))
        return cls(plain, _levels(centre, noise), ratios, float(mean_ratio))

    def shrunk(self, caution: Caution, pull: float) -> Shrinkage:
        """By the positive part of James and Stein's rule."""
        own = np.maximum(1 - caution.couples * self.ratios, 0)
        common = max(1 - caution.mean * self.mean_ratio, 0.0)
        return replace(self.plain, level=self.level, own=own, common=common, pull=pull)


def as_tau(matrix: FittedMatrix, values: Array) -> Array:
    """Values of the matrix's measure as taus. Rho gives the tau of the Gaussian copula with it."""
    if not matrix.mean.measure.graded:
        return values
    correlation = np.clip(2 * np.sin(np.pi / 6 * values), -1, 1)
    return 2 / np.pi * np.arcsin(correlation)


def _are_copies(tau: Array) -> Array:
    return np.abs(np.sin(np.pi / 2 * tau)) >= _COPY


def _originals(tau: Array) -> Array | None:
    """As in `Shrinkage`, from a square of taus. None if there is no copy, or nothing else."""
    originals = _are_copies(tau).argmax(axis=1)
    n_distinct = np.sum(originals == np.arange(len(tau)))
    return originals if 1 < n_distinct < len(tau) else None


def _levels(centre: Array, noise: Array) -> Array:
    """A couple with far fewer rows than the others, such as a late listing, leans on their mean.

    A variable and its copy do not: on Fisher's scale their band is wide however sure their tau is.
    """
    copies = _are_copies(np.tanh(centre))
    known = np.isfinite(centre + noise) & ~copies
    if known.sum() < 3:
        return centre
    extra = np.maximum(np.nan_to_num(noise) - 2 * np.median(noise[known]), 0)
    middle = np.average(centre[known], weights=1 / (noise[known] + 1e-9))
    spread = np.mean((centre[known] - middle) ** 2) + 1e-12
    leaning = middle + (centre - middle) * spread / (spread + extra)
    return np.where(copies, centre, leaning)


def _noise(bounds: Array) -> Array:
    """By curve. The median, since a couple that lacks rows somewhere has no band to speak of."""
    return np.median((_fisher(bounds[2]) - _fisher(bounds[1])) ** 2, axis=1) / 4


def _mean_known(tau: Array) -> Array:
    count = np.sum(~np.isnan(tau), axis=1)
    return np.nansum(tau, axis=1) / np.where(count, count, np.nan)


def _fisher(tau: Array) -> Array:
    return np.arctanh(np.clip(tau, -_MOST_TAU, _MOST_TAU))


def _correlation(fisher: Array) -> Array:
    return np.sin(np.pi / 2 * np.tanh(fisher))


def _room(stack: Array) -> Array:
    """One less the strongest correlation, which no least eigenvalue exceeds."""
    strongest = np.abs(stack - np.eye(stack.shape[1])).max(axis=(1, 2))
    return np.maximum(1 - strongest, 1e-9)
