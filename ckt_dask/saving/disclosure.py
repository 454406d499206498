"""Move what a learner placed at single cells to places that five rows share.

A small table has a cell for each row, so a record, an anchor or a tree's threshold would show it.
This is done once the curve is fitted, so a saved model gives what the fitted one does.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.anchors import Anchored
from ckt_dask.model.curves.shapes import Blend, Committee, NeighborCurve
from ckt_dask.model.curves.trees import TreeCurve, numeric_columns
from ckt_dask.rows.cells import CellCutter, Cells
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, PAIRS_OF_FIVE_ROWS, left_out, nearest
from ckt_dask.rows.tables import Points, Records


@dataclass(frozen=True)
class Coarsener:
    """For curves that were fitted on the rows of this `sample`, with so many in each level."""

    sample: Points
    level_rows: Array

    def __call__(self, curve: Any) -> Any:
        match curve:
            case Blend():
                return replace(curve, curves=tuple(map(self, curve.curves)))
            case Committee():
                return replace(curve, members=tuple(map(self, curve.members)))
            case TreeCurve():
                return self._trees(curve)
            case NeighborCurve():
                return replace(curve, records=self._records(curve.records))
            case Anchored():
                return self._anchored(curve)
        # An exact curve keeps its rows by request, and its grid is what is saved.
        return replace(curve, grid=self(curve.grid)) if hasattr(curve, "grid") else curve

    def _trees(self, curve: TreeCurve) -> TreeCurve:
        """Each threshold goes to a fixed spot between two places, so tau at the places stays."""
        nodes, threshold = curve.nodes, curve.nodes.threshold.copy()
        for feature, column in enumerate(numeric_columns(curve.features, self._coarse).T):
            values = np.unique(column).astype(float)
            cuts = np.append(np.nextafter(values[0], -np.inf), values)
            cuts[1:-1] += OFF_GRID * np.diff(values)
            own = nodes.feature == feature
            threshold[own] = cuts[np.searchsorted(values, threshold[own], "right")]
        return replace(curve, nodes=replace(nodes, threshold=threshold))

    def _records(self, records: Records) -> Records:
        """Pairs' midpoints lie further in than their rows, so enough of them keep their mean."""
        centres, which = self._merged(records)
        count = np.bincount(which, records.count)
        share = records.count / count[which]
        z = centres.z.copy()
        enough = count >= PAIRS_OF_FIVE_ROWS
        for axis, places in enumerate(self._cutter.places):
            means = np.bincount(which, share * records.z[:, axis])
            z[enough, axis] = places.values[nearest(means[enough], places.values)]
        weight = np.bincount(which, records.weight)
        return Records(centres.level, z, weight, np.bincount(which, records.signed), count)

    def _anchored(self, curve: Anchored) -> Anchored:
        known = np.isfinite(curve.values)
        centres, which = self._merged(curve.anchors.take(known))
        values = np.bincount(which, curve.values[known]) / np.bincount(which)
        return replace(curve, anchors=centres, values=values)

    def _merged(self, points: Points) -> tuple[Points, Array]:
        """The centres of the cells that the points lie in, and each point's among those."""
        used, which = np.unique(self._cells.locate(points.level, points.z), return_inverse=True)
        return self._centres.take(used), which

    @cached_property
    def _cutter(self) -> CellCutter:
        return CellCutter(self.sample, self.level_rows)

    @cached_property
    def _coarse(self) -> Points:
        """The rows, each at its places."""
        both = zip(self._cutter.places, self.sample.z.T, strict=True)
        return Points(self.sample.level, np.column_stack([places(z) for places, z in both]))

    @cached_property
    def _cells(self) -> Cells:
        """As small as can be."""
        most = len(self.sample)
        return self._cutter.cut_coarsely(most, fewest_per_level=most)

    @cached_property
    def _centres(self) -> Points:
        """Each cell's mean row. A rare level has one cell, which takes the mean of all."""
        rows = self._coarse.take(~left_out(self.sample.level))
        cell = self._cells.locate(rows.level, rows.z)
        counts = np.bincount(cell, minlength=len(self._cells))
        z = np.column_stack(
            [np.bincount(cell, own / counts[cell], len(counts)) for own in rows.z.T]
        )
        z[counts < FEWEST_SHARING] = rows.z.mean(axis=0)
        return Points(self._cells.level, z)
