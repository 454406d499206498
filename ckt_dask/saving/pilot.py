"""The bands that formats 1 and 2 kept for methods without a formula for their variance."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.anchors import Anchored
from ckt_dask.model.curves.spline_basis import SplineBasis
from ckt_dask.rows.tables import Points


@dataclass(frozen=True)
class Pilot:
    """A spline on tau's scale in each level, or None in one without pairs.

    `coefs[level]` has the coefficients in its first column, and a root of their covariance in the
    `n_components` others, which all levels share. If the pilot `corrects` a method's curve, it is
    added to that curve; otherwise it stands alone.
    """

    bases: tuple[SplineBasis | None, ...]
    coefs: tuple[Array | None, ...]
    n_components: int
    corrects: bool

    def at(self, points: Points, tau: Array) -> tuple[Array, Array]:
        """The centre, given the method's `tau`, and the root of its covariance at these points."""
        out = np.zeros((len(points), 1 + self.n_components))
        for level, own in points.by_level():
            basis, coefs = self.bases[level], self.coefs[level]
            if basis is None or coefs is None:
                # An error of 2 spans every tau.
                out[own, 1 + level % self.n_components] = 2.0
            else:
                out[own] = basis.columns(points.take(own)) @ coefs
        return out[:, 0] + self.corrects * tau, out[:, 1:]


@dataclass(frozen=True)
class PilotSpread:
    """Standard errors of tau at some anchors, around the estimate or a less biased `centre`.

    `root`, by (anchor, component), says how the errors go together: `root @ root.T` is their
    covariance. Models of format 1 lack it. A `pilot` gives the centre, and the first components,
    exactly at any point: only the others are then interpolated.
    """

    error: Anchored
    centre: Anchored | None = None
    root: Array | None = None
    pilot: Pilot | None = None

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        centre, exact = self._exact(points, tau)
        error = np.linalg.norm(exact, axis=1)
        if self.pilot is None:
            error = self.error.at(points, 2.0)
        elif (rest := self._inexact()).size:
            error = np.hypot(error, self._spread_out(np.linalg.norm(rest, axis=1), points))
        return centre - critical * error, centre + critical * error

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        centre, exact = self._exact(points, tau)
        root = np.column_stack([exact, *(self._spread_out(c, points) for c in self._inexact().T)])
        return weights @ centre, np.sum((weights @ root) ** 2, axis=1)

    def _exact(self, points: Points, tau: Array) -> tuple[Array, Array]:
        """The centre, and the components that need no anchors."""
        if self.pilot is not None:
            return self.pilot.at(points, tau)
        centre = tau if self.centre is None else self.centre.at(points, 0.0)
        return centre, np.empty((len(points), 0))

    def _inexact(self) -> Array:
        assert self.root is not None
        return self.root[:, self.pilot.n_components if self.pilot else 0 :]

    def _spread_out(self, values: Array, points: Points) -> Array:
        known = np.where(np.isfinite(self.error.values), values, np.nan)
        return replace(self.error, values=known).at(points, 2.0)
