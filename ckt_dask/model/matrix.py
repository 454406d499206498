"""All that a fit of many variables found: a curve for each couple, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bands import LinearSpread, SteppedSpread
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis, through_columns
from ckt_dask.model.fitted import Fitted
from ckt_dask.model.inversion import student_critical
from ckt_dask.model.jumps.steps import SteppedBasis
from ckt_dask.model.subgroups import CellSums
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points

_BATCH_VALUES = 4_000_000
# Curves are evaluated on at most so many points at once, and on fewer if the curves are many. More
# would leave the processor's cache, and fewer would spend their time in Python.
_BATCH_POINTS = 65_536, 2048
# The arrays that go by curve, in `Splines` and in a `CurveSet`.
_OF_SPLINES = "coef", "root", "n_units", "edf"
_OF_SETS = "rows", "degrees_of_freedom", "tests", "importance", "counts"


def list_couples(n_variables: int) -> Array:
    """Each couple's two variables: the upper triangle, row by row."""
    return np.column_stack(np.triu_indices(n_variables, 1))


@dataclass(frozen=True)
class Splines:
    """Many logit curves over some `levels`, on one basis. Each array's first axis is the curve.

    `root` has the lower triangle of the root of a curve's squared error, and `edf` its effective
    degrees of freedom. A curve with steps, or on a finer basis, has its `own` spread and centre.
    """

    basis: SplineBasis | LevelBasis
    levels: Array
    coef: Array
    root: Array
    n_units: Array
    edf: Array
    own: dict[int, SteppedSpread] = field(default_factory=dict)

    @classmethod
    def bare(cls, basis: SplineBasis | LevelBasis, levels: Array, coef: Array) -> "Splines":
        """Curves that give only their tau."""
        unknown = np.full(len(coef), np.nan)
        return cls(basis, levels, coef, np.empty((len(coef), 0)), unknown, unknown)

    @classmethod
    def join(cls, parts: Sequence["Splines"]) -> "Splines":
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _OF_SPLINES
        }
        starts = np.cumsum([0, *(len(part.coef) for part in parts)]).tolist()
        own = {
            start + index: spread
            for start, part in zip(starts, parts, strict=False)
            for index, spread in part.own.items()
        }
        return replace(parts[0], **joined, own=own)

    def take(self, curves: Array) -> "Splines":
        own = {new: self.own[old] for new, old in enumerate(curves.tolist()) if old in self.own}
        taken: dict[str, Any] = {name: getattr(self, name)[curves] for name in _OF_SPLINES}
        return replace(self, **taken, own=own)

    @property
    def centres(self) -> Array:
        """The coefficients that the bands lie around."""
        return self.coef

    def curve(self, index: int) -> LinearCurve:
        if index in self.own:
            return self.own[index].around.centre
        return LinearCurve(self.basis, "logit", self.coef[index])

    def spread(self, index: int) -> LinearSpread | SteppedSpread:
        if index in self.own:
            return self.own[index]
        centre = LinearCurve(self.basis, "logit", self.centres[index])
        return LinearSpread(centre, self.unpacked(self.root[[index]])[0])

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        predictor = self.basis.predictor(points, self.coef)
        for index in self.own:
            curve = self.curve(index)
            predictor[index] = _predictor(curve.design, points, curve.coef[None])[0]
        return np.tanh(predictor / 2)

    def bounds(self, points: Points, curves: Array, critical: Array) -> Array:
        """By (lower or upper, one of the curves, point), with a critical value for each curve."""
        columns = self.basis.columns(points)
        step = max(_BATCH_VALUES // (columns.shape[1] * max(columns.shape)), 1)
        runs = (self.root[curves[i : i + step]] for i in range(0, len(curves), step))
        errors = np.vstack([np.linalg.norm(columns @ self.unpacked(r), axis=2) for r in runs])
        half = critical[:, None] * errors
        ends = np.tanh((self.centres[curves] @ columns.T + np.array([-half, half])) / 2)
        for at in np.flatnonzero(np.isin(curves, list(self.own))):
            ends[:, at] = self.spread(curves[at]).bounds(points, ends[0, at], critical[at])
        return ends

    def unpacked(self, packed: Array) -> Array:
        size = self.coef.shape[1]
        out = np.zeros((len(packed), size, size))
        out[:, *np.tril_indices(size)] = packed
        return out


def _predictor(basis: Any, points: Points, coef: Array) -> Array:
    """`coef @ basis.columns(points).T`, for the basis of a curve that has its own."""
    if isinstance(basis, SplineBasis | LevelBasis):
        return basis.predictor(points, coef)
    if not isinstance(basis, SteppedBasis):
        return through_columns(basis.columns, points, coef)
    added = [step.bend(points) for step in basis.bends]
    added += [step.column(points) for step in basis.steps]
    of_smooth, of_added = np.split(coef, [coef.shape[1] - len(added)], axis=1)
    columns = np.reshape(added, (len(added), len(points)))
    return _predictor(basis.smooth, points, of_smooth) + of_added @ columns


def taus_of(parts: Sequence[Splines], points: Points) -> Array:
    """By (curve, point). It is 0 in a level that none of the parts has."""
    out = np.zeros((len(parts[0].coef), len(points)))
    most, fewest = _BATCH_POINTS
    length = max(most // max(len(out), 1), fewest)
    for part in parts:
        own = np.flatnonzero(np.isin(points.level, part.levels))
        for start in range(0, len(own), length):
            run = slice(start, start + length)
            some = run if len(own) == len(points) else own[run]
            out[:, some] = part.tau(points.take(some))
    return out


@dataclass(frozen=True)
class CurveSet:
    """Curves that were fitted together. Each array's first axis is the curve.

    `tests` and `importance` are as in `Tests.of`, and `degrees_of_freedom` are the variance's.
    `rows` counts the rows with a pair in each of the `regions`.
    `counts` has the rows, the pairs, the untied pairs, the mean tau, and the factor
    that turns tau into tau-a. A curve with a mean tau of NaN had too few rows. A file of format 2
    or 3 has no `cells`.
    """

    parts: tuple[Splines, ...]
    regions: Cells
    rows: Array
    degrees_of_freedom: Array
    tests: Array
    importance: Array
    counts: Array
    cells: CellSums | None = None

    @classmethod
    def join(cls, sets: Sequence["CurveSet"]) -> "CurveSet":
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in sets]) for name in _OF_SETS
        }
        parts = tuple(map(Splines.join, zip(*(own.parts for own in sets), strict=True)))
        cells = CellSums.join([own.cells for own in sets if own.cells])
        return replace(sets[0], parts=parts, cells=cells, **joined)

    def take(self, curves: Array) -> "CurveSet":
        taken: dict[str, Any] = {name: getattr(self, name)[curves] for name in _OF_SETS}
        parts = tuple(part.take(curves) for part in self.parts)
        cells = self.cells and self.cells.of_curves(curves)
        return replace(self, parts=parts, cells=cells, **taken)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def known(self) -> Array:
        return np.isfinite(self.counts[:, 3])

    @cached_property
    def most_rows(self) -> Array:
        """By region: the rows of the curve that has the most there."""
        return self.rows.max(axis=0)

    def paired(self, levels: Array) -> Array:
        """By (curve, one of the levels), whether it has pairs there."""
        return (self.rows > 0) @ (self.regions.level[:, None] == levels)

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        out = taus_of(self.parts, points)
        out[~self.known] = np.nan
        return out

    def bounds(self, points: Points, curves: Array, critical: Array) -> Array:
        """As `Splines.bounds`."""
        ends = np.ones((len(curves), len(points))) * np.array([-1, 1])[:, None, None]
        for part, own in self._split(points):
            ends[:, :, own] = part.bounds(points.take(own), curves, critical)
        return ends

    def errors(self, points: Points, curves: Array) -> Array:
        """By (one of the curves, point): about its standard error."""
        lower, upper = self.bounds(points, curves, np.full(len(curves), 2.0))
        return (upper - lower) / 4

    def _split(self, points: Points) -> list[tuple[Splines, Array]]:
        each = [(part, np.flatnonzero(np.isin(points.level, part.levels))) for part in self.parts]
        return [(part, own) for part, own in each if len(own)]


