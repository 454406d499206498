"""Curves of formats 2 and 3, whose rows were paired on only some of the covariates.

The other covariates had terms of their own, on top of that curve.
"""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.model import Conditional, Margins
from ckt_dask.model.curves.bands import LinearSpread, Spread
from ckt_dask.model.curves.shapes import Curve, LinearCurve, logit
from ckt_dask.model.curves.waves import WaveBasis
from ckt_dask.rows.covariates import Projection
from ckt_dask.rows.tables import Points


@dataclass(frozen=True)
class RemainingWaves(WaveBasis):
    """Waves, less what the paired covariates explain: `removed`, by (factor, column)."""

    removed: Array | None = None

    def columns(self, points: Points) -> Array:
        columns = np.asarray(super().columns(points))
        return columns if self.removed is None else columns - self.raw(points) @ self.removed


@dataclass(frozen=True)
class ImpliedBasis:
    """The columns of `waves`, and one for the logit of the tau that a Gaussian copula implies.

    `table` has that by two tied variables' locations, on their `grids`. The `model` gives those
    with any columns to adjust for at their `typical` values.
    """

    waves: RemainingWaves
    model: Margins
    typical: Array
    grids: Array
    table: Array
    removed: Array

    def columns(self, points: Points) -> Array:
        from scipy.interpolate import RegularGridInterpolator

        waves = self.waves.waves
        numbers = points.z[:, : waves.n_axes]
        adjusted = np.tile(self.typical, (len(points), 1))
        regressors = np.hstack([numbers, waves.codes[points.level], adjusted])
        locations = Conditional(self.model, regressors, np.empty(0)).locations
        inside = np.nan_to_num(locations).clip(self.grids[:, 0], self.grids[:, -1])
        implied = RegularGridInterpolator(tuple(self.grids), self.table)(inside)
        remaining = implied - self.waves.raw(points) @ self.removed
        return np.column_stack([self.waves.columns(points), remaining])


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
