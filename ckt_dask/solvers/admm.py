"""Consensus ADMM for an L1-penalised likelihood whose records lie in blocks.

A block covers a narrow range of z, so its own problem is nearly singular and a scalar step size
crawls. Each block therefore uses its own Hessian as the matrix of its proximal term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.lasso import quadratic_lasso
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.newton import Penalty, minimise

_RELAXATION = 1.6
_MEAN_SHARE = 1e-4
# Keeps the consensus step solvable when columns repeat. The columns are standardised.
RIDGE = 1e-12


@dataclass(frozen=True)
class Order:
    """What one block is asked in a round. With no `pull`, only for its Hessian at `start`."""

    start: Array
    pull: Penalty | None = None
    tol: float = 0.0


@dataclass(frozen=True)
class Consensus:
    coef: Array
    n_rounds: int
    converged: bool


def proximal_step(block: Likelihood, order: Order) -> tuple[Array, Array]:
    """The block's own optimum under the pull towards the consensus, and its Hessian."""
    if order.pull is None:
        return order.start, block.expand(order.start)[2]
    return minimise(block, order.pull, order.start, order.tol)


def consensus_admm(
    run: Callable[[Sequence[Order]], Sequence[tuple[Array, Array]]],
    n_blocks: int,
    lasso: Array,
    tol: float,
    max_rounds: int,
) -> Consensus:
    """`run` applies `proximal_step` to every block, wherever it lives.

    Both residuals are measured by the curvature, which makes them root mean square changes in the
    linear predictor, whatever the basis.
    """
    coef = np.zeros(len(lasso))
    own, hessians = map(np.array, zip(*run([Order(coef)] * n_blocks), strict=True))
    dual, residual = np.zeros_like(own), 1.0
    for n_rounds in range(1, max_rounds + 1):
        metric = hessians + _MEAN_SHARE * hessians.mean(axis=0) + RIDGE * np.eye(len(coef))
        centres = coef - np.linalg.solve(metric, dual[..., None])[..., 0]
        # Newton's error is about the square of its last step, so early rounds can stop early.
        accuracy = min(0.01 * residual, 1e-4) / n_blocks
        pulls = map(Penalty, metric, centres)
        orders = [Order(start, pull, accuracy) for start, pull in zip(own, pulls, strict=True)]
        own, hessians = map(np.array, zip(*run(orders), strict=True))

        relaxed, previous, total = coef + _RELAXATION * (own - coef), coef, metric.sum(axis=0)
        target = np.einsum("bij,bj->i", metric, relaxed) + dual.sum(axis=0)
        coef = quadratic_lasso(total, target, lasso, coef)
        dual += np.einsum("bij,bj->bi", metric, relaxed - coef)
        primal = np.einsum("bi,bij,bj->", own - coef, metric, own - coef)
        residual = np.sqrt(max(primal, (coef - previous) @ total @ (coef - previous), 0.0))
        if residual < tol:
            return Consensus(coef, n_rounds, True)
    return Consensus(coef, max_rounds, False)
