"""All that a fit of many variables found: a curve for each couple, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bands import LinearSpread, SteppedSpread
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points

_BATCH_VALUES = 4_000_000


def list_couples(n_variables: int) -> Array:
    """Each couple's two variables: the upper triangle, row by row."""
    return np.column_stack(np.triu_indices(n_variables, 1))


@dataclass(frozen=True)
class Splines:
    """Many logit curves over some `levels`, on one basis. Each array's first axis is the curve.

    `root` and `unshrunk` are the lower triangles of the roots behind a Band's two spreads, and
    `centre` is their centre: the curve itself, except in format 2. `edf` is a curve's effective
    degrees of freedom. A curve that has steps is in `stepped`, with those two spreads.
    """

    basis: SplineBasis | LevelBasis
    levels: Array
    coef: Array
    centre: Array
    root: Array
    n_units: Array
    edf: Array
    unshrunk: Array | None = None
    stepped: dict[int, tuple[SteppedSpread, SteppedSpread]] = field(default_factory=dict)

    @classmethod
    def join(cls, parts: Sequence["Splines"]) -> "Splines":
        names = "coef", "root", "n_units", "edf", "unshrunk"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        starts = zip(np.cumsum([0, *(len(part.coef) for part in parts)]), parts, strict=False)
        stepped = {int(at + i): own for at, part in starts for i, own in part.stepped.items()}
        return replace(parts[0], **joined, centre=joined["coef"], stepped=stepped)

    def curve(self, index: int) -> LinearCurve:
        if index in self.stepped:
            return self.stepped[index][0].around.centre
        return LinearCurve(self.basis, "logit", self.coef[index])

    def spread(self, index: int, unshrunk: bool = False) -> LinearSpread | SteppedSpread:
        if index in self.stepped:
            return self.stepped[index][unshrunk]
        packed = self.unshrunk if unshrunk and self.unshrunk is not None else self.root
        centre = LinearCurve(self.basis, "logit", self.centre[index])
        return LinearSpread(centre, self._unpacked(packed[[index]])[0])

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        tau = np.tanh(self.coef @ self.basis.columns(points).T / 2)
        for index in self.stepped:
            tau[index] = self.curve(index).tau(points)
        return tau

    def bounds(self, points: Points, curves: Array, critical: Array) -> Array:
        """By (lower or upper, one of the curves, point), with a critical value for each curve."""
        columns = self.basis.columns(points)
        step = max(_BATCH_VALUES // (columns.shape[1] * max(columns.shape)), 1)
        runs = (self.root[curves[i : i + step]] for i in range(0, len(curves), step))
        errors = np.vstack([np.linalg.norm(columns @ self._unpacked(r), axis=2) for r in runs])
        half = critical[:, None] * errors
        ends = np.tanh((self.centre[curves] @ columns.T + np.array([-half, half])) / 2)
        for at in np.flatnonzero(np.isin(curves, list(self.stepped))):
            ends[:, at] = self.spread(curves[at]).bounds(points, ends[0, at], critical[at])
        return ends

    def _unpacked(self, packed: Array) -> Array:
        size = self.coef.shape[1]
        out = np.zeros((len(packed), size, size))
        out[:, *np.tril_indices(size)] = packed
        return out


@dataclass(frozen=True)
class CurveSet:
    """Curves that were fitted together. Each array's first axis is the curve.

    `tests` and `importance` are as in `Tests.of`, and `degrees_of_freedom` are the variance's.
    `rows` counts the rows with a pair in each of the `regions`.
    `counts` has the rows, the pairs, the untied pairs, the mean tau, and the factor
    that turns tau into tau-a. A curve with a mean tau of NaN had too few rows.
    """

    parts: tuple[Splines, ...]
    regions: Cells
    rows: Array
    degrees_of_freedom: Array
    tests: Array
    importance: Array
    counts: Array

    @classmethod
    def join(cls, sets: Sequence["CurveSet"]) -> "CurveSet":
        names = "rows", "degrees_of_freedom", "tests", "importance", "counts"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in sets]) for name in names
        }
        parts = tuple(map(Splines.join, zip(*(own.parts for own in sets), strict=True)))
        return replace(sets[0], parts=parts, **joined)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def known(self) -> Array:
        return np.isfinite(self.counts[:, 3])

    def paired(self, levels: Array) -> Array:
        """By (curve, one of the levels), whether it has pairs there."""
        return (self.rows > 0) @ (self.regions.level[:, None] == levels)

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        out = np.zeros((len(self), len(points)))
        for part, own in self._split(points):
            out[:, own] = part.tau(points.take(own))
        out[~self.known] = np.nan
        return out

    def bounds(self, points: Points, curves: Array, critical: Array) -> Array:
        """As `Splines.bounds`."""
        ends = np.ones((len(curves), len(points))) * np.array([-1, 1])[:, None, None]
        for part, own in self._split(points):
            ends[:, :, own] = part.bounds(points.take(own), curves, critical)
        return ends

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
        critical = -special.stdtrit(np.minimum(curves.degrees_of_freedom, 1e9), (1 - level) / 2)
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
