"""Damped Newton steps on a likelihood with a quadratic penalty, an L1 penalty, or both."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.lasso import quadratic_lasso

_MOST_STEPS = 100


class Loss(Protocol):
    def expand(self, coef: Array) -> tuple[float, Array, Any]:
        """The loss, its gradient and its Hessian."""


class Descent(NamedTuple):
    """Where Newton's steps ended, and the loss's Hessian near there."""

    coef: Array
    hessian: Any
    converged: bool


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


def minimise(likelihood: Loss, penalty: Penalty, start: Array, tol: float) -> tuple[Array, Array]:
    """The optimum, and the likelihood's Hessian near it."""
    descent = descend(likelihood, penalty, start, tol)
    return descent.coef, descent.hessian


def descend(likelihood: Loss, penalty: Penalty, start: Array, tol: float) -> Descent:
    """It has converged after a step whose squared length, by the curvature, is below `tol`."""
    coef, lasso = start, np.broadcast_to(penalty.lasso, start.shape).astype(float)
    loss, gradient, hessian = likelihood.expand(coef)
    for _ in range(_MOST_STEPS):
        gram = hessian + penalty.quadratic
        downhill = -gradient - penalty.quadratic @ (coef - penalty.centre)
        step = quadratic_lasso(gram, gram @ coef + downhill, lasso, coef) - coef
        if step @ gram @ step < tol:
            return Descent(coef + step, hessian, True)
        before = loss + penalty(coef)
        for _ in range(60):
            loss, gradient, hessian = likelihood.expand(coef + step)
            if loss + penalty(coef + step) <= before + 1e-12 * abs(before):
                break
            step /= 2
        coef = coef + step
    return Descent(coef, hessian, False)
