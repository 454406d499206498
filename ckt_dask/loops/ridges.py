"""Many small ridge regressions with one pattern of roughness, each with its own penalties."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled

_MOST_STEPS = 30
# A strength has settled once a step moves its logarithm by less, for a term with any freedom left.
_SETTLED = 0.04


@compiled
def _invert(out: Array, hessian: Array, ridge: Array, pivot_row: Array) -> None:
    """Gauss-Jordan elimination, which at these sizes is quicker than a call to LAPACK."""
    size = len(ridge)
    for i in range(size):
        for j in range(size):
            out[i, j] = hessian[i, j]
        out[i, i] += ridge[i]
    for k in range(size):
        # No pivot is below its ridge, except by rounding.
        pivot = max(out[k, k], ridge[k])
        out[k, k] = 1.0
        for j in range(size):
            pivot_row[j] = out[k, j] / pivot
        for i in range(size):
            factor = out[i, k]
            out[i, k] = 0.0
            for j in range(size):
                out[i, j] -= factor * pivot_row[j]
        for j in range(size):
            out[k, j] = pivot_row[j]


@compiled
def ridge_inverses(hessians: Array, ridges: Array) -> Array:
    out, spare = np.empty(hessians.shape), np.empty(ridges.shape[1])
    for fit in range(len(out)):
        _invert(out[fit], hessians[fit], ridges[fit], spare)
    return out


@compiled
def settle_strengths(
    strengths: Array, hessians: Array, targets: Array, roughness: Array, vague: float
) -> None:
    """Update `strengths`, by (fit, term), as `solvers.smoothing.fit_reml` does for one fit."""
    n_terms, size = roughness.shape
    inverse, ridge, coef = np.empty((size, size)), np.empty(size), np.empty(size)
    for fit in range(len(strengths)):
        most = 4e3 * hessians[fit, 0, 0] + 1e3
        for _ in range(_MOST_STEPS):
            for j in range(size):
                ridge[j] = vague
                for term in range(n_terms):
                    ridge[j] += strengths[fit, term] * roughness[term, j]
            _invert(inverse, hessians[fit], ridge, coef)
            coef[:] = 0
            for i in range(size):
                for j in range(size):
                    coef[j] += inverse[i, j] * targets[fit, i]
            moved = 0.0
            for term in range(n_terms):
                freedom, rough = 0.0, 1e-300
                for j in range(size):
                    if roughness[term, j] > 0:
                        freedom += max(1 - inverse[j, j] * ridge[j], 0.0)
                        rough += roughness[term, j] * coef[j] ** 2
                updated = min(max(freedom / rough, 1e-15 * most), most) if freedom > 1e-9 else most
                moved = max(moved, abs(np.log(updated / strengths[fit, term])) * min(freedom, 1.0))
                strengths[fit, term] = updated
            if moved < _SETTLED:
                break
