"""Normal scores of many variables given the regressors, quickly, from their ranks alone."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.likelihoods import fit_log_sizes
from ckt_dask.margins.quantiles import thinned_basis
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.tables import Rows
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares

# No score lies beyond these, so that one wild value moves a memory by little.
_SCORES = np.linspace(-3.5, 3.5, 57)
_FEWEST_ROWS = 8
# A row of a series is worth about this part of an independent one.
_WORTH = 0.5
_LOG_SCALES = -8.0, 2.0


@dataclass(frozen=True)
class Standardiser:
    """A variable's normal score, less a location and over a scale, and then ranked again.

    `values` and `residuals` are quantiles by (variable, score), and NaN for a variable with too
    few rows. `coef` is by (location or log scale, column, variable).
    """

    regressors: Regressors
    basis: MarginBasis
    values: Array
    coef: Array
    residuals: Array

    @classmethod
    def of(cls, sample: Rows, regressors: Regressors) -> "Standardiser":
        regressors = regressors.without_rare_labels(sample)
        matrix, values = regressors(sample), _quantiles(sample.y)
        n_knots = int(np.clip(np.sqrt(len(sample)) / 3 / max(len(regressors.names), 1), 4, 24))
        basis = thinned_basis(MarginBasis.of(matrix, *regressors.kinds, n_knots))
        columns, scores = basis.columns(matrix), _ranked(sample.y, values)
        coef = np.zeros((2, len(columns.T), len(values)))
        roughness = basis.roughness()
        alike = defaultdict(list)
        for j in np.flatnonzero(~np.isnan(values[:, 0])):
            alike[np.isnan(scores[:, j]).tobytes()].append(j)
        for own in alike.values():
            known = ~np.isnan(scores[:, own[0]])
            coef[:, :, own] = _location_and_scale(columns[known], roughness, scores[known][:, own])
        model = cls(regressors, basis, values, coef, values)
        return replace(model, residuals=_quantiles(model._residuals(sample)))

    def __call__(self, rows: Rows) -> Array:
        """By (row, variable), with NaN for a gap."""
        return _ranked(self._residuals(rows), self.residuals)

    def _residuals(self, rows: Rows) -> Array:
        location, log_scale = self.basis.columns(self.regressors(rows)) @ self.coef
        return (_ranked(rows.y, self.values) - location) / np.exp(log_scale.clip(*_LOG_SCALES))


def _quantiles(y: Array) -> Array:
    out, shares = np.full((y.shape[1], len(_SCORES)), np.nan), special.ndtr(_SCORES)
    for table, column in zip(out, y.T, strict=True):
        if len(own := column[np.isfinite(column)]) >= _FEWEST_ROWS and own.min() < own.max():
            table[:] = Places.of(own).quantiles(shares)
    return out


def _ranked(y: Array, tables: Array) -> Array:
    """Tied values get the middle of their ranks."""
    out = np.full(y.shape, np.nan)
    for j in np.flatnonzero(~np.isnan(tables[:, 0])):
        above = np.interp(y[:, j], tables[j], _SCORES)
        below = -np.interp(-y[:, j], -tables[j, ::-1], _SCORES)
        out[:, j] = special.ndtri((special.ndtr(above) + special.ndtr(below)) / 2)
    return out


def _location_and_scale(columns: Array, roughness: Array, y: Array) -> Array:
    """For all the variables at once."""
    design = Design(columns.__getitem__, len(columns))
    problem = LeastSquares(design, np.full(len(y), _WORTH), roughness, 1e-7 * len(y))
    location = problem.fit_each(y).coef
    size = np.abs(y - columns @ location) + 1e-6
    typical = size.mean(axis=0)
    scale = fit_log_sizes(problem, size / typical, _LOG_SCALES)
    scale[0] += np.log(typical)
    return np.array([location, scale])
