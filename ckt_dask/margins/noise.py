"""How a variable's noise about its location changes with the regressors: in size, and in shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.margins import fill_cosines, integrate_densities
from ckt_dask.loops.searching import ranks_between
from ckt_dask.margins.basis import MarginBasis
from ckt_dask.margins.lookup import Lookup, Segments

MOST_COSINES = 16
LOG_SCALES = -2.0, 2.0
# A layer's density is constant in each of so many bins, and never below this floor. A lower floor
# opens a gap in fewer layers, but squeezes the rows that lie in it.
_BINS = 32
_FLOOR = 0.1
# So many rows' densities stay in the processor's cache.
_RUN = 1024


def cosines(ranks: Array, count: int) -> Array:
    """By (row, turn). For uniform ranks they are uncorrelated, with mean 0 and variance 1."""
    out = np.empty((len(ranks), count))
    fill_cosines(out, np.cos(np.pi * ranks))
    return out


_IN_BINS = cosines((np.arange(_BINS) + 0.5) / _BINS, MOST_COSINES).T.copy()


@dataclass(frozen=True)
class Scale:
    """The noise's size: log-linear in a small basis of the regressors and the location.

    Its centre may bend with the location, by `shift` on the same basis: the scale on which the
    noise is most nearly normal need not be that on which the regressors' effects add up.
    """

    basis: MarginBasis
    coef: Array
    shift: Array | None = None

    @cached_property
    def _lookup(self) -> Lookup:
        shift = 0 * self.coef if self.shift is None else self.shift
        return Lookup.of(self.basis, np.column_stack([shift, self.coef]))

    def __call__(self, matrix: Array, hidden: Array, known: Segments) -> tuple[Array, Array]:
        """The noise's centre, and its size. `matrix` ends with the location."""
        shift, log_scale = self._lookup(matrix, known, hidden).T
        return shift, np.exp(np.clip(log_scale, *LOG_SCALES))


@dataclass(frozen=True)
class Shape:
    """Turns a scaled residual into the normal score of its rank given the regressors.

    Its rank among all rows is a broken line of its arctangent, through `knots` and `ranks`. Each
    layer then has a density for that rank, as a cosine series whose coefficients are regressed on
    the `basis` (Izbicki and Lee 2017), and replaces the rank by that density's integral. `coef` is
    by (column, layer, cosine), with a network's columns last.
    """

    basis: MarginBasis
    knots: Array
    ranks: Array
    coef: Array

    def ranked(self, angles: Array) -> Array:
        """Among all rows, from the residuals' arctangents."""
        return ranks_between(angles, self.knots, self.ranks)

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, self.coef.reshape(len(self.coef), -1))

    def series(self, matrix: Array, hidden: Array, known: Segments | None = None) -> Array:
        """The coefficients by (row, layer, cosine). `matrix` ends with the location."""
        return self._lookup(matrix, known, hidden).reshape(len(matrix), *self.coef.shape[1:])

    def scores(self, residual: Array, series: Array) -> Array:
        ranks = through(self.ranked(np.arctan(np.nan_to_num(residual))), series)
        return special.ndtri(np.clip(ranks, 1e-15, 1 - 1e-15))

    def residuals(self, scores: Array, series: Array) -> Array:
        """The inverse of `scores`, for one row's series."""
        ranks, edges = special.ndtr(scores), np.linspace(0, 1, _BINS + 1)
        for density in np.maximum(1 + _waves(series[::-1].astype(float)), _FLOOR):
            ranks = np.interp(ranks, np.append(0, np.cumsum(density)) / density.sum(), edges)
        return np.tan(np.interp(ranks, self.ranks, self.knots).clip(-1.5707, 1.5707))


def _waves(series: Array) -> Array:
    """The density less 1 in each bin, for a series along the last axis."""
    n_cosines = series.shape[-1]
    waves = series.reshape(-1, n_cosines) @ _IN_BINS[:n_cosines].astype(series.dtype)
    return waves.reshape(*series.shape[:-1], _BINS)


def through(ranks: Array, series: Array) -> Array:
    """The ranks after each layer in turn. `series` is by (row, layer, cosine)."""
    out = np.array(ranks, float)
    lowest = series.dtype.type(_FLOOR - 1)
    for start in range(0, len(ranks), _RUN):
        run = slice(start, start + _RUN)
        integrate_densities(out[run], _waves(series[run]), lowest)
    return out
