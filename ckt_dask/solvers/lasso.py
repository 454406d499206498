"""The small quadratic lasso at the heart of both proximal Newton and ADMM's consensus step."""

from functools import partial
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import lasso_sweep
from ckt_dask.solvers.arrow import Arrow, solve

_MOST_STEPS = 500
# So many coefficients that change their sign are dropped one at a time.
_FEW = 3


def quadratic_lasso(gram: Any, target: Array, penalty: Array, start: Array) -> Array:
    """Minimise coef' gram coef / 2 - target' coef + penalty' |coef|, for a positive definite gram.

    Coordinate descent alone crawls on polynomial bases. Here it only proposes the signs, and the
    coefficients with those signs are solved for exactly.
    """
    if not penalty.any():
        return solve(gram, target)
    coef, free, settled = start.copy(), penalty == 0, True
    sweep = gram.sweep if isinstance(gram, Arrow) else partial(lasso_sweep, gram)
    for _ in range(_MOST_STEPS):
        if settled:
            sweep(target, penalty, coef)
        sign = np.sign(coef)
        solved = solve(gram, target - penalty * sign, (coef != 0) | free)
        crossed = np.flatnonzero((solved * sign < 0) & ~free)
        settled = not len(crossed)
        if settled:
            coef = solved
            if (np.abs(target - gram @ coef) <= penalty * (1 + 1e-9))[coef == 0].all():
                break
        else:
            coef = _towards(gram, target, penalty, coef, solved, crossed)
    return coef


def _towards(
    gram: Any, target: Array, penalty: Array, coef: Array, solved: Array, crossed: Array
) -> Array:
    """Go as far as the first coefficient that reaches 0, or past many of them if that is better."""
    reach = coef[crossed] / (coef[crossed] - solved[crossed])

    def stopped_at(share: float) -> Array:
        moved = coef + share * (solved - coef)
        moved[crossed[reach <= share]] = 0.0
        return moved

    if len(crossed) <= _FEW:
        return stopped_at(reach.min())
    tried = map(stopped_at, np.quantile(reach, [0, 0.1, 0.5, 1]))
    return min(tried, key=lambda x: x @ (gram @ x / 2 - target) + penalty @ np.abs(x))
