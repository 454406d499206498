"""Normal scores of many variables given the regressors, quickly, from their ranks alone."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.quantiles import thinned_basis
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.tables import Rows

# No score lies beyond these, so that one wild value moves a memory by little.
_SCORES = np.linspace(-3.5, 3.5, 57)
_FEWEST_ROWS = 8
# The penalties that are tried, for each row.
_STRENGTHS = np.logspace(-7, 1, 5)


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
        penalty, coef = basis.roughness().sum(axis=0), np.zeros((2, len(columns.T), len(values)))
        alike = defaultdict(list)
        for j in np.flatnonzero(~np.isnan(values[:, 0])):
            alike[np.isnan(scores[:, j]).tobytes()].append(j)
        for own in alike.values():
            known = ~np.isnan(scores[:, own[0]])
            coef[:, :, own] = _location_and_scale(columns[known], penalty, scores[known][:, own])
        model = cls(regressors, basis, values, coef, values)
        return replace(model, residuals=_quantiles(model._residuals(sample)))

    def __call__(self, rows: Rows) -> Array:
        """By (row, variable), with NaN for a gap."""
        return _ranked(self._residuals(rows), self.residuals)

    def _residuals(self, rows: Rows) -> Array:
        location, log_scale = self.basis.columns(self.regressors(rows)) @ self.coef
        return (_ranked(rows.y, self.values) - location) / np.exp(log_scale.clip(-8, 2))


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


def _location_and_scale(columns: Array, penalty: Array, y: Array) -> Array:
    """Each variable takes the penalty that generalised cross-validation prefers."""
    gram, n_rows = columns.T @ columns, len(columns)
    inverses = np.array(
        [np.linalg.inv(gram + np.diag(n_rows * (s * penalty + 1e-7))) for s in _STRENGTHS]
    )
    # Each degree of freedom counts double, since a series' rows are worth fewer than their number.
    left = np.maximum(1 - 2 * np.einsum("sij,ij->s", inverses, gram) / n_rows, 1e-3)

    def fit(target: Array) -> Array:
        crossed = columns.T @ target
        coef = inverses @ crossed
        squares = np.sum(target**2, axis=0) - np.sum(coef * (2 * crossed - gram @ coef), axis=1)
        return coef[(squares / left[:, None] ** 2).argmin(axis=0), :, np.arange(y.shape[1])].T

    location = fit(y)
    size = np.abs(y - columns @ location) + 1e-6
    scale = np.zeros(location.shape)
    scale[0] = np.log(size.mean(axis=0))
    for _ in range(2):
        now = (columns @ scale).clip(-8, 2)
        scale = fit(now + np.minimum(size / np.exp(now), 5) - 1)
    return np.array([location, scale])
