"""Columns that a small neural network learns, for what splines of one or two covariates miss.

Its last hidden layer and its predictions join the splines in the same least squares, which has the
precision that stochastic descent lacks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis
from ckt_dask.margins.lookup import Lookup, Segments
from ckt_dask.margins.regressors import fold_of
from ckt_dask.rows.tables import Rows
from ckt_dask.solvers.descent import Descent, activate

# The units in each hidden layer, and the rows, steps and first rate of the descent. A wider network
# learns more noise, and more steps take longer; set on benchmarks/margins.py.
_WIDTHS, _BATCH, _RATE = (32, 32, 32), 512, 0.015
_STEPS_PER_ROOT_ROW, _FEWEST_STEPS = 4, 200
_MOST_HELD, _FEWEST_HELD, _CHECKS = 16_384, 100, 12
# With no clear gain after so many steps, it gives up. More would find a quicker wave.
_PATIENCE = 150
# The standard errors by which the held-out rows must gain.
_CLEAR_GAIN = 2.8
# A category with more labels enters through the locations alone.
_MOST_LABELS = 32
# The predictions are columns so large that the hidden units' penalty leaves them free.
_FREE = 100
# So many rows' hidden units stay in the processor's cache.
_RUN = 1024


@dataclass(frozen=True)
class Network:
    """Each of `layers` is by (input, unit), with the biases as its last row.

    The inputs are the regressors, and the additive locations that `coef` gives on `basis`.
    """

    basis: MarginBasis
    coef: Array
    layers: tuple[Array, ...]

    @property
    def width(self) -> int:
        return sum(self.layers[-1].shape) - 1

    def __call__(self, matrix: Array, known: Segments | None = None) -> Array:
        inputs, (*hidden, last) = self.inputs(matrix, known), self.layers
        out = np.empty((len(matrix), self.width), np.result_type(inputs, last))
        for start in range(0, len(matrix), _RUN):
            values = inputs[start : start + _RUN]
            for layer in hidden:
                values = activate(values, layer)[0]
            np.concatenate([values, values @ last[:-1] + last[-1]], 1, out[start : start + _RUN])
        return out

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, self.coef)

    def inputs(self, matrix: Array, known: Segments | None = None) -> Array:
        parts = [self._lookup(matrix, known)]
        for term, x in zip(self.basis.terms, matrix.T, strict=True):
            if isinstance(term, Labels):
                parts += [term.columns(x)] if term.n_labels <= _MOST_LABELS else []
            elif term.scaling.cyclic:
                parts.append(np.cos(2 * np.pi * term.scaling(x)[:, None] - [0, np.pi / 2]))
            else:
                parts.append(term.scaling(x)[:, None])
        return np.hstack(parts, dtype=np.float32)


def train_network(
    blank: Network, rows: Rows, matrix: Array, targets: Array, weight: Array, seed: int
) -> Network | None:
    """Stopped early on a fold of the rows. None if it foretells none of the `targets` in those.

    The first targets are the variables' residuals, one for each.
    """
    held, in_units = fold_of(rows, seed) == 0, rows.group is not None or rows.stretch is not None
    rng, inputs = np.random.default_rng(seed), blank.inputs(matrix)
    judged = np.flatnonzero(held)[:: held.sum() // _MOST_HELD + 1]
    # Many rows can spare the few that judge, and need not spare the rest of their fold.
    training = (
        np.flatnonzero(~held) if in_units else np.setdiff1d(np.arange(len(held)), judged, True)
    )
    if min(len(training), len(judged)) < _FEWEST_HELD:
        return None
    mean, spread = inputs[training[::4]].mean(axis=0), inputs[training[::4]].std(axis=0).clip(0.1)
    x, y = (inputs - mean) / spread, targets.astype(np.float32)
    share = (weight / weight.mean()).astype(np.float32)[:, None]
    descent = Descent([x.shape[1], *_WIDTHS, y.shape[1]], rng)
    n_steps = max(int(_STEPS_PER_ROOT_ROW * np.sqrt(len(training))), _FEWEST_STEPS)
    size = min(_BATCH, len(training) // 16)
    # Each row comes once before any comes again.
    order = np.resize(rng.permutation(training), (n_steps, size))
    n_located = blank.coef.shape[1]
    best, least, clear = descent.layers, np.inf, False
    for steps in np.array_split(np.arange(n_steps), _CHECKS):
        if not clear and steps[0] >= min(n_steps / 2, _PATIENCE):
            break
        for step, rows in zip(steps, order[steps], strict=True):
            descent.step(x[rows], y[rows], share[rows] / size, _RATE * (1 - step / n_steps))
        predicted = descent.forward(x[judged])[0][-1]
        predicted -= predicted.mean(axis=0)
        products = share[judged] * predicted * y[judged]
        gains = products.sum(axis=0).clip(0)
        # Least squares will scale the predictions, so what counts is how well they correlate.
        loss = -np.sum(gains**2 / (np.sum(share[judged] * predicted**2, axis=0) + 1e-20))
        if loss < least:
            best, least = [layer.copy() for layer in descent.layers], loss
            # Each location has a say, and all the cosines have one together.
            says = np.add.reduceat(products, np.arange(min(n_located + 1, y.shape[1])), axis=1)
            clear = bool(np.any(says.sum(axis=0) > _CLEAR_GAIN * np.linalg.norm(says, axis=0)))
    if not clear:
        return None
    first = best[0][:-1] / spread[:, None]
    first = np.vstack([first, best[0][-1] - mean @ first])
    return replace(blank, layers=(first, *best[1:-1], _FREE * best[-1][:, :n_located]))
