"""A function kept as its values at some anchor points, and interpolated between them."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, concatenate


def pick_anchors(cells: Points, n_anchors: int) -> Points:
    """About so many of the cells, evenly through their order, with each level's first and last."""
    parts = []
    for _, own in cells.by_level():
        wanted = min(max(n_anchors * len(own) // len(cells), 16), len(own))
        parts.append(own[np.linspace(0, len(own) - 1, wanted).round().astype(int)])
    return concatenate([Points(cells.level[own], cells.z[own]) for own in parts])


@dataclass(frozen=True)
class Anchored:
    """Linear between anchors on one covariate; by inverse distance between ranks on several."""

    anchors: Points
    values: Array
    support: Support
    periods: Array

    def tau(self, points: Points) -> Array:
        return self.at(points, 0.0)

    def at(self, points: Points, missing: float) -> Array:
        """`missing` is the value in a level that has no anchor."""
        out = np.full(len(points), missing)
        for level, own in points.by_level():
            known = (self.anchors.level == level) & np.isfinite(self.values)
            if known.any():
                out[own] = self._between(self.anchors.z[known], self.values[known], points.z[own])
        return out

    def _between(self, anchors: Array, values: Array, z: Array) -> Array:
        if z.shape[1] == 1:
            order, period = np.argsort(anchors[:, 0]), self.periods[0] or None
            return np.interp(z[:, 0], anchors[order, 0], values[order], period=period)
        from scipy.spatial import KDTree

        box = np.where(self.periods > 0, 1.0, 3.0)
        tree = KDTree(self.support.ranks(anchors, self.periods) % box, boxsize=box)
        nearest = list(range(1, min(7, len(values)) + 1))
        distance, index = tree.query(self.support.ranks(z, self.periods) % box, nearest)
        # The furthest neighbour gets no weight, so the surface has no steps where they change.
        distance = np.maximum(distance, 1e-12)
        weight = (1 / distance - 1 / distance[:, -1:]) ** 2 + 1e-300
        return (weight * values[index]).sum(axis=1) / weight.sum(axis=1)


@dataclass(frozen=True)
class AnchoredSpread:
    """Standard errors of the estimate itself, which are taken to add up in the worst way.

    Those of formats 2 and 3 go wholly together instead, and so `cancel` in a difference.
    """

    error: Anchored
    cancel: bool = True

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        half = critical * self.error.at(points, 2.0)
        return tau - half, tau + half

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        sizes = weights if self.cancel else np.abs(weights)
        return weights @ tau, (sizes @ self.error.at(points, 2.0)) ** 2
