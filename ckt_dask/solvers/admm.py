"""Consensus ADMM for an L1-penalised likelihood whose records lie in blocks.

A block covers a narrow range of z, so its own problem is nearly singular and a scalar step size
crawls. Each block therefore uses its own Hessian as the matrix of its proximal term.

Where tau reaches 1 or -1 a block's curvature vanishes, and the rounds can circle or run away.
Damped Newton steps on the blocks' sum, which cannot raise the loss, then take over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.arrow import plus_diagonal, solve
from ckt_dask.solvers.lasso import quadratic_lasso
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.newton import Penalty, descend, minimise

_RELAXATION = 1.6
_MEAN_SHARE = 1e-4
# The rounds have stalled if so many of them do not halve the residual. Sound ones divide it by
# about ten (benchmarks/admm.py). Fewer would give up on those, and more only waste time.
_PATIENCE = 5
# Keeps the consensus step solvable when columns repeat. The columns are standardised.
RIDGE = 1e-12


class Blocks(Protocol):
    """The blocks' likelihoods, wherever they live."""

    def __len__(self) -> int: ...

    def map(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """`function(block, argument)` for each block, with its own argument."""


@dataclass(frozen=True)
class Order:
    """What one block is asked in a round. With no `pull`, only for its Hessian at `start`."""

    start: Array
    pull: Penalty | None = None
    tol: float = 0.0


@dataclass(frozen=True)
class Consensus:
    """`n_rounds` counts ADMM's own."""

    coef: Array
    n_rounds: int
    converged: bool


def solve_lasso(blocks: Blocks, lasso: Array, tol: float, max_rounds: int) -> Consensus:
    """Minimise the blocks' summed loss plus lasso' |coef|: by ADMM, or else by Newton's steps."""
    consensus = consensus_admm(blocks, lasso, tol, max_rounds)
    if consensus.converged:
        return consensus
    # ADMM may have ended far out, where the loss has no curvature to steer by.
    start = np.zeros(len(lasso))
    whole = _Summed(blocks)
    hessian = whole.expand(start)[2]
    ridge = plus_diagonal(hessian * 0.0, np.full(len(lasso), RIDGE))
    descent = descend(whole, Penalty(ridge, lasso=lasso), start, tol**2)
    return Consensus(descent.coef, consensus.n_rounds, descent.converged)


@dataclass(frozen=True)
class _Summed:
    blocks: Blocks

    def expand(self, coef: Array) -> tuple[float, Array, Any]:
        each = self.blocks.map(Likelihood.expand, [coef] * len(self.blocks))
        losses, gradients, hessians = zip(*each, strict=True)
        return sum(losses), reduce(add, gradients), reduce(add, hessians)


def proximal_step(block: Likelihood, order: Order) -> tuple[Array, Array]:
    """The block's own optimum under the pull towards the consensus, and its Hessian."""
    if order.pull is None:
        return order.start, block.expand(order.start)[2]
    return minimise(block, order.pull, order.start, order.tol)


def consensus_admm(blocks: Blocks, lasso: Array, tol: float, max_rounds: int) -> Consensus:
    """Run rounds until both residuals are below `tol`, or they stall, or none is left.

    The residuals are measured by the curvature, which makes them root mean square changes in the
    linear predictor, whatever the basis.
    """
    n_blocks = len(blocks)
    residuals = []
    coef, ridge = np.zeros(len(lasso)), np.full(len(lasso), RIDGE)
    own, hessians = _unzip(blocks.map(proximal_step, [Order(coef)] * n_blocks))
    dual, residual = np.zeros_like(own), 1.0
    for n_rounds in range(1, max_rounds + 1):
        floor = plus_diagonal(reduce(add, hessians) * (_MEAN_SHARE / n_blocks), ridge)
        metric = [hessian + floor for hessian in hessians]
        centres = coef - np.array(list(map(solve, metric, dual)))
        # Newton's error is about the square of its last step, so early rounds can stop early.
        accuracy = min(0.01 * residual, 1e-4) / n_blocks
        pulls = map(Penalty, metric, centres)
        orders = [Order(start, pull, accuracy) for start, pull in zip(own, pulls, strict=True)]
        own, hessians = _unzip(blocks.map(proximal_step, orders))

        relaxed, previous, total = coef + _RELAXATION * (own - coef), coef, reduce(add, metric)
        coef = quadratic_lasso(total, (_times(metric, relaxed) + dual).sum(axis=0), lasso, coef)
        dual += _times(metric, relaxed - coef)
        primal = np.sum((own - coef) * _times(metric, own - coef))
        residual = np.sqrt(max(primal, (coef - previous) @ total @ (coef - previous), 0.0))
        if residual < tol:
            return Consensus(coef, n_rounds, True)
        residuals.append(residual)
        if _has_stalled(residuals):
            break
    return Consensus(coef, len(residuals), False)


def _has_stalled(residuals: list[float]) -> bool:
    if len(residuals) <= _PATIENCE:
        return False
    halved = residuals[-1] < min(residuals[:-_PATIENCE]) / 2
    return not halved


def _unzip(answers: Sequence[tuple[Array, Any]]) -> tuple[Array, list[Any]]:
    return np.array([coef for coef, _ in answers]), [hessian for _, hessian in answers]


def _times(matrices: list[Any], vectors: Array) -> Array:
    return np.array([matrix @ vector for matrix, vector in zip(matrices, vectors, strict=True)])
