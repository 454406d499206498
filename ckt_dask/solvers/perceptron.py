"""A network with one hidden layer, fitted to the logit likelihood by Levenberg-Marquardt.

With a dozen weights, second-order steps reach a minimum in a few dozen iterations. Ending at a
minimum, not along the way, is what keeps the fit the same when its sums round differently.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.arrow import BlockDesign, plus_diagonal, solve
from ckt_dask.solvers.links import Likelihood, Logit

# A unit pays _TAIL log(1 + |its weights|^2 / _GENTLE): it stays gentle unless the data ask for a
# sharp step. The output layer has a wide normal prior.
_TAIL, _GENTLE, _OUTPUT_PRECISION = 1.5, 3.0, 0.03
_MOST_STEPS = 150
_STARTS, _TRIAL_STEPS = 3, 12


def train_perceptron(
    columns: Array | BlockDesign,
    weight: Array,
    signed: Array,
    n_hidden: int,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Both layers, from the best of a few starts. `weight` counts independent pairs.

    The first column is all ones. A BlockDesign must have one column for each block.
    """
    blocks = columns if isinstance(columns, BlockDesign) else None
    common = np.asfortranarray(columns.common if isinstance(columns, BlockDesign) else columns)
    network = _Network(Likelihood.of("logit", common, weight, signed), blocks, n_hidden)
    trials, width = [], columns.shape[1]
    for _ in range(_STARTS):
        hidden = generator.normal(size=(n_hidden, width)) * 1.5 / np.sqrt(max(width - 1, 1))
        start = network.pack(hidden, 0.1 * generator.normal(size=n_hidden + 1))
        trials.append(_descend(network, start, _TRIAL_STEPS))
    best = min(trials, key=lambda trial: trial[0])[1]
    return network.layers(_descend(network, best, _MOST_STEPS)[1])


@dataclass(frozen=True)
class _Network:
    """`data` has the common columns. The weights of the `blocks` come last, as in an Arrow."""

    data: Likelihood
    blocks: BlockDesign | None
    n_hidden: int

    def pack(self, hidden: Array, output: Array) -> Array:
        width = self.data.design.shape[1]
        return np.concatenate([hidden[:, :width].ravel(), output, hidden[:, width:].T.ravel()])

    def layers(self, weights: Array) -> tuple[Array, Array]:
        start = self.n_hidden * self.data.design.shape[1]
        stop = start + self.n_hidden + 1
        common, own = weights[:start].reshape(self.n_hidden, -1), weights[stop:]
        return np.hstack([common, own.reshape(-1, self.n_hidden).T]), weights[start:stop]

    def evaluate(self, weights: Array) -> tuple[float, Array, Array, Array]:
        """The penalised loss, the derivatives in the log-odds, and the hidden units."""
        (hidden, output), columns = self.layers(weights), self.data.design
        units = hidden[:, : columns.shape[1]] @ columns.T
        if self.blocks is not None:
            units += hidden[:, columns.shape[1] :].take(self.blocks.block, 1) * self.blocks.own.T
        units = np.tanh(units)
        eta = output[0] + output[1:] @ units
        loss, slope, curvature = Logit.terms(eta, self.data.up, self.data.down)
        loss += _TAIL * np.log1p((hidden**2).sum(axis=1) / _GENTLE).sum()
        return loss + _OUTPUT_PRECISION * output @ output / 2, slope, curvature, units

    def expand(
        self, weights: Array, slope: Array, curvature: Array, units: Array
    ) -> tuple[Array, Any, Array]:
        """The gradient, Gauss and Newton's Hessian, and the penalty's precisions."""
        (hidden, output), columns = self.layers(weights), self.data.design
        each = 2 * _TAIL / (_GENTLE + (hidden**2).sum(axis=1, keepdims=True))
        precision = self.pack(each + 0 * hidden, np.full(len(output), _OUTPUT_PRECISION))
        through = (1 - units * units) * output[1:, None]
        inner = (through[:, None] * columns.T).reshape(-1, len(slope))
        jacobian = np.vstack([inner, np.ones(len(slope)), units])
        if (blocks := self.blocks) is None:
            scaled = jacobian * np.sqrt(curvature)
            return jacobian @ slope + precision * weights, scaled @ scaled.T, precision
        design = BlockDesign(jacobian.T, through.T * blocks.own, blocks.block, blocks.n_blocks)
        return slope @ design + precision * weights, design.gram(curvature), precision


def _descend(network: _Network, weights: Array, n_steps: int) -> tuple[float, Array]:
    loss, slope, curvature, units = network.evaluate(weights)
    damping = 0.01 * curvature.sum()
    for _ in range(n_steps):
        gradient, hessian, precision = network.expand(weights, slope, curvature, units)
        for _ in range(30):
            step = -solve(plus_diagonal(hessian, precision + damping), gradient)
            tried = network.evaluate(weights + step)
            if tried[0] <= loss:
                break
            damping = 4 * damping + 1e-4
        else:
            break
        gain, weights, damping = loss - tried[0], weights + step, damping / 4
        loss, slope, curvature, units = tried
        if gain < 1e-6:
            break
    return loss, weights
