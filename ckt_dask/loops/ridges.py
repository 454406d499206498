"""The inverses of many small penalised Hessians."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled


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
