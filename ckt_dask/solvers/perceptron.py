"""A network with one hidden layer, fitted to the logit likelihood by Levenberg-Marquardt.

With a dozen weights, second-order steps reach a minimum in a few dozen iterations. Ending at a
minimum, not along the way, is what keeps the fit the same when its sums round differently.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.links import Likelihood, Logit

# A unit pays _TAIL log(1 + |its weights|^2 / _GENTLE): it stays gentle unless the data ask for a
# sharp step. The output layer has a wide normal prior.
_TAIL, _GENTLE, _OUTPUT_PRECISION = 1.5, 3.0, 0.03
_MOST_STEPS = 150
_STARTS, _TRIAL_STEPS = 3, 12


def forward(columns: Array, hidden: Array, output: Array) -> tuple[Array, Array]:
    """The log-odds and the hidden units. The first column is all ones."""
    units = np.tanh(hidden @ columns.T)
    return output[0] + output[1:] @ units, units


def train_perceptron(
    columns: Array, weight: Array, signed: Array, n_hidden: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Both layers, from the best of a few starts. `weight` counts independent pairs."""
    data, width = (
        Likelihood.of("logit", np.asfortranarray(columns), weight, signed),
        columns.shape[1],
    )
    trials = []
    for _ in range(_STARTS):
        hidden = generator.normal(size=(n_hidden, width)) * 1.5 / np.sqrt(max(width - 1, 1))
        start = np.append(hidden, 0.1 * generator.normal(size=n_hidden + 1))
        trials.append(_descend(data, start, n_hidden, _TRIAL_STEPS))
    best = min(trials, key=lambda trial: trial[0])[1]
    return _layers(_descend(data, best, n_hidden, _MOST_STEPS)[1], n_hidden)


def _layers(weights: Array, n_hidden: int) -> tuple[Array, Array]:
    return weights[: -n_hidden - 1].reshape(n_hidden, -1), weights[-n_hidden - 1 :]


def _descend(data: Likelihood, weights: Array, n_hidden: int, n_steps: int) -> tuple[float, Array]:
    precision = np.full(len(weights), _OUTPUT_PRECISION)

    def evaluate(weights: Array) -> tuple[float, Array, Array, Array]:
        hidden, output = _layers(weights, n_hidden)
        eta, units = forward(data.design, hidden, output)
        loss, slope, curvature = Logit.terms(eta, data.up, data.down)
        loss += _TAIL * np.log1p((hidden**2).sum(axis=1) / _GENTLE).sum()
        return loss + _OUTPUT_PRECISION * output @ output / 2, slope, curvature, units

    loss, slope, curvature, units = evaluate(weights)
    damping, jacobian = 0.01 * curvature.sum(), np.ones((len(weights), len(slope)))
    for _ in range(n_steps):
        through = (1 - units * units) * weights[-n_hidden:, None]
        jacobian[: -n_hidden - 1] = (through[:, None] * data.design.T).reshape(-1, len(slope))
        jacobian[-n_hidden:] = units
        sizes = (_layers(weights, n_hidden)[0] ** 2).sum(axis=1)
        precision[: -n_hidden - 1] = np.repeat(2 * _TAIL / (_GENTLE + sizes), data.design.shape[1])
        gradient = jacobian @ slope + precision * weights
        hessian = (jacobian * curvature) @ jacobian.T
        for _ in range(30):
            step = -np.linalg.solve(hessian + np.diag(precision + damping), gradient)
            tried = evaluate(weights + step)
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
