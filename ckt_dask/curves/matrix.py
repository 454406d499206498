"""All that a fit of many variables found: a curve for each couple, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.curves.allowance import Allowance
from ckt_dask.curves.fitted import Fitted
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points

_BATCH_VALUES = 4_000_000


def list_couples(n_variables: int) -> Array:
    """Each couple's two variables: the upper triangle, row by row."""
    return np.column_stack(np.triu_indices(n_variables, 1))


@dataclass(frozen=True)
class Splines:
    """Many logit curves over some `levels`, on one basis. Each array's first axis is the curve.

    The bands lie around `centre`. `root` is the lower triangle of the root of its covariance, which
    rests on `n_units` independent units. `edf` is a curve's effective degrees of freedom.
    """

    basis: Any
    levels: Array
    coef: Array
    centre: Array
    root: Array
    n_units: Array
    edf: Array

    @classmethod
    def join(cls, parts: Sequence["Splines"]) -> "Splines":
        names = "coef", "centre", "root", "n_units", "edf"
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)

    def roots(self, curves: Array | slice) -> Array:
        packed, size = self.root[curves], self.coef.shape[1]
        out = np.zeros((len(packed), size, size))
        out[:, *np.tril_indices(size)] = packed
        return out

    def errors(self, columns: Array, curves: Array) -> Array:
        """The standard error of the logit, by (curve, row of the columns)."""
        step = max(_BATCH_VALUES // (columns.shape[1] * max(columns.shape)), 1)
        each = (columns @ self.roots(curves[i : i + step]) for i in range(0, len(curves), step))
        return np.concatenate([np.linalg.norm(errors, axis=2) for errors in each])


@dataclass(frozen=True)
class CurveSet:
    """Curves that were fitted together. Each array's first axis is the curve.

    `tests` is by (constancy or independence, statistic or p-value or df), and `importance` as in
    `Fitted`. `rows` counts the rows with a pair in each of the `regions`, and `freedom` is the
    variance's. `counts` has the rows, the pairs, the untied pairs, the mean tau, and the factor
    that turns tau into tau-a. A curve with a mean tau of NaN had too few rows.
    """

    parts: tuple[Splines, ...]
    regions: Cells
    rows: Array
    freedom: Array
    tests: Array
    importance: Array
    counts: Array

    @classmethod
    def join(cls, sets: Sequence["CurveSet"]) -> "CurveSet":
        names = "rows", "freedom", "tests", "importance", "counts"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in sets]) for name in names
        }
        parts = tuple(map(Splines.join, zip(*(own.parts for own in sets), strict=True)))
        return replace(sets[0], parts=parts, **joined)

    def __len__(self) -> int:
        return len(self.freedom)

    @property
    def known(self) -> Array:
        return np.isfinite(self.counts[:, 3])

    def paired(self, levels: Array) -> Array:
        """By (curve, one of the levels), whether it has pairs there."""
        return (self.rows > 0) @ (self.regions.level[:, None] == levels)

    def tau(self, points: Points) -> Array:
        """By (curve, point)."""
        out = np.zeros((len(self), len(points)))
        for part, own, columns in self._split(points):
            out[:, own] = np.tanh(part.coef @ columns.T / 2)
        out[~self.known] = np.nan
        return out

    def errors(self, points: Points, curves: Array) -> Array:
        """The standard error of tau, by (one of the curves, point)."""
        out = np.ones((len(curves), len(points)))
        for part, own, columns in self._split(points):
            centre, error = part.centre[curves] @ columns.T, part.errors(columns, curves)
            out[:, own] = (np.tanh(centre / 2 + error) - np.tanh(centre / 2 - error)) / 4
        return out

    def evaluate(self, points: Points, level: float, allowance: Allowance) -> Array:
        """By (tau or lower or upper, curve, point), as `Fitted.evaluate` gives them."""
        tau, critical = self.tau(points), -special.stdtrit(self.freedom, (1 - level) / 2)[:, None]
        lower, upper = -np.ones(tau.shape), np.ones(tau.shape)
        for part, own, columns in self._split(points):
            centre = part.centre @ columns.T
            half = critical * part.errors(columns, np.arange(len(self)))
            paired = self.paired(points.level[own])
            lower[:, own] = np.where(paired, np.tanh((centre - half) / 2), -1)
            upper[:, own] = np.where(paired, np.tanh((centre + half) / 2), 1)
        half = np.hypot(allowance.factor * (upper - lower) / 2, critical * allowance.bias)
        lower, upper = (lower + upper) / 2 - half, (lower + upper) / 2 + half
        return np.clip([tau, np.minimum(lower, tau), np.maximum(upper, tau)], -1, 1)

    def _split(self, points: Points) -> list[tuple[Splines, Array, Array]]:
        each = [(part, np.flatnonzero(np.isin(points.level, part.levels))) for part in self.parts]
        return [(part, own, part.basis.columns(points.take(own))) for part, own in each if len(own)]


@dataclass(frozen=True)
class FittedMatrix:
    """`curve_of` numbers each couple's curve, and `mean` also says what they were all fitted on.

    `anchors` are the cells' points. `blocks` has each variable's, or is empty. A method without the
    shared path has `separate` fits, one for each curve, which take the place of the splines.
    """

    variables: tuple[str, ...]
    blocks: tuple[str, ...]
    curve_of: Array
    curves: CurveSet
    mean: Fitted
    anchors: Points
    separate: tuple[Fitted | None, ...] = ()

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
            return self.curves.evaluate(points, level, self.mean.allowance or Allowance())
        frame, out = self.mean.covariates.decode(points), []
        for fit in self.separate:
            if fit is None:
                out.append(np.full((3, len(points)), np.nan))
            else:
                out.append(fit.evaluate(points_of(fit, frame), level))
        return np.stack(out, axis=1)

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


def points_of(fit: Fitted, frame: Any) -> Points:
    """The points of a frame of covariates, with level -1 for labels that this fit never saw."""
    covariates = fit.covariates
    read = covariates.read(frame)
    if read.codes is None:
        return covariates.points(read)
    wider = replace(covariates, levels=(*read.labels, *covariates.levels))
    points = wider.points(read)
    return Points(np.maximum(points.level - len(read.labels), -1), points.z)
