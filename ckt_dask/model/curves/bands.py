"""Pointwise intervals and simultaneous bands around a fitted curve."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse, special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.jumps.steps import Change, drop_at
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.links import LINKS, slope_of

# An interval has only so much likelihood to lose. These are the shares of it that the steps' places
# take, each with the share of the standard errors that the one before it leaves.
_SHARES = ((0.3, 1.0), (0.65, 0.84), (1.0, 0.6))
_DRAWS = 2000
# Up to so many points for each coefficient are quicker without the whole covariance.
_FEW_POINTS = 2
# A band allows for a smoother's bias on average. But bias gathers at peaks and ends, which decide
# whether the whole curve is held: there the error is so many times as large. A smaller factor
# misses faint waves and sharp peaks. Set on benchmarks/intervals.py.
_AT_PEAKS = 1.45
# A polynomial of this degree follows what that does to a maximum, to ten digits.
_PEAK_DEGREE = 40


class Spread(Protocol):
    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        """The interval of `critical` standard errors, given the estimate."""

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        """The centre and the variance of each sum `weights @ tau`, such as a mean."""


@dataclass(frozen=True)
class Band:
    """`maxima` are draws of the largest standardised error over the whole curve."""

    spread: Spread
    maxima: Array
    degrees_of_freedom: float

    def combine(
        self, points: Points, tau: Array, weights: Array, asked: Collection[int]
    ) -> tuple[Array, Array]:
        """As `Spread.combine`, for a question about the `asked` covariates."""
        return self.spread_for(bool(asked)).combine(points, tau, weights)

    def spread_for(self, each_place: bool) -> Spread:
        """A band of format 3 has another one for contrasts and for a simultaneous band."""
        return self.spread

    def for_curve(self, band: "Band", parts: Sequence[Any], index: int) -> "Band":
        """The `band` of one curve among a matrix's `parts`, if this is that of their mean."""
        return replace(self, **vars(band))

    def of_mean(self, centre: float, error: float, level: float) -> tuple[float, float, float]:
        """The interval of a mean tau, and the p-value of 0: on the logit scale, as the band is."""
        own = float(np.clip(centre, -1 + 1e-9, 1 - 1e-9))
        lower, upper, pvalue = self.of_sum(np.arctanh(own), error / (1 - own * own), level)
        return np.tanh(lower), np.tanh(upper), pvalue

    def of_sum(self, centre: float, error: float, level: float) -> tuple[float, float, float]:
        """The same for any sum of taus, such as a difference."""
        half = self.critical(level) * error
        if error <= 1e-12:
            return centre - half, centre + half, float(abs(centre) < 1e-9)
        pvalue = 2 * special.stdtr(min(self.degrees_of_freedom, 1e9), -abs(centre / error))
        return centre - half, centre + half, float(pvalue)

    def widened(self, points: Points, lower: Array, upper: Array, critical: float | Array) -> Array:
        """The spread's own ends. A band of format 2 adds its allowance here."""
        return np.array([lower, upper])

    def critical(self, level: float, simultaneous: bool = False) -> float:
        """The standard errors on each side of an interval."""
        tail = (1 - level) / 2
        if simultaneous:
            # Past the last draws, the chance of a larger maximum falls as a normal tail does.
            known = min(level, 0.99)
            at_known = special.ndtr(-np.quantile(self.maxima, known))
            tail = min(tail, at_known * (1 - level) / (1 - known))
        return -float(special.stdtrit(min(self.degrees_of_freedom, 1e9), tail))


@lru_cache(1)
def _noise(seed: int | tuple[int, ...], size: int) -> Array:
    """Each of a matrix's couples, and each of many fits, draws the same."""
    return np.random.default_rng(seed).standard_normal((size, _DRAWS))


def draw_maxima(errors: Array, seed: int | tuple[int, ...]) -> Array:
    """Draws of the maximum, when each place's error is its row of `errors` times normal noise."""
    size = np.linalg.norm(errors, axis=1, keepdims=True)
    unit = errors / np.where(size > 0, size, 1)
    noise = _noise(seed, unit.shape[1])
    maxima = np.zeros(_DRAWS)
    # A few places at a time, which stay in the processor's cache.
    for start in range(0, len(unit), 24):
        drawn = unit[start : start + 24] @ noise
        np.maximum(maxima, np.abs(drawn, out=drawn).max(axis=0), out=maxima)
    return maxima


