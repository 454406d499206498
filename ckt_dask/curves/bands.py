"""Pointwise intervals and simultaneous bands around a fitted curve."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ckt_dask.curves.shapes import LinearCurve
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.links import LINKS

_STEP = 1e-4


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
    freedom: float

    def critical(self, level: float, simultaneous: bool = False) -> float:
        """The standard errors on each side of an interval."""
        tail = (1 - level) / 2
        if simultaneous:
            # Past the last draws, the chance of a larger maximum falls as a normal tail does.
            known = min(level, 0.99)
            at_known = special.ndtr(-np.quantile(self.maxima, known))
            tail = min(tail, at_known * (1 - level) / (1 - known))
        return -float(special.stdtrit(min(self.freedom, 1e9), tail))

    def pvalue(self, standardised: Array) -> Array:
        """The two-sided chance of so many standard errors."""
        return 2 * special.stdtr(min(self.freedom, 1e9), -np.abs(standardised))


@dataclass(frozen=True)
class LinearSpread:
    """Errors around a fit with less bias than the estimate. `root @ root.T` is its covariance."""

    centre: LinearCurve
    root: Array

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        columns, link = self.centre.design.columns(points), LINKS[self.centre.link]
        eta, error = columns @ self.centre.coef, np.linalg.norm(columns @ self.root, axis=1)
        return link.tau(eta - critical * error), link.tau(eta + critical * error)

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        columns, link = self.centre.design.columns(points), LINKS[self.centre.link]
        eta = columns @ self.centre.coef
        slope = (link.tau(eta + _STEP) - link.tau(eta - _STEP)) / (2 * _STEP)
        errors = (weights * slope) @ columns @ self.root
        return weights @ link.tau(eta), np.sum(errors**2, axis=1)
