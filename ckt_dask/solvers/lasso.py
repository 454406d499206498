"""The small quadratic lasso at the heart of both proximal Newton and ADMM's consensus step."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import lasso_sweep

_MOST_STEPS = 500


def quadratic_lasso(gram: Array, target: Array, penalty: Array, start: Array) -> Array:
    """Minimise coef' gram coef / 2 - target' coef + penalty' |coef|, for a positive definite gram.

    Coordinate descent alone crawls on polynomial bases. Here it only proposes the signs, and the
    coefficients with those signs are solved for exactly.
    """
    if not penalty.any():
        return np.linalg.solve(gram, target)
    coef, free, settled = start.copy(), penalty == 0, True
    for _ in range(_MOST_STEPS):
        if settled:
            lasso_sweep(gram, target, penalty, coef)
        sign, active = np.sign(coef), np.flatnonzero((coef != 0) | free)
        solved = np.zeros(len(coef))
        solved[active] = np.linalg.solve(gram[active][:, active], (target - penalty * sign)[active])
        crossed = np.flatnonzero((solved * sign < 0) & ~free)
        settled = not len(crossed)
        if settled:
            coef = solved
            if (np.abs(target - gram @ coef) <= penalty * (1 + 1e-9))[coef == 0].all():
                break
        else:
            reach = coef[crossed] / (coef[crossed] - solved[crossed])
            coef += reach.min() * (solved - coef)
            coef[crossed[reach.argmin()]] = 0.0
    return coef
