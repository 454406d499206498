"""The centre of a band, as a spline with little bias, and that spline's errors."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.loops.compiled import Array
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