@dataclass(frozen=True)
class FittedMatrix:
    """`curve_of` numbers each couple's curve, and `mean` also says what they were all fitted on.

    `anchors` are the cells' points. `blocks` has each variable's, or is empty. Two variables, or a
    method other than the spline, have `separate` fits, one for each curve, in place of the splines.

    A `strict` fit refuses an answer that its rows do not settle. One that an earlier release saved
    is not strict, and so keeps its answers.
    """

    variables: tuple[str, ...]
    blocks: tuple[str, ...]
    curve_of: Array
    curves: CurveSet
    mean: Fitted
    anchors: Points
    separate: tuple[Fitted | None, ...] = ()
    strict: bool = False

    @property
    def couples(self) -> Array:
        return list_couples(len(self.variables))

    def has_curve(self, curve: int) -> bool:
        return self.separate[curve] is not None if self.separate else bool(self.curves.known[curve])

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        return self.evaluate(points, None)[0] if self.separate else self.curves.tau(points)

    def evaluate(self, points: Points, level: float | None) -> Array:
        """By (tau or lower or upper, curve, point)."""
        if not self.separate:
            assert level is not None
            return self._evaluate_together(points, level)
        frame, out = self.mean.covariates.decode(points), []
        for fit in self.separate:
            if fit is None:
                out.append(np.full((3, len(points)), np.nan))
            else:
                out.append(fit.evaluate(points_of(fit, frame), level))
        return np.stack(out, axis=1)

    def _evaluate_together(self, points: Points, level: float) -> Array:
        curves, tau = self.curves, self.curves.tau(points)
        critical = student_critical(level, curves.degrees_of_freedom)
        lower, upper = curves.bounds(points, np.arange(len(curves)), critical)
        paired = curves.paired(points.level)
        ends = np.where(paired, lower, -1), np.where(paired, upper, 1)
        return np.array([tau, *self.mean.interval(points, tau, *ends, critical[:, None])])

    def lacks_rows(self, points: Points) -> Array:
        """By (curve, point), whether other couples have rows near the point, but not this one."""
        known = points.level <= self.curves.regions.level[-1]
        absent = (
            self.curves.rows[:, self.curves.regions.locate(points.level * known, points.z)] == 0
        )
        return absent & known & ~absent.all(axis=0) & self.curves.known[:, None]

    def square(self, values: Array) -> Array:
        """The symmetric matrix of one value for each curve, with ones on its diagonal."""
        out, (first, second) = np.eye(len(self.variables)), self.couples.T
        out[first, second] = out[second, first] = values[self.curve_of]
        return out


def points_of(fit: Fitted, frame: pd.DataFrame) -> Points:
    """The points of a frame of covariates, with level -1 for labels that this fit never saw."""
    covariates = fit.covariates
    read = covariates.read(frame)
    if read.codes is None:
        return covariates.points(read)
    wider = replace(covariates, levels=(*read.labels, *covariates.levels))
    points = wider.points(read)
    return Points(np.maximum(points.level - len(read.labels), -1), points.z)
