"""Some rows that margins learn from, with their weights, their units and their columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.calendar import with_calendar
from ckt_dask.margins.learning.columns import fine_design
from ckt_dask.margins.model import Margins
from ckt_dask.margins.network import Network
from ckt_dask.rows.survey import some_rows
from ckt_dask.rows.tables import Rows, sums_by
from ckt_dask.solvers.binned import BinnedDesign
from ckt_dask.solvers.design import RUN_ROWS, Design
from ckt_dask.solvers.least_squares import LeastSquares

# Weights are capped until they are worth this many rows, or half of the rows: a fit through a few
# heavy rows would leave nothing of them.
_ENOUGH_ROWS = 2000
# With this share of tied pairs, whatever the covariates, a variable keeps its ties.
_TIED = 0.01
# The products of the terms get a column for so many rows, and at most so many in all. More columns
# follow more of an interaction, and cost time and noise. Set on benchmarks/margins.py.
_ROWS_PER_PRODUCT = 8
_MOST_PRODUCTS = 120
# A first fit shares so many knots among the numbers, within these limits for one. Its time grows
# with their square, and a number that needs more costs a second fit.
_FIRST_KNOTS = 80
_FIRST_KNOTS_OF_ONE = 10, 24


@dataclass(frozen=True)
class Ranked:
    """A variable's distinct values, the first row with each, and each row's mid-rank in (0, 1)."""

    values: Array
    first: Array
    ranks: Array
    tied: bool

    @classmethod
    def of(cls, y: Array, keep_ties: bool = True) -> "Ranked":
        values, same, counts = np.unique(y, False, True, True)
        first = np.empty(len(values), np.int64)
        first[same] = np.arange(len(y))
        ranks = (np.cumsum(counts) - counts / 2)[same] / len(y)
        tied = bool(counts @ (counts - 1) > _TIED * len(y) * (len(y) - 1))
        return cls(values, first, ranks, tied and keep_ties)

    @cached_property
    def scores(self) -> Array:
        """The normal scores."""
        return special.ndtri(self.ranks)


@dataclass(frozen=True)
class Within:
    """Takes each label's own effect out of sorted rows. A label ends with a Design's run."""

    starts: Array

    @classmethod
    def of(cls, label: Array) -> "Within":
        starts = np.append(True, label[1:] != label[:-1])
        starts[::RUN_ROWS] = True
        return cls(starts)

    @property
    def freedom(self) -> Array:
        """The share of each row that its label's mean leaves."""
        sizes = np.diff(np.flatnonzero(self.starts), append=len(self.starts))
        return np.repeat(1 - 1 / sizes, sizes)

    def centred(self, values: Array, run: slice | Array = slice(None)) -> Array:
        """Less the label's mean, and scaled back to the noise of one row."""
        sizes = np.diff(starts := np.flatnonzero(self.starts[run]), append=len(values))
        means = np.add.reduceat(values, starts) / sizes[:, None]
        factor = np.repeat(np.sqrt(sizes / np.maximum(sizes - 1, 1)), sizes)
        return (values - np.repeat(means, sizes, axis=0)) * factor[:, None]


@dataclass(frozen=True)
class Lesson:
    rows: Rows
    regressors: Regressors
    seed: int
    keep_ties: bool

    @classmethod
    def of(cls, rows: Rows, regressors: Regressors, seed: int, keep_ties: bool) -> "Lesson":
        if rows.match is not None:
            rows = rows.take(np.argsort(rows.match, kind="stable"))
        regressors = with_calendar(regressors, rows)
        return cls(regressors.unclocked(rows), regressors, seed, keep_ties)

    def part(self, n_rows: float) -> "Lesson":
        rows = some_rows(self.rows, n_rows, self.seed)
        return self if rows is self.rows else replace(self, rows=rows)

    @cached_property
    def matrix(self) -> Array:
        return self.regressors.with_cycles(self.regressors(self.rows))

    @cached_property
    def weight(self) -> Array:
        """Capped weights, scaled to add up to the number of rows that they are worth."""
        weight = self.rows.weights / self.rows.weights.max()
        while weight.sum() ** 2 / (weight @ weight) < min(len(weight) / 2, _ENOUGH_ROWS):
            weight = np.minimum(2 * weight, 1)
        weight = weight * weight.sum() / (weight @ weight)
        return weight if self.within is None else weight * self.within.freedom + 1e-9

    @cached_property
    def within(self) -> Within | None:
        return None if self.rows.match is None else Within.of(self.rows.match)

    @cached_property
    def units(self) -> tuple[Any, ...]:
        """A shock that a group or a date shares is noise, and must not pass for a margin."""
        rows = self.rows
        labels = [] if self.within else [rows.group, None if rows.stretch is None else rows.units()]
        numbered = [np.unique(own, return_inverse=True)[1] for own in labels if own is not None]
        return tuple(sums_by(unit, np.ones(len(rows))) for unit in numbered)

    @cached_property
    def ranked(self) -> list[Ranked]:
        return [Ranked.of(y, self.keep_ties) for y in self.rows.y.T]

    @cached_property
    def additive(self) -> MarginBasis:
        n = self._n_numeric
        n_knots = int(np.clip(1.5 * np.sqrt(self.weight.sum()) / n**0.75, 4, 100 / n**0.5))
        return MarginBasis.of(self.matrix, *self.regressors.kinds, n_knots)

    @cached_property
    def crossed(self) -> MarginBasis:
        """The columns of a first fit."""
        n_knots = int(np.clip(_FIRST_KNOTS / self._n_numeric, *_FIRST_KNOTS_OF_ONE))
        n_products = min(self.weight.sum() / _ROWS_PER_PRODUCT, _MOST_PRODUCTS)
        return self.additive.coarser(n_knots).crossed(n_products)

    @property
    def _n_numeric(self) -> int:
        return max(int(np.sum(self.regressors.kinds[0] == 0)), 1)

    def problem(self, basis: MarginBasis, network: Network | None = None) -> LeastSquares:
        hidden = network(self.matrix) if network else self.matrix[:, :0]
        roughness = basis.roughness(hidden.shape[1])
        design = fine_design(basis, self.matrix, hidden)
        problem = LeastSquares(self._centred(design), self.weight, roughness, units=self.units)
        if self.weight.sum() >= 3 * (self._n_numeric + 1):
            return problem
        # Free slopes would leave next to no residuals.
        return replace(problem, floor=np.append(1e-6, np.ones(roughness.shape[1] - 1)))

    def _centred(self, design: BinnedDesign) -> BinnedDesign | Design:
        """Within the labels, if rows pair only within those."""
        if (within := self.within) is None:
            return design
        return Design(lambda run: within.centred(design.make(run), run), len(self.rows))

    def residuals(self, model: Margins) -> tuple[Array, Array, Array]:
        """By (row, variable): the scores, what the noise's centre leaves, and the locations."""
        scores, residuals, locations = np.zeros((3, *self.rows.y.shape))
        for run, rows, at in model.batches(self.rows):
            scores[run], locations[run] = at.compared(rows.y), at.locations
            for j in np.flatnonzero(~model.tied).tolist():
                residuals[run, j] = model.margins[j].transformed(rows.y[:, j]) - at.noise(j)[0]
        return scores, residuals, locations