def at_peaks(maxima: Array, degrees_of_freedom: float) -> Array:
    """The maxima of a smoothed curve's errors, as `Band.critical` reads them."""
    degrees_of_freedom = min(degrees_of_freedom, 1e9)

    def widened(maximum: Array) -> Array:
        critical = _AT_PEAKS * special.stdtrit(degrees_of_freedom, special.ndtr(-maximum))
        return -special.ndtri(special.stdtr(degrees_of_freedom, critical))

    # Student's quantiles are slow to compute, and smooth.
    return Chebyshev.interpolate(widened, _PEAK_DEGREE, (0, maxima.max() + 1))(maxima)


@dataclass(frozen=True)
class LinearSpread:
    """Errors around a linear `centre`. `root @ root.T` is its coefficients' covariance."""

    centre: LinearCurve
    root: Array

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        columns, link = self.centre.columns(points), LINKS[self.centre.link]
        eta, error = columns @ self.centre.coef, self._errors(points, columns)
        return link.tau(eta - critical * error), link.tau(eta + critical * error)

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        columns, link = self.centre.columns(points), LINKS[self.centre.link]
        eta = columns @ self.centre.coef
        errors = (weights * slope_of(link, eta)) @ columns @ self.root
        return weights @ link.tau(eta), np.sum(errors**2, axis=1)

    @cached_property
    def _covariance(self) -> Array:
        return self.root @ self.root.T

    def _errors(self, points: Points, columns: Any) -> Array:
        """The linear predictor's. A level's many points need only its own columns' covariance."""
        if not sparse.issparse(columns) or len(points) <= _FEW_POINTS * len(self.root):
            return np.linalg.norm(columns @ self.root, axis=1)
        values, numbers = (own.reshape(len(points), -1) for own in (columns.data, columns.indices))
        variance = np.empty(len(points))
        for _, own in points.by_level():
            block = self._covariance[np.ix_(numbers[own[0]], numbers[own[0]])]
            some = values[own]
            variance[own] = np.einsum("ij,ij->i", some @ block, some)
        return np.sqrt(variance.clip(0))


@dataclass(frozen=True)
class Hull:
    """A spline's interval, joined with one as wide around another method's estimate.

    It holds the truth where either of the two has little bias.
    """

    spline: Spread

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        lower, upper = self.spline.bounds(points, tau, critical)
        half = (upper - lower) / 2
        return np.minimum(lower, tau - half), np.maximum(upper, tau + half)

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        return self.spline.combine(points, tau, weights)


@dataclass(frozen=True)
class SteppedSpread:
    """Errors of a curve with steps: those `around` it, and those of the steps' places and widths.

    The last columns of its design are those of the `changes`. A fit of format 3 took its `overall`
    means from the curve, and a step's place added no error to those.
    """

    around: LinearSpread
    changes: tuple[Change, ...]
    overall: bool = False

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        """The envelope of the intervals at each likely place and width of the steps."""
        centre, root = self.around.centre, self.around.root
        columns, ends = centre.design.columns(points), []
        for on_steps, on_rest in _SHARES:
            extremes = self._extremes(points, columns, on_steps * drop_at(critical))
            for sign, moved in zip((-1, 1), extremes, strict=True):
                error = np.linalg.norm(moved @ root, axis=1)
                ends.append(moved @ centre.coef + sign * on_rest * critical * error)
        link = LINKS[centre.link]
        return link.tau(np.min(ends, axis=0)), link.tau(np.max(ends, axis=0))

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        centre = self.around.centre
        mean, variance = self.around.combine(points, tau, weights)
        if self.overall:
            return mean, variance
        extremes = self._extremes(points, centre.design.columns(points), drop_at(2.0))
        ends = LINKS[centre.link].tau(np.array(extremes) @ centre.coef)
        # A point that may lie on either side of a jump is up to two such errors from the truth.
        error = np.abs(ends - centre.tau(points)).max(axis=0) / 2
        return mean, variance + (np.abs(weights) @ error) ** 2

    def _extremes(self, points: Points, columns: Array, most: float) -> tuple[Array, Array]:
        """The columns with the steps moved to lower tau, and to raise it."""
        lowest, highest = columns.copy(), columns.copy()
        for j, change in enumerate(self.changes, -len(self.changes)):
            extent = change.extent(points, most)
            lowest[:, j], highest[:, j] = extent[:: 1 if self.around.centre.coef[j] > 0 else -1]
        return lowest, highest
