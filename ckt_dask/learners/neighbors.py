"""Nearest pairs (the paper's Algorithm 5), with Lepski's local choice of their number (6)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import nearest_tau, squared_distances
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.features import Features
from ckt_dask.model.curves.shapes import NeighborCurve
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points, Records

_N_SIZES = 10
_PROBES_PER_PART = 12
# The range of tau that counts as much as the range seen, which is mere noise on a flat curve and
# lets a steep one be smoothed too much. benchmarks/paper.py and curves.py set it.
_USUAL_RANGE = 0.8
# The noise falls about as this power of 1 - tau^2.
_NOISE_POWER, _LEAST_NOISE = 1.25, 0.05


@dataclass(frozen=True)
class NeighborRule:
    """`fixed` is the number of neighbours, or 0 for Lepski's choice in each of the `parts`.

    `noise` is a row's standard deviation, over that of one with many partners of equal weight.
    """

    features: Features
    parts: Cells
    fixed: float
    scale: float
    by_rows: bool
    pairs_per_row: float
    noise: float = 1.0

    def fit(self, records: Records, seed: Any = None) -> NeighborCurve:
        sizes = np.full(len(self.parts), float(self.fixed or 1))
        curve = NeighborCurve(self.features, records, self.parts, sizes)
        for _, own in records.by_level() if not self.fixed else ():
            self._choose(curve, records.take(own))
        return curve

    def _choose(self, curve: NeighborCurve, records: Records) -> None:
        """Give each part the most neighbours whose estimate agrees with those from fewer."""
        total = records.count.sum()
        n_rows = max(total / self.pairs_per_row, 1.0)
        fewest = min(max(total / n_rows**0.55, total / len(records)), total / 2)
        sizes = np.geomspace(fewest, total / 2, _N_SIZES)
        n_parts = int(np.sum(self.parts.level == records.level[0]))
        probes = pick_anchors(records, _PROBES_PER_PART * n_parts)
        taus = curve.search(probes, np.tile(sizes, (len(probes), 1)))
        independent = sizes / self.pairs_per_row if self.by_rows else sizes
        penalty = np.log(sizes.max() / sizes) / independent
        allowed = self.scale * np.sqrt(penalty)
        part = self.parts.locate(probes.level, probes.z)
        curve.sizes[self.parts.level == records.level[0]] = fewest
        for index in np.unique(part):
            own = taus[part == index]
            distance = np.sqrt(np.mean((own[:, :, None] - own[:, None]) ** 2, axis=0))
            agrees = (np.tril(distance) <= allowed * self._unit(taus, own)).all(axis=1)
            curve.sizes[index] = sizes[np.flatnonzero(agrees)[-1]]

    def _unit(self, taus: Array, own: Array) -> float:
        """The threshold's unit, from the estimates by (probe, size): all, and a part's.

        The paper takes their range. But where dependence is strong the noise is small, so that a
        small disagreement already shows bias. That pays with several covariates, where bias is most
        of the error; with one it lost as much on gentle curves as it won on steep ones.
        """
        if not self.by_rows or len(self.features.scalings) < 2:
            return float(np.ptp(taus))
        # The smallest sizes are too noisy to square.
        noise = self.noise * max(np.mean(1 - own[:, 2] ** 2), _LEAST_NOISE) ** _NOISE_POWER
        return float(np.sqrt(_USUAL_RANGE * np.ptp(taus)) * noise)


def nearest_in_block(
    block: Records, features: Features, points: Points, wanted: Array
) -> list[Array]:
    """For each point: distance, count, weight and signed of the records that could be among its."""
    out = [np.empty((4, 0))] * len(points)
    for level, own in points.by_level():
        some = block.take(block.level == level)
        columns = np.ascontiguousarray(features.numeric(some.z).T)
        for index, query in zip(
            own, np.ascontiguousarray(features.numeric(points.z[own])), strict=True
        ):
            distance = squared_distances(columns, query)
            kept: Array | slice = slice(None)
            # Only a record that holds under one pair could make more of them necessary.
            if (size := int(np.ceil(wanted[index]))) < len(some) and some.count.min() >= 1:
                kept = np.flatnonzero(distance <= np.partition(distance, size)[size])
            out[index] = np.array(
                [x[kept] for x in (distance, some.count, some.weight, some.signed)]
            )
    return out


def merge_nearest(nearest: list[list[Array]], wanted: Array) -> Array:
    each = zip(zip(*nearest, strict=True), wanted, strict=True)
    merged = ((np.hstack(parts), size) for parts, size in each)
    return np.array([nearest_tau(near[0], near[1], near[2], near[3], n) for near, n in merged])
