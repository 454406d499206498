"""Give a contrast back what the curve has shrunk away from it.

Among many idle covariates, the curve shrinks a faint effect of one of them far, and a contrast in
just that one would be too small. So the scores' residuals are regressed, with no penalty, on a
slope and a bend for each covariate and on the labels. The contrast in that regression is added to
the curve's, as in the debiased lasso (Zhang and Zhang 2014). It needs only the tables' sums.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.subgroups import Residuals, Selection
from ckt_dask.model.tables import LEVELS, Table, smallest_table
from ckt_dask.model.variance import moderated_scale
from ckt_dask.pairs.scores import TINY
from ckt_dask.rows.tables import Points

# A label with a smaller share of the rows, or of a contrast's side, gets no column.
_LEAST_SHARE = 0.005
# A direction with less than this share of the largest variance is one that the rows do not span.
_LEAST_VARIANCE = 1e-7


class WeightedPoints(NamedTuple):
    """The sum of `weights` times a curve's `tau` at some `points`."""

    points: Points
    tau: Array
    weights: Array


class Correction(NamedTuple):
    """The `shift` of a contrast, and its `variance` from the scores' noise.

    The shift takes back the curve's error as far as the sum `undone` shows it.
    """

    shift: float
    variance: float
    degrees_of_freedom: float
    undone: WeightedPoints


@dataclass(frozen=True)
class Debiaser:
    """For a fit with these `residuals` and this `histogram`. `labels` is by (level, category)."""

    residuals: Residuals
    histogram: Histogram
    labels: Array
    n_axes: int

    def correction(
        self, contrast: WeightedPoints, rows: WeightedPoints, bins: Array, asked: Collection[int]
    ) -> Correction:
        """The `rows` are these `bins` of the histogram, and their weights add up to 1."""
        cells = self.residuals.cells
        table = smallest_table(cells.tables, asked) or self._table([min(asked)])
        codes = {LEVELS: rows.points.level} | dict(enumerate(self.histogram.codes[bins].T))
        cell = table.locate(codes)
        # Ties leave some cells less weight than their rows have.
        of_cell = (cell >= 0) * rows.weights / np.bincount(cell + 1, rows.weights)[cell + 1]
        _, weight, load, observed, shared, single, spread = of_cell * cells.sums[0][:, cell]
        total = max(weight.sum(), TINY)

        dummies = self._dummies(contrast, rows)
        columns = self._columns(rows.points, dummies)
        gram = columns.T * weight / total @ columns
        wanted = contrast.weights @ self._columns(contrast.points, dummies)
        coef = np.linalg.pinv(gram, _LEAST_VARIANCE, hermitian=True) @ wanted
        # How far each row's residual moves the contrast.
        influence = columns @ coef

        left = np.maximum(1 - rows.tau**2, 0.01)
        expected = (shared * left + single) * left
        n_rows = np.sum(shared + single) ** 2 / max(spread.sum(), TINY)
        scale = moderated_scale(observed.sum() / max(expected.sum(), TINY), n_rows)
        effect, degrees_of_freedom = self._design_effect(contrast, asked)
        variance = effect * scale * (expected @ influence**2) / max(load.sum(), 1e-100) ** 2
        return Correction(
            float(coef @ self._residual_sums(dummies)),
            float(variance),
            degrees_of_freedom,
            rows._replace(weights=influence * weight / total),
        )

    def _table(self, covariates: list[int]) -> Table:
        table = smallest_table(self.residuals.cells.tables, covariates)
        assert table is not None
        return table

    def _dummies(self, contrast: WeightedPoints, rows: WeightedPoints) -> list[tuple[int, Array]]:
        """For each label that gets a column: its covariate's number, and by level, who has it."""
        dummies = []
        for number, label in enumerate(self.labels.T, self.n_axes):
            table = self._table([number])
            has_sums = table.cell[table.parts[0][: len(label)], 0] >= 0
            points = np.append(contrast.points.level, rows.points.level)
            weights = np.abs(np.append(contrast.weights, rows.weights)) * has_sums[points]
            common = np.flatnonzero(np.bincount(label[points], weights) >= _LEAST_SHARE)
            dummies += [(number, 1.0 * (label == own)) for own in common]
        return dummies

    def _shapes(self, axis: int, z: Array) -> Array:
        """By (slope or bend, value). On a cycle they are its slowest wave's two phases."""
        scaling = self.histogram.scalings[axis]
        u = np.nan_to_num(scaling(z))
        if scaling.cyclic:
            return np.array([np.sin(2 * np.pi * u), np.cos(2 * np.pi * u)])
        return np.array([2 * u - 1, (2 * u - 1) ** 2])

    def _columns(self, points: Points, dummies: list[tuple[int, Array]]) -> Array:
        shapes = [self._shapes(axis, points.z[:, axis]) for axis in range(self.n_axes)]
        labels = [by_level[points.level] for _, by_level in dummies]
        return np.vstack([np.ones(len(points)), *shapes, *labels]).T

    def _residual_sums(self, dummies: list[tuple[int, Array]]) -> Array:
        """By column: its products with the residuals, over the total weight."""
        histogram = self.histogram
        residual, weight = self.residuals.cells.sums[0, :2]
        rows = {LEVELS: np.bincount(histogram.level, histogram.count, len(self.labels))}
        for axis, centres in enumerate(histogram.centres):
            rows[axis] = np.bincount(histogram.codes[:, axis], histogram.count, len(centres))

        each: list[tuple[list[int], dict[int, Array]]] = [([], {})]
        for axis, centres in enumerate(histogram.centres[: self.n_axes]):
            each += [([axis], {axis: shape}) for shape in self._shapes(axis, centres)]
        each += [([number], {LEVELS: by_level}) for number, by_level in dummies]
        means = [self._table(own).fractions(rows, column, len(weight)) for own, column in each]
        return np.array(means) @ residual / max(means[0] @ weight, TINY)

    def _design_effect(
        self, contrast: WeightedPoints, asked: Collection[int]
    ) -> tuple[float, float]:
        """The more cautious of the two sides' effects, and of their degrees of freedom."""
        each = []
        for side in (contrast.weights > 0, contrast.weights < 0):
            by_level = np.bincount(contrast.points.level[side])
            selection = Selection(asked, {}, {LEVELS: by_level})
            each.append(self.residuals.cells.design_effects(selection, self.labels, share=0.5))
        effects, _, degrees = np.transpose(each)
        return effects.max(), degrees.min()
