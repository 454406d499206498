"""Damped Newton steps on a likelihood with a quadratic penalty, an L1 penalty, or both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.lasso import quadratic_lasso
from ckt_dask.solvers.links import Likelihood

_MOST_STEPS = 100


@dataclass(frozen=True)
class Penalty:
    """(coef - centre)' quadratic (coef - centre) / 2 + lasso' |coef|.

    `quadratic` is dense or an Arrow, as the likelihood's Hessian is.
    """

    quadratic: Any
    centre: Array | float = 0.0
    lasso: Array | float = 0.0

    def __call__(self, coef: Array) -> float:
        gap = coef - self.centre
        return float(gap @ self.quadratic @ gap / 2 + np.sum(self.lasso * np.abs(coef)))


def minimise(
    likelihood: Likelihood, penalty: Penalty, start: Array, tol: float
) -> tuple[Array, Array]:
    """The optimum, and the likelihood's Hessian near it.

    Stops after a step whose squared length, measured by the curvature, is below `tol`.
    """
    coef, lasso = start, np.broadcast_to(penalty.lasso, start.shape).astype(float)
    loss, gradient, hessian = likelihood.expand(coef)
    for _ in range(_MOST_STEPS):
        gram = hessian + penalty.quadratic
        downhill = -gradient - penalty.quadratic @ (coef - penalty.centre)
        step = quadratic_lasso(gram, gram @ coef + downhill, lasso, coef) - coef
        if step @ gram @ step < tol:
            return coef + step, hessian
        before = loss + penalty(coef)
        for _ in range(60):
            loss, gradient, hessian = likelihood.expand(coef + step)
            if loss + penalty(coef + step) <= before + 1e-12 * abs(before):
                break
            step /= 2
        coef = coef + step
    return coef, hessian
