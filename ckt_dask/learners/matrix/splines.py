"""The penalised spline logit for many curves at once, on one basis and one set of cells."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.curves.matrix import Splines
from ckt_dask.inference.couples import cell_variances, diagonals, grams, score_variances
from ckt_dask.learners.spline import Batch
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ridges import ridge_inverses, settle_strengths
from ckt_dask.pooling.couples import TINY, CouplePool
from ckt_dask.solvers.smoothing import VAGUE

# From the regions' own taus, so many Newton steps leave a change far below the noise.
_STEPS = 3
# As in `learners.spline`: the shares of the penalty for the curve and its band, and the model's
# worth in units for each degree of freedom.
_STIFFEN, _UNDERSMOOTH, _PRIOR_UNITS = 1.5, 0.1, 10.0
_MOST_LOGIT = 7.0


@dataclass(frozen=True)
class _Expansion:
    """The quasi-likelihoods around some curves. `gain` turns a cell's residual into its score."""

    pool: CouplePool
    columns: Array
    tau: Array
    gain: Array
    hessian: Array
    target: Array

    @classmethod
    def of(cls, pool: CouplePool, columns: Array, eta: Array, dispersion: Array) -> "_Expansion":
        eta = np.clip(eta, -_MOST_LOGIT, _MOST_LOGIT)
        tau = np.tanh(eta / 2)
        slope = pool.weight * (1 - tau * tau) / 2
        gain = slope / np.maximum(cell_variances(pool, tau)[0] * dispersion[:, None], TINY)
        target = (gain * (slope * eta + pool.signed - tau * pool.weight)) @ columns
        return cls(pool, columns, tau, gain, grams(gain * slope, columns), target)

    def solve(self, ridge: Array) -> tuple[Array, Array]:
        """The coefficients, and the inverses of the penalised Hessians."""
        inverse = ridge_inverses(self.hessian, ridge)
        return (inverse @ self.target[:, :, None])[:, :, 0], inverse

    def variance(self, coef: Array, inverse: Array) -> tuple[Array, Array]:
        """The scores' covariances around these fits, and the units that those rest on."""
        pool, tau = self.pool, np.tanh(coef @ self.columns.T / 2)
        total = np.maximum((self.gain * pool.weight).sum(axis=1), TINY)
        hat = inverse * (self.hessian[:, 0, 0] / total)[:, None, None]
        both = score_variances(pool, tau, self.gain, self.columns, hat)
        used, n_rows = _traces(inverse, self.hessian), pool.effective_rows()[:, 0]
        trust = (both.n_units / (both.n_units + _PRIOR_UNITS * used + TINY))[:, None, None]
        variance = trust * both.sandwich + (1 - trust) * both.model
        # Residuals are smaller than errors, and dependent rows are no better than independent ones.
        restored = n_rows / np.maximum(n_rows - used, n_rows / 3 + TINY)
        least = used / np.maximum(_traces(inverse, variance), TINY) if pool.by_unit.size else 0.0
        return variance * np.maximum(restored, least)[:, None, None], both.n_units


def fit_splines(pool: CouplePool, batch: Batch) -> Splines:
    """Each curve gets its own smoothness, by restricted maximum likelihood."""
    pool = pool.of_levels(batch.levels)
    columns, roughness = batch.basis.columns(pool.grid.points), batch.basis.roughness()
    eta, dispersion, strengths = _start(pool), np.ones(len(pool.weight)), None
    for step in range(_STEPS):
        around = _Expansion.of(pool, columns, eta, dispersion)
        if strengths is None:
            strengths = np.outer(4e-3 * around.hessian[:, 0, 0] + VAGUE, np.ones(len(roughness)))
        settle_strengths(strengths, around.hessian, around.target, roughness, VAGUE)
        coef, inverse = around.solve(_STIFFEN * strengths @ roughness + VAGUE)
        eta = coef @ columns.T
        if pool.by_unit.size and step < _STEPS - 1:
            noise = _traces(inverse, around.variance(coef, inverse)[0])
            dispersion *= np.maximum(noise / np.maximum(_traces(inverse, around.hessian), TINY), 1)
    assert strengths is not None
    # Even a fit that came out straight gets a band that allows for more.
    loose = _UNDERSMOOTH * np.minimum(strengths, around.hessian[:, :1, 0]) @ roughness + VAGUE
    edf = _traces(inverse, around.hessian)
    return Splines(batch.basis, batch.levels, coef, *_band(around, loose), edf)


def _start(pool: CouplePool) -> Array:
    regions, n_rows = pool.grid.regions, pool.effective_rows(by_region=True)
    tau = pool.signed @ regions / np.maximum(pool.weight @ regions, TINY)
    return 2 * np.arctanh(np.clip(tau, -1, 1) * n_rows / (n_rows + 5)) @ regions.T


def _band(around: _Expansion, ridge: Array) -> tuple[Array, Array, Array]:
    """The band's centre, the packed root of its covariance, and the units behind that."""
    pool, (centre, inverse) = around.pool, around.solve(ridge)
    variance, n_units = around.variance(centre, inverse)
    if pool.doubt is not None:
        shift = (around.gain * pool.weight * pool.doubt) @ around.columns
        variance += shift[:, :, None] * shift[:, None, :]
    # Read as a prior, the penalty allows for the bias that is left, and for gaps in the data.
    diagonals(variance)[:] += ridge
    covariance = inverse @ variance @ inverse.mT
    diagonals(covariance)[:] *= 1 + 1e-8
    root = np.linalg.cholesky(covariance)
    return centre, root[:, *np.tril_indices(root.shape[1])].astype(np.float32), n_units


def _traces(one: Array, other: Array) -> Array:
    return np.einsum("sij,sij->s", one, other)
