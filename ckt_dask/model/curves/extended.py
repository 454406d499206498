"""A curve on the covariates that rows were paired on, extended to all the covariates."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bands import LinearSpread, Spread
from ckt_dask.model.curves.shapes import Curve, LinearCurve
from ckt_dask.rows.covariates import Projection
from ckt_dask.rows.tables import Points


def logit(tau: Array) -> Array:
    return 2 * np.arctanh(np.clip(tau, -1 + 1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class Extended:
    """`paired` takes projected points. The other covariates' terms, `rest`, add to its logit."""

    paired: Curve
    projection: Projection
    rest: LinearCurve | None = None

    def tau(self, points: Points) -> Array:
        tau = self.paired.tau(self.projection(points))
        if self.rest is None:
            return tau
        return np.tanh((logit(tau) + self.rest.design.columns(points) @ self.rest.coef) / 2)


@dataclass(frozen=True)
class ExtendedSpread:
    """The errors of such a `curve`. Its parts' columns are orthogonal, so their variances add."""

    curve: Extended
    paired: Spread
    rest: LinearSpread | None = None

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        ends = self.paired.bounds(self.curve.projection(points), tau, critical)
        if self.rest is None:
            return ends
        columns, (low, high) = self.rest.centre.design.columns(points), map(logit, ends)
        centre = (low + high) / 2 + columns @ self.rest.centre.coef
        half = np.hypot(
            (high - low) / 2, critical * np.linalg.norm(columns @ self.rest.root, axis=1)
        )
        return np.tanh((centre - half) / 2), np.tanh((centre + half) / 2)

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        projected = self.curve.projection(points)
        if self.rest is None:
            return self.paired.combine(projected, tau, weights)
        columns, own = self.rest.centre.design.columns(points), self.curve.paired.tau(projected)
        whole = np.tanh((logit(own) + columns @ self.rest.centre.coef) / 2)
        sloped = weights * (1 - whole**2)
        variance = self.paired.combine(projected, own, sloped / np.maximum(1 - own**2, 1e-12))[1]
        errors = sloped / 2 @ columns @ self.rest.root
        return weights @ whole, variance + np.sum(errors**2, axis=1)
