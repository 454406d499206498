"""A variable as a location plus a scale times one noise, in its own units or in their logarithm.

Returns are like that. Where it holds, every row informs the tails at every value of the regressors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.learning.likelihoods import maximise, student_location, student_log_scale
from ckt_dask.margins.quantiles import knot_scores, thinned_basis
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.tables import Rows

# Both are fitted as if the noise were Student's with these degrees of freedom, which bounds a wild
# row's pull and loses little on normal noise.
_FREEDOM, _TURNS, _SCALE_KNOTS = 5, 2, 8
_MOST_LOG_SCALE = 6


@dataclass(frozen=True)
class LocationScale:
    """`residuals` are the noise's quantiles at the normal `scores`.

    The scale's columns times `root` have the squared length of a row's leverage, which is 1 for a
    scale that is the same in all rows. With the `sign` that all the values have, the model is of
    their logarithm.
    """

    regressors: Regressors
    basis: MarginBasis
    coef: Array
    scale_basis: MarginBasis
    scale_coef: Array
    root: Array
    unit: float
    scores: Array
    residuals: Array
    sign: int = 0

    @classmethod
    def of(cls, lesson: Lesson, basis: MarginBasis, sign: int = 0) -> "LocationScale":
        y, weight = _logged(lesson.rows.y[:, 0], sign), lesson.weight
        y = np.clip(y, y[np.isfinite(y)].min(), y[np.isfinite(y)].max())
        low, middle, high = Places.of(y, weight).quantiles(np.array([0.15, 0.5, 0.85]))
        unit = float((high - low) / 2 or np.abs(y - middle).mean() or 1.0)
        y, coarse = (y - middle) / unit, MarginBasis(basis.terms or lesson.additive.terms)
        coarse = coarse.coarser(_SCALE_KNOTS)
        centres, sizes = lesson.problem(basis), lesson.problem(coarse)
        location = centres.columns @ centres.fit(y.clip(-6, 6)[:, None]).coef[:, 0]
        log_scale = np.full(len(y), np.log(1.3 * np.median(np.abs(y - location)) + 1e-9))
        for _ in range(_TURNS):
            of_scale = student_log_scale(y - location, _FREEDOM)
            size, log_scale = maximise(sizes, of_scale, log_scale, centred=False, most_steps=2)
            log_scale = _bounded(log_scale)
            of_location = student_location(y, np.exp(log_scale), _FREEDOM)
            fit, location = maximise(centres, of_location, location, centred=False, most_steps=1)
        residual = y - location
        coef, scores = unit * fit.coef[:, 0], knot_scores(len(y))
        coef[0] += middle
        noise = Places.of(residual / np.exp(log_scale), weight).quantiles(special.ndtr(scores))
        values, vectors = np.linalg.eigh(size.inverse * weight.sum())
        root = (vectors * np.sqrt(values.clip(0))).astype(np.float32)
        parts = thinned_basis(basis), coef, thinned_basis(coarse), size.coef[:, 0], root
        return cls(lesson.regressors, *parts, unit, scores, noise + 1e-9 * scores, sign)

    def ranks(self, rows: Rows, y: Array) -> Array:
        location, scale = self.at(rows)
        noise = (_logged(y, self.sign) - location) / scale
        return special.ndtr(np.interp(noise, self.residuals, self.scores))

    def values(self, rows: Rows, ranks: Array) -> Array:
        """By (row, rank), as `ranks` is."""
        location, scale = self.at(rows)
        noise = np.interp(special.ndtri(ranks), self.scores, self.residuals)
        out = location[:, None] + scale[:, None] * noise
        return self.sign * np.exp(np.minimum(self.sign * out, 700)) if self.sign else out

    def scores_of(self, normal: Array) -> Array:
        """By (row, location or scale): how rows with these normal scores pull on the fit."""
        noise = np.interp(normal, self.scores, self.residuals)
        return np.column_stack([noise, noise**2]) / (_FREEDOM + noise**2)[:, None]

    def leverage(self, rows: Rows) -> Array:
        return np.sum((self.scale_columns(rows) @ self.root) ** 2, axis=1)

    def scale_columns(self, rows: Rows) -> Array:
        return self.scale_basis.columns(self._matrix(rows))

    def _matrix(self, rows: Rows) -> Array:
        return self.regressors.with_cycles(self.regressors(rows))

    def at(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's location and scale."""
        matrix = self._matrix(rows)
        log_scale = _bounded(self.scale_basis.columns(matrix) @ self.scale_coef)
        return self.basis.columns(matrix) @ self.coef, self.unit * np.exp(log_scale)


def _logged(y: Array, sign: int) -> Array:
    return sign * np.log(np.maximum(sign * y, 1e-300)) if sign else y


def _bounded(log_scale: Array) -> Array:
    return np.clip(log_scale, -2 * _MOST_LOG_SCALE, _MOST_LOG_SCALE)
